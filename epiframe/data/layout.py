"""Finds the table in a sheet: its header, and whether times run down a column or across the header."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from epiframe.data.cells import Cell, Row, Sheet, folded, shown
from epiframe.data.dates import date_readings
from epiframe.data.numbers import readings
from epiframe.errors import InputError, unknown

HEADER_WITHIN = 100
WIDE_TIME, WIDE_VALUE = "(time in the header)", "value"


@dataclass(frozen=True)
class Table:
    """`skipped` collects (row number, why) for every row with content that is not used."""

    header: Row
    rows: Sequence[Row]
    sheet: Sheet
    skipped: list[tuple[int, str]] = field(default_factory=list)

    @property
    def names(self) -> list[str]:
        return [shown(cell) for cell in self.header.cells]

    def find(self, name: str) -> int | None:
        """The column of that name: as spelt if there is one, else ignoring case and spaces."""
        for same in (str, folded, _loosely):
            columns = [k for k, own in enumerate(self.names) if same(own) == same(name)]
            if len(columns) > 1:
                raise InputError(
                    f"the columns {columns[0] + 1} and {columns[1] + 1} are both called '{name}'; rename one"
                )
            if columns:
                return columns[0]
        return None

    def position(self, name: str) -> int:
        column = self.find(name)
        if column is None:
            raise InputError(
                unknown("column", name, filter(None, self.names)), f"row {self.header.number} (the header)"
            )
        return column

    def column(self, position: int) -> list[Cell]:
        return [row[position] for row in self.rows]

    def other_cells(self, *positions: int) -> Iterator[Cell]:
        """The cells of the other columns, as evidence of how the file is written."""
        return (cell for row in self.rows[:5000] for k, cell in enumerate(row.cells) if k not in positions)


def _loosely(name: str) -> str:
    return re.sub(r"[\s_]+", "", folded(name))


def is_value(cell: Cell) -> bool:
    return bool(readings(cell) or date_readings(cell))


def find_table(sheet: Sheet, wanted: Sequence[str]) -> Table:
    """The header is the row that has the most of the `wanted` names, or else the last full row before the
    data.
    """
    top, names = sheet.rows[:HEADER_WITHIN], set(map(_loosely, wanted))
    if len(sheet.rows) < 2:
        raise InputError("needs a row of column names and at least one row of data")
    hits = [len(names & {_loosely(shown(cell)) for cell in row.cells}) * (len(row.cells) > 1) for row in top]
    filled = [sum(cell != "" for cell in row.cells) for row in top]
    if max(hits):
        first = max(range(len(top)), key=lambda k: (hits[k], filled[k], -k))
    else:
        first = _header_by_shape(top, filled)
    header, rows = sheet.rows[first], sheet.rows[first + 1 :]
    skipped = [(row.number, f"above the header: {row}") for row in sheet.rows[:first]]
    skipped += [(row.number, "repeats the header") for row in rows if row.cells == header.cells]
    return Table(header, [row for row in rows if row.cells != header.cells], sheet, skipped)


def _header_by_shape(top: Sequence[Row], filled: list[int]) -> int:
    usual = sorted(filled)[len(filled) // 2]
    for k, row in enumerate(top):
        values = sum(map(is_value, row.cells))
        if filled[k] >= max(2, 0.6 * usual) and values >= max(1, 0.3 * filled[k]) and not is_prose(row):
            above = [j for j in range(k) if filled[j] >= max(2, 0.6 * filled[k]) and not is_prose(top[j])]
            wide = _time_columns(row) and not (above and filled[above[-1]] >= filled[k] - 1)
            return k if wide or not above else max(above, key=lambda j: (min(filled[j], filled[k]), j))
    return 0


def is_prose(row: Row) -> bool:
    """A title or a footnote, which a stray delimiter may have cut into cells."""
    first = next(shown(cell) for cell in row.cells if cell != "")
    return len(row.cells) < 5 and (len(first.split()) > 4 or first.startswith(("#", "*")) or ": " in first)


def _time_columns(header: Row) -> list[int]:
    dates = [k for k, cell in enumerate(header.cells) if date_readings(cell)]
    numbers = [k for k, cell in enumerate(header.cells) if readings(cell)]
    if len(dates) >= 2:
        return dates
    values = [next(iter(readings(header[k]).values())) for k in numbers]
    return (
        numbers
        if len(numbers) >= 2 and values in (sorted(set(values)), sorted(set(values), reverse=True))
        else []
    )


def is_wide(table: Table) -> bool:
    return bool(_time_columns(table.header))


def lengthened(table: Table) -> Table:
    """A table with times across its header, as one row for each row and time."""
    times = _time_columns(table.header)
    if not times:
        raise InputError(
            f"say which column holds the time, with `time`; the columns are {', '.join(table.names[:20])}"
        )
    labels = [k for k in range(len(table.header.cells)) if k not in times]
    for k in labels:
        if (
            times[0] < k < times[-1]
            and re.search(r"\d", table.names[k])
            and not re.search("(?i)total|jumlah", table.names[k])
        ):
            raise InputError(
                f"'{table.names[k]}' stands among the times but is not one; correct it",
                f"row {table.header.number}",
            )
    rows = []
    for row in table.rows:
        if any(readings(row[k]) for k in times) and not (
            is_prose(row) and len(row.cells) < len(table.header.cells)
        ):
            extra = row.cells[len(table.header.cells) :]
            rows += [
                Row(row.number, (*(row[j] for j in labels), table.header[k], row[k], *extra)) for k in times
            ]
        else:
            table.skipped.append((row.number, f"holds no numbers: {row}"))
    header = Row(table.header.number, (*(table.header[k] for k in labels), WIDE_TIME, WIDE_VALUE))
    return Table(header, rows, table.sheet, table.skipped)
