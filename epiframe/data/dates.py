"""Dates in their usual spellings, with the order of day and month decided by the whole column."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from datetime import datetime, timedelta
from itertools import pairwise

from epiframe.data.cells import Cell, shown
from epiframe.errors import InputError

# English, Indonesian and Malay, German, Dutch, French, Spanish, Portuguese and Italian, without accents.
_MONTH_NAMES = (
    "january januari januar janvier enero janeiro gennaio",
    "february februari pebruari februar fevrier febrero fevereiro febbraio",
    "march maret mac marz maerz mrz maart mrt mars marzo marco",
    "april avril abril aprile",
    "may mei mai mayo maio maggio",
    "june juni juin junio junho giugno",
    "july juli julai juillet julio julho luglio",
    "august agustus agt ags agst ogos augustus aout agosto",
    "september septembre septiembre setembro settembre",
    "october oktober octobre octubre outubro ottobre",
    "november nopember novembre noviembre novembro",
    "december desember disember dezember decembre diciembre dezembro dicembre",
)
_MONTHS = {
    name[:size]: month
    for month, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for size in range(3, len(name) + 1)
}
del _MONTHS["jui"]
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday senin selasa rabu kamis jumat sabtu minggu "
    "ahad montag dienstag mittwoch donnerstag freitag samstag sonntag"
)
_FILLERS = {"st", "nd", "rd", "th", "er", "of", "de", "del", "jum", "at"} | {
    day[:size] for day in _WEEKDAYS.split() for size in (2, 3, 4, 5, 20)
}
_CLOCK = re.compile(
    r"(?:t|\s+|,\s*)(\d{1,2}):(\d\d)(?::(\d\d)(?:[.,]\d+)?)?\s*([ap]m)?\s*(?:z|utc|gmt|wib|wita|wit|[-+]\d\d:?\d\d)?$"
)
_WEEK = r"(?:w|wk|week|kw|minggu(?: ke)?|pekan)[-. ]*(?P<part>\d\d?)"
_QUARTER = r"(?:q|tw|triwulan)[-. ]*(?P<part>[1-4])"
_EITHER_ORDER = (r"(?P<year>\d{{4}})[-/ ,]*{}", r"{}[-/ ,]+(?P<year>\d{{4}})")
_WEEKS = [re.compile(form.format(_WEEK) + r"(?:-(?P<day>[1-7]))?") for form in _EITHER_ORDER]
_QUARTERS = [re.compile(form.format(_QUARTER)) for form in _EITHER_ORDER]

# How a cell may be read where it cannot say so itself.
ORDERS = {"dmy": "day first", "mdy": "month first", "ymd": "year first", "weeks": "as ISO weeks"}
Readings = dict[str, datetime]


def date_readings(cell: Cell) -> Readings:
    """The date under each order that makes sense of the cell.

    Months, quarters and weeks stand for their first day.
    """
    if isinstance(cell, datetime):
        return dict.fromkeys(ORDERS, cell)
    text = shown(cell)
    if len(text) > 60:
        return {}
    text = "".join(c for c in unicodedata.normalize("NFKD", text.casefold()) if not unicodedata.combining(c))
    text = re.sub("[‐-―−]", "-", text)
    time = timedelta()
    if clock := _CLOCK.search(text):
        hour = int(clock[1]) % 12 + 12 * (clock[4] == "pm") if clock[4] else int(clock[1])
        text, time = (
            text[: clock.start()],
            timedelta(hours=hour, minutes=int(clock[2]), seconds=int(clock[3] or 0)),
        )
    return {order: day + time for order, day in _days(text).items() if day}


def _day(year: int | str, month: int | str, day: int | str = 1) -> datetime | None:
    """Two-digit years are taken from 1969 to 2068, as spreadsheets do."""
    full = int(year) if len(str(year)) == 4 else int(year) + (1900 if int(year) > 68 else 2000)
    try:
        return (
            datetime(full, int(month), int(day)) if len(str(year)) in (2, 4) and 1000 < full < 2500 else None
        )
    except (ValueError, OverflowError):
        return None


def _week(year: str, week: str, day: str | None = None) -> datetime | None:
    try:
        return datetime.fromisocalendar(int(year), int(week), int(day or 1))
    except ValueError:
        return None


def _days(text: str) -> dict[str, datetime | None]:
    for pattern in _WEEKS:
        if match := pattern.fullmatch(text):
            return dict.fromkeys(ORDERS, _week(match["year"], match["part"], match["day"]))
    for pattern in _QUARTERS:
        if match := pattern.fullmatch(text):
            return dict.fromkeys(ORDERS, _day(match["year"], 3 * int(match["part"]) - 2))
    text = re.sub(r"^(\d{4})m(\d\d?)$", r"\1-\2", text)
    text = re.sub(
        r"^((?:1[6-9]|2[01])\d\d)(\d\d)(\d\d)?$", lambda match: "-".join(filter(None, match.groups())), text
    )
    if not re.fullmatch(r"[a-z0-9 ,./'-]+", text):
        return {}
    words = [word for word in re.findall("[a-z]+", text) if word not in _FILLERS or word in _MONTHS]
    parts = re.findall("[0-9]+", text)
    if not words:
        return _numeric(parts, text)
    return _named(_MONTHS[words[0]], parts) if len(words) == 1 and words[0] in _MONTHS else {}


def _named(month: int, parts: list[str]) -> dict[str, datetime | None]:
    if len(parts) == 1:
        return dict.fromkeys(ORDERS, _day(parts[0], month))
    if len(parts) != 2:
        return {}
    day, year = parts[::-1] if len(parts[0]) == 4 else parts
    return dict.fromkeys(ORDERS, _day(year, month, day))


def _numeric(parts: list[str], text: str) -> dict[str, datetime | None]:
    if len(parts) == 2 and sorted(map(len, parts)) in ([1, 4], [2, 4]) and "," not in text:
        year, part = sorted(parts, key=len, reverse=True)
        if "." in text and not re.fullmatch(r"\d\d\.\d{4}", text):
            return {}
        return dict.fromkeys(ORDERS, _day(year, part)) | {"weeks": _week(year, part)}
    if len(parts) != 3 or max(map(len, parts[1:2])) > 2:
        return {}
    first, second, third = parts
    if len(first) == 4:
        return dict.fromkeys(ORDERS, _day(first, second, third))
    # Nobody who writes dates with dots puts the month first.
    month_first = None if re.match(r"\d+\.\s?\d+\.", text) else _day(third, first, second)
    return {
        "dmy": _day(third, second, first),
        "mdy": month_first,
        "ymd": _day(first, second, third) if len(third) <= 2 else None,
    }


def date_order(column: Sequence[Cell], rest_of_file: Callable[[], Iterable[Cell]]) -> str:
    """The order that makes sense of the most cells of the column."""
    cells = {cell: found for cell in dict.fromkeys(column) if (found := date_readings(cell))}
    counts = Counter(order for found in cells.values() for order in found)
    # 2020-13 is a slip among months; it takes a few such cells to make them weeks.
    counts["weeks"] -= 2
    best = max(counts.values())
    orders = [order for order in ORDERS if counts[order] == best]
    spans = {
        order: _span([found[order] for found in cells.values() if order in found])
        for order in orders
        if best > 0
    }
    if (
        "ymd" in spans
        and len(orders) > 1
        and 5 * spans["ymd"] >= min(spans[order] for order in orders if order != "ymd")
    ):
        orders.remove("ymd")
    doubtful = [cell for cell, found in cells.items() if len({found.get(order) for order in orders}) > 1]
    if doubtful:
        told = [
            set(found)
            for cell in rest_of_file()
            if isinstance(cell, str) and "/" in cell and (found := date_readings(cell))
        ]
        orders = [order for order in orders if all(order in found for found in told)] or orders
    if doubtful and len(orders) > 1:
        options = " or ".join(
            f'{cells[doubtful[0]][order]:%Y-%m-%d} (date_order = "{order}")'
            for order in orders
            if order in cells[doubtful[0]]
        )
        raise InputError(
            f"the date '{doubtful[0]}' is ambiguous: it may be {options}, and no other date settles "
            "it. Set `date_order`"
        )
    _refuse_days_without_year(cells, orders[0])
    return orders[0]


def _span(dates: list[datetime]) -> timedelta:
    return max(dates) - min(dates)


def _refuse_days_without_year(cells: dict[Cell, Readings], order: str) -> None:
    """Jan-22 is a month among Feb-22 and Mar-22, but a day among Jan-23 and Jan-24."""
    bare = [cell for cell in cells if isinstance(cell, str) and re.fullmatch(r"\D+\d\d|\d\d\D+", cell)]
    dates = sorted(cells[cell][order] for cell in bare)
    steps = Counter((later - earlier).days > 180 for earlier, later in pairwise(dates))
    if steps[True] > steps[False]:
        raise InputError(f"dates such as '{bare[0]}' have no year; write them in full, as in 2020-01-22")
