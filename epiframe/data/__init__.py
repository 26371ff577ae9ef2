"""Users' tables, as they really save them, to time series. Nothing is dropped or guessed in silence."""

from epiframe.data.clock import Clock, commonest_step
from epiframe.data.grid import Grid
from epiframe.data.series import DataSettings, Reading, TimeSeries, read_series

__all__ = ["Clock", "DataSettings", "Grid", "Reading", "TimeSeries", "commonest_step", "read_series"]
