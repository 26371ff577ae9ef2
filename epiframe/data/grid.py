"""Tables with a label on every row: populations and contact matrices."""

import re
from collections.abc import Sequence
from pathlib import Path

from epiframe.data.cells import Cell, Row, folded, read_sheet, shown
from epiframe.data.layout import Table, find_table, is_prose
from epiframe.data.numbers import decimal_mark, is_missing, readings
from epiframe.data.times import SUMMARY
from epiframe.errors import InputError, located, unknown


class Grid:
    """The first column of text (or else the first) labels the rows.

    Totals, notes and other text are left out.
    """

    def __init__(self, path: Path, sheet: str | None, decimal: str | None, encoding: str | None) -> None:
        self.path, self.decimal = path, decimal
        with located(file=path):
            table = find_table(read_sheet(path, (), sheet, encoding), ())
            self.delimiter = table.sheet.delimiter
            self._rows = _data_rows(table)
            width = max((len(row.cells) for row in self._rows), default=0)
            used = [k for k in range(width) if any(row[k] != "" for row in self._rows)]
            numeric = [
                k for k in used if 2 * sum(bool(readings(row[k])) for row in self._rows) >= len(self._rows)
            ]
            margin = next(
                (k for k in used if k not in numeric and len({row[k] for row in self._rows}) > 1),
                min(used, default=0),
            )
            # A matrix's header often leaves out the corner above the row labels.
            names = [""] * (max(numeric, default=0) + 1 - len(table.names)) + table.names
            self._positions = [k for k in numeric if k != margin and not SUMMARY.fullmatch(names[k])]
            self.rows = [" ".join(shown(row[margin]).split()) for row in self._rows]
            self.columns = [names[k] for k in self._positions]
            for labels in (self.rows, self.columns):
                if not labels or "" in labels or len(set(labels)) < len(labels):
                    raise InputError(
                        "needs numbers under a header, and a label of its own for every row and column"
                    )

    def column(self, name: str) -> list[float]:
        positions = dict(zip(map(folded, self.columns), self._positions, strict=True))
        if folded(name) not in positions:
            raise InputError(unknown("column of numbers", name, self.columns), file=self.path)
        return [numbers[0] for numbers in self._numbers([positions[folded(name)]])]

    def matrix(self) -> list[list[float]]:
        """The numbers, row by row."""
        return self._numbers(self._positions)

    def _numbers(self, positions: Sequence[int]) -> list[list[float]]:
        own, every = (
            [row[k] for row in self._rows for k in chosen] for chosen in (positions, self._positions)
        )
        with located(file=self.path):
            mark = self.decimal or decimal_mark(own, lambda: every, self.delimiter)[0]
            for row, k in ((row, k) for row in self._rows for k in positions if mark not in readings(row[k])):
                raise InputError(
                    f"'{shown(row[k])}' in column {k + 1} is not a number; correct it", f"row {row.number}"
                )
        return [[readings(row[k])[mark] for k in positions] for row in self._rows]


def _data_rows(table: Table) -> list[Row]:
    """A lost row would be a lost group, so one that may be a note or data is refused."""
    header, rows = table.header, [row for row in table.rows if not _is_total(row)]
    above = [row for row in table.sheet.rows if row.number < header.number and not is_prose(row)]
    if above and len(above[-1].cells) == len(header.cells) == 2 and _is_spoilt_number(header[1]):
        raise InputError(
            f"'{shown(header[1])}' in column 2 is not a number; correct it", f"row {header.number}"
        )
    plain = [row for row in rows if not is_prose(row)]
    if not plain:
        return rows
    full = [row for row in rows if not is_prose(row) or _count_numbers(row) >= _count_numbers(plain[0]) > 0]
    for row in full:
        if row.number > plain[-1].number and _count_numbers(row) == 1 and not _is_marked_as_note(row):
            raise InputError(
                f"'{row}' may be a note or a row of the table; start a note with #, or shorten the label",
                f"row {row.number}",
            )
    return [row for row in full if row.number <= plain[-1].number or not _is_marked_as_note(row)]


def _count_numbers(row: Row) -> int:
    return sum(bool(readings(cell)) for cell in row.cells)


def _is_marked_as_note(row: Row) -> bool:
    return str(row).startswith(("#", "*")) or ": " in str(row)


def _is_spoilt_number(cell: Cell) -> bool:
    return is_missing(cell) or bool(re.fullmatch(r"#.*|(?i:inf)|(?:about|ca\.?|[~<>]) ?[\d.,]+", shown(cell)))


def _is_total(row: Row) -> bool:
    return any(isinstance(cell, str) and SUMMARY.fullmatch(cell) for cell in row.cells)
