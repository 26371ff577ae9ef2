"""The time column: which rows have a time, and what becomes of those that have none."""

import re
from collections.abc import Callable, Iterable, Sequence
from datetime import date, datetime, timedelta
from itertools import pairwise

from epiframe.data.cells import Cell, Row, as_cell, shown
from epiframe.data.clock import Stamp
from epiframe.data.dates import ORDERS, date_order, date_readings
from epiframe.data.layout import Table
from epiframe.data.numbers import decimal_mark, readings
from epiframe.errors import InputError

SUMMARY = re.compile(
    r"\b(total|jumlah|sum|summe|gesamt|insgesamt|totale|totaal|mean|average|rata-rata)\b", re.IGNORECASE
)
_WEEK_NAME = re.compile(r"(?i)week|minggu|pekan|woche|semaine|semana|kw|wk")
_MONTH_NAME = re.compile(r"(?i)month|bulan|monat")
# Days from the epoch to 1927 and to 2119: no other time column lies wholly between them.
_SERIALS = (10_000, 80_000)
_SPREADSHEET_EPOCH = datetime(1899, 12, 30)


class TimeColumn:
    """Reads the cells of one column, or of year and month (or week) columns, as numbers or as dates."""

    def __init__(
        self,
        table: Table,
        positions: Sequence[int],
        order: str | None,
        decimal: str | None,
        limits: Sequence[Cell],
    ) -> None:
        self.positions = positions
        self.name = table.names[positions[-1]] if positions[-1] < len(table.names) else ""
        self.weekly = bool(_WEEK_NAME.search(self.name))
        cells = list(dict.fromkeys(map(self.cell, table.rows)))
        numbers, dates = (
            sum(bool(readings(cell)) for cell in cells),
            sum(bool(date_readings(cell)) for cell in cells),
        )
        self.dated = dates >= max(numbers, 1)
        serial = all(_SERIALS[0] < value < _SERIALS[1] for cell in cells for value in readings(cell).values())
        self.numbers_as_dates = not self.dated and (
            any(not readings(limit) for limit in limits) if limits else serial
        )
        if self.dated:
            self.order, self.form = self._date_form(cells, order, lambda: table.other_cells(*positions))
        else:
            # A time of 1.250 is hardly ever a thousand and more.
            self.mark = (
                decimal
                or decimal_mark(
                    [*cells, "0.5"] if not any("," in str(cell) for cell in cells) else cells,
                    lambda: table.other_cells(*positions),
                    table.sheet.delimiter,
                )[0]
            )
            self.form = (
                ("a spreadsheet's serial dates" if serial else "years")
                if self.numbers_as_dates
                else "numbers"
            )
        self._known = {cell: self._read(cell) for cell in cells}
        self.dated |= self.numbers_as_dates
        self._drop_idle_hours()
        self._refuse_restarting_count(table)

    def _date_form(
        self, cells: list[Cell], order: str | None, rest_of_file: Callable[[], Iterable[Cell]]
    ) -> tuple[str, str]:
        """How to read the dates, and the words for it. 2022-05 is a week if the header says so."""
        dates = [found for cell in cells if (found := date_readings(cell))]
        if any("weeks" in found and found["weeks"] != found.get("ymd") for found in dates):
            order = order or ("weeks" if self.weekly else date_order(cells, rest_of_file))
            return order, "ISO weeks" if order == "weeks" else "months"
        order = order or date_order(cells, rest_of_file)
        in_doubt = any(found.keys() < {*ORDERS} for found in dates)
        return order, f"dates, read {ORDERS[order]}" if in_doubt else "dates"

    def _refuse_restarting_count(self, table: Table) -> None:
        """Weeks 40 to 52 and then 1 to 5 are a season, which sorting would tear apart."""
        last = 52 if self.weekly else 12 if _MONTH_NAME.search(self.name) else None
        if last is None:
            return
        timed = [(row, stamp) for row in table.rows if isinstance(stamp := self.stamp(row), float)]
        falls = [(before, row, after) for (_, before), (row, after) in pairwise(timed) if after < before]
        if len(falls) == 1 and len({stamp for _, stamp in timed}) == len(timed):
            before, row, after = falls[0]
            if before in (last, last + 1) and after <= 1 and timed[0][1] < before:
                raise InputError(
                    f"'{self.name}' starts again at {after:g} after {before:g}. Add a year column and set "
                    f'time = ["year", "{self.name}"], or count on from {before + 1:g}',
                    f"row {row.number}",
                )

    def cell(self, row: Row) -> Cell:
        if len(self.positions) == 1:
            return row[self.positions[0]]
        return ("-W" if self.weekly else "-").join(shown(row[position]) for position in self.positions)

    def stamp(self, row: Row) -> Stamp | None:
        return self._known[self.cell(row)]

    def _read(self, cell: Cell) -> Stamp | None:
        if self.dated:
            return date_readings(cell).get(self.order)
        number = readings(cell).get(self.mark)
        return _number_as_date(number) if number is not None and self.numbers_as_dates else number

    def _drop_idle_hours(self) -> None:
        """Daily reports filed at 17:00 or 18:00 are still one day apart."""
        stamps = {stamp for stamp in self._known.values() if isinstance(stamp, datetime)}
        if len({stamp.date() for stamp in stamps}) == len(stamps):
            self._known = {
                cell: datetime(*stamp.timetuple()[:3]) if isinstance(stamp, datetime) else stamp
                for cell, stamp in self._known.items()
            }

    def limit(self, given: date | float | str, last: bool) -> Stamp:
        """`start` or `until` in this column's terms. A year as the `last` limit includes all of that year."""
        cell = as_cell(given)
        if not self.dated:
            if isinstance(cell, datetime) or "." not in readings(cell):
                raise InputError("is a date, but the time column holds numbers; give a number")
            return readings(cell)["."]
        if re.fullmatch(r"\d{4}", shown(cell)):
            return datetime(int(shown(cell)), *((12, 31) if last else (1, 1)))
        found = date_readings(cell).get(getattr(self, "order", "ymd"))
        if found is None:
            raise InputError("must be a date, such as 2020-03-01, because the time column holds dates")
        return found


def _number_as_date(number: float) -> datetime:
    if number.is_integer() and 1000 < number < 2500:
        return datetime(int(number), 1, 1)
    if _SERIALS[0] < number < _SERIALS[1]:
        return _SPREADSHEET_EPOCH + timedelta(number)
    raise InputError(
        f"`start` or `until` is a date, but this column holds numbers, such as {number:g}; give a number"
    )


def reason_to_skip(row: Row, time: Cell, has_numbers: bool, inside: bool) -> str:
    """Why a row without a time is no data; an error if it may be. `inside` is between rows that have one."""
    text, first = shown(time), next(shown(cell) for cell in row.cells if cell != "")
    if not has_numbers:
        return f"has no time and no numbers: {row}"
    if SUMMARY.search(str(row)) and not date_readings(text):
        return f"a total: {row}"
    if first.startswith("#") or (
        not inside and not first[0].isdigit() and (":" in first or "*" in first or len(first.split()) > 3)
    ):
        return f"a note: {row}"
    if text == "":
        raise InputError("has numbers but no time; fill it in, or delete the row", f"row {row.number}")
    if re.fullmatch(r"(?i)\d{4}-?W?53", text):
        raise InputError(
            f"{text[:4]} has no ISO week 53. For weeks counted another way, such as MMWR weeks, give "
            "their dates",
            f"row {row.number}",
        )
    raise InputError(
        f"'{text}' cannot be read as a time like the others; correct it, or delete the row",
        f"row {row.number}",
    )
