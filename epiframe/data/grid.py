"""Tables with a label on every row: populations and contact matrices."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from epiframe.data.cells import Row, read_sheet, shown
from epiframe.data.layout import find_table
from epiframe.data.numbers import decimal_mark, readings
from epiframe.errors import InputError, located


class Grid:
    """The first column holds the row labels, and the header the column labels."""

    def __init__(self, path: Path, sheet: str | None, decimal: str | None) -> None:
        self.path, self.decimal = path, decimal
        with located(file=path):
            self.table = table = find_table(read_sheet(path, sheet=sheet), ())
            # A matrix's header often leaves out the corner above the row labels.
            self.offset = max(
                max((len(row.cells) for row in table.rows if readings(row.cells[-1])), default=0)
                - len(table.names),
                0,
            )
            self.margin = next(
                (k for k in range(len(table.names)) if any(cell != "" for cell in table.column(k))), 0
            )
            self._rows: list[Row] = [
                row for row in table.rows if any(map(readings, row.cells[self.margin + 1 :]))
            ]
            self.rows = [_label(shown(row[self.margin])) for row in self._rows]
            self.columns = [_label(name) for name in table.names[self.margin + 1 - self.offset :]]
            for labels in (self.rows, self.columns):
                if not labels or max(Counter(labels).values()) > 1:
                    raise InputError("needs a header, and a label of its own for every row and column")

    def column(self, name: str) -> list[float]:
        with located(file=self.path):
            return self._numbers([self.table.position(name) + self.offset])[0]

    def matrix(self) -> list[Sequence[float]]:
        """The numbers, row by row."""
        with located(file=self.path):
            return list(
                zip(*self._numbers([self.margin + 1 + k for k in range(len(self.columns))]), strict=True)
            )

    def _numbers(self, positions: list[int]) -> list[list[float]]:
        cells = [row[position] for row in self._rows for position in positions]
        mark = (
            self.decimal
            or decimal_mark(
                cells, lambda: self.table.other_cells(self.margin, *positions), self.table.sheet.delimiter
            )[0]
        )
        for row in self._rows:
            for position in positions:
                if mark not in readings(row[position]):
                    raise InputError(
                        f"'{shown(row[position])}' in column {position + 1} is not a number; correct it",
                        f"row {row.number}",
                    )
        return [[readings(row[position])[mark] for row in self._rows] for position in positions]


def _label(text: str) -> str:
    return " ".join(text.replace("–", "-").split())
