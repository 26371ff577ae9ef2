"""Chooses the time and the series of a table, for a look at how it is read."""

from collections.abc import Callable
from pathlib import Path

from epiframe.data.cells import Cell, read_sheet
from epiframe.data.dates import date_readings
from epiframe.data.layout import WIDE_VALUE, find_table, is_wide
from epiframe.data.numbers import readings
from epiframe.data.series import DataSettings, TimeSeries, read_series
from epiframe.errors import InputError, located

_TIME_NAMES = (
    "date",
    "time",
    "t",
    "day",
    "days",
    "week",
    "weeks",
    "month",
    "months",
    "year",
    "tanggal",
    "tahun",
    "datum",
)


def preview(path: Path, columns: list[str], settings: DataSettings) -> tuple[TimeSeries, list[str]]:
    """The series, and remarks on what was chosen for want of settings.

    Without `columns`, all that hold numbers.
    """
    with located(file=path):
        names = [*map(str, settings.time or ()), *columns]
        table = find_table(read_sheet(path, names or ["date"], settings.sheet, settings.encoding), names)
    remarks = [f"Columns: {', '.join(table.names[:30])}{', ...' if len(table.names) > 30 else ''}."]
    if settings.time is None and is_wide(table):
        columns = columns or [WIDE_VALUE]
    else:
        samples = {
            name: [cell for cell in table.column(k)[:200] if cell != ""]
            for k, name in enumerate(table.names)
            if name
        }
        if settings.time is None and samples:
            time = max(
                samples,
                key=lambda name: (
                    _mostly(date_readings, samples[name]) and not _mostly(readings, samples[name]),
                    name.casefold() in _TIME_NAMES,
                ),
            )
            settings = settings.model_copy(update={"time": (time,)})
            remarks.append(f"'{time}' is taken as the time; --time chooses another.")
        taken = {table.names[table.position(str(name))] for name in (*(settings.time or ()), *settings.where)}
        columns = columns or [
            name for name, cells in samples.items() if name not in taken and _mostly(readings, cells)
        ]
    if not columns:
        raise InputError("has no column of numbers", file=path)
    try:
        return read_series(path, columns, settings), remarks
    except InputError as error:
        if settings.aggregate or "aggregate" not in str(error):
            raise
        remarks.append(f"A study must say what to do here: {error.faults[0].message}. The sums are shown.")
        return read_series(path, columns, settings.model_copy(update={"aggregate": "sum"})), remarks


def _mostly(reader: Callable[[Cell], object], cells: list[Cell]) -> bool:
    return sum(bool(reader(cell)) for cell in cells) > len(cells) / 2
