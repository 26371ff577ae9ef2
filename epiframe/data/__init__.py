"""Users' tables, as they really save them. Every number in them is used, listed, or named in an error.

Reading goes in three stages: find the table (`sheets`, `header`), then its layout (`layout`, `wide`,
`joining`, `times`), then its values (`selection`, `grouping`, `columns`). `series` leads through them, and
`grid` reads tables of groups.
"""

from epiframe.data.clock import Clock, Ruler, commonest_step
from epiframe.data.grid import Grid
from epiframe.data.series import Reading, TimeSeries, read_series
from epiframe.data.settings import DataSettings

__all__ = ["Clock", "DataSettings", "Grid", "Reading", "Ruler", "TimeSeries", "commonest_step", "read_series"]
