"""Tables with a label on every row: populations and contact matrices."""

from collections.abc import Sequence
from pathlib import Path

from epiframe.data.cells import Row, folded, read_sheet, shown
from epiframe.data.layout import find_table, is_prose
from epiframe.data.numbers import decimal_mark, readings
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
            self._rows = [row for row in table.rows if not is_prose(row) and not _is_total(row)]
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


def _is_total(row: Row) -> bool:
    return any(isinstance(cell, str) and SUMMARY.fullmatch(cell) for cell in row.cells)
