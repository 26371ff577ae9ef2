"""Fills in what a fit would have to state, for a first look at a table. The reading itself is the fit's."""

from collections.abc import Callable
from dataclasses import replace
from pathlib import Path

from epiframe.data.cells import Cell
from epiframe.data.dates import date_readings, year_and_part, years_in
from epiframe.data.grouping import RepeatedTime
from epiframe.data.layout import open_tables
from epiframe.data.numbers import readings
from epiframe.data.periods import PER_YEAR, period_of
from epiframe.data.series import TimeSeries, read_series
from epiframe.data.settings import DataSettings
from epiframe.data.table import Table
from epiframe.data.wide import WIDE_VALUE, header_times
from epiframe.data.words import names_a_time, unit_named
from epiframe.errors import InputError, located

SAMPLE_ROWS = 200
MOST_NAMED = 30


def preview(path: Path, columns: list[str], settings: DataSettings) -> tuple[TimeSeries, list[str]]:
    """The series, and remarks on what was chosen for want of settings. By default, all with numbers."""
    with located(file=path):
        # The name of a column settles a doubtful code page, and almost every table has one with this name.
        table, *_ = open_tables(
            path, columns or ([] if settings.time else ["date"]), settings, bool(settings.time)
        )
    more = ", ..." if len(table.names) > MOST_NAMED else ""
    remarks = [f"Columns: {', '.join(table.names[:MOST_NAMED])}{more}."]
    if settings.time is None and header_times(table.header):
        columns = columns or [WIDE_VALUE]
    else:
        if settings.time is None:
            time = _likely_time(table)
            settings = settings.model_copy(update={"time": tuple(time)})
            remarks.append(
                f"A fit must name the time: here time = {time} is taken, and --time chooses another."
            )
        columns = columns or _numeric_columns(table, settings)
    if not columns:
        raise InputError("has no column of numbers; for one row a case, add --set aggregate=count", file=path)
    try:
        return read_series(path, columns, settings), remarks
    except InputError as error:
        repeats = [fault for fault in error.faults if isinstance(fault, RepeatedTime)]
        if not repeats:
            raise
        warning = f"the sums are shown, but a fit must say what to do here: {repeats[0].message}"
    sums = read_series(path, columns, settings.model_copy(update={"aggregate": "sum"}))
    return replace(sums, reading=replace(sums.reading, warnings=(warning, *sums.reading.warnings))), remarks


def _mostly(reader: Callable[[Cell], object], table: Table, position: int) -> bool:
    cells = [row[position] for row in table.rows[:SAMPLE_ROWS] if row[position] != ""]
    return sum(bool(reader(cell)) for cell in cells) > len(cells) / 2


def _is_a_date(cell: Cell) -> bool:
    return bool(date_readings(cell) or year_and_part(cell)) and not readings(cell)


def _likely_time(table: Table) -> list[str]:
    """A column of dates; or else years with their parts; or else one that is named like a time."""
    named = table.header.filled
    units = {k: unit_named(table.names[k]) for k in named}
    dates = [k for k in named if _mostly(_is_a_date, table, k)]
    years = [k for k in named if units[k] == "year" and _mostly(years_in, table, k)]
    parts = [k for k in named if units[k] in PER_YEAR and _mostly(period_of, table, k)]
    times = [k for k in named if names_a_time(table.names[k])]
    chosen = dates[:1] or [*years[:1], *parts[:1]] or times[:1] or named[:1]
    return [table.names[k] for k in chosen]


def _numeric_columns(table: Table, settings: DataSettings) -> list[str]:
    times = [str(name) for name in settings.time or ()]
    if settings.aggregate == "count":
        return times[-1:]
    taken = set(map(table.position, (*times, *settings.where)))
    return [table.names[k] for k in table.header.filled if k not in taken and _mostly(readings, table, k)]
