"""From a table's dates or numbers to the model's time."""

import calendar
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import datetime, timedelta
from itertools import pairwise

Stamp = float | datetime
DAYS = {"day": 1.0, "week": 7.0, "month": 365.25 / 12, "year": 365.25}


@dataclass(frozen=True)
class Clock:
    """Times in the model's unit: the start, each row, and the beginning of the period that each row closes.

    Numbers are times as they stand. With dates, the start is 0, and monthly or yearly rows are counted
    by the calendar: twelve of them make a year, and February's period has February's days.
    """

    start: float
    times: tuple[float, ...]
    period_starts: tuple[float, ...]
    origin: datetime | None

    @classmethod
    def of(
        cls, stamps: Sequence[Stamp], unit: str, start: Stamp | None, period: float | None, lead: bool
    ) -> "Clock":
        """With `lead` and no `start`, the start is one period before the first row."""
        dates = [stamp for stamp in stamps if isinstance(stamp, datetime)]
        if not dates:
            times = [stamp for stamp in stamps if not isinstance(stamp, datetime)]
            step = period or commonest_step(times) or 1.0
            begin = times[0] - lead * step if start is None or isinstance(start, datetime) else start
            return cls(begin, tuple(times), tuple(time - step for time in times), None)
        months = commonest_step([_month(day) for day in dates]) if _monthly(dates) else None
        if months and period is None:
            month_ends = all(map(_ends_month, dates))
            before = [_months_before(day, int(months), month_ends) for day in dates]
        else:
            days = (
                period * DAYS[unit]
                if period
                else commonest_step([_days(day, dates[0]) for day in dates]) or DAYS[unit]
            )
            before = [day - timedelta(days) for day in dates]
        origin = start if isinstance(start, datetime) else before[0] if lead else dates[0]
        by_calendar = bool(months) and unit in ("month", "year")

        def time(day: datetime) -> float:
            if not by_calendar:
                return _days(day, origin) / DAYS[unit]
            offset = (
                _month(dates[0]) - _month(origin)
                if _monthly([origin, dates[0]])
                else _days(dates[0], origin) / DAYS["month"]
            )
            return (_month(day) - _month(dates[0]) + offset) / (12 if unit == "year" else 1)

        shift = period - time(dates[0]) if period and lead and start is None else 0.0
        times = [time(day) + shift for day in dates]
        return cls(
            0.0,
            tuple(times),
            tuple(t - period for t in times) if period else tuple(map(time, before)),
            origin,
        )


def commonest_step(times: Sequence[float]) -> float | None:
    """The commonest gap between ascending times; the shortest of those that tie."""
    gaps = [later - earlier for earlier, later in pairwise(times) if later > earlier]
    counts = Counter(f"{gap:.9g}" for gap in gaps)
    return min(gaps, key=lambda gap: (-counts[f"{gap:.9g}"], gap), default=None)


def _days(day: datetime, origin: datetime) -> float:
    return (day - origin) / timedelta(1)


def _month(day: datetime) -> float:
    return 12.0 * day.year + day.month


def _ends_month(day: datetime) -> bool:
    return day.day == calendar.monthrange(day.year, day.month)[1]


def _monthly(dates: Sequence[datetime]) -> bool:
    return len({(day.day, day.time()) for day in dates}) == 1 or all(map(_ends_month, dates))


def _months_before(day: datetime, months: int, month_end: bool) -> datetime:
    year, month = divmod(12 * day.year + day.month - 1 - months, 12)
    last = calendar.monthrange(year, month + 1)[1]
    return day.replace(year=year, month=month + 1, day=last if month_end else min(day.day, last))
