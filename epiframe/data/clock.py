"""From a table's dates or numbers to the model's time, and back."""

import calendar
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from datetime import datetime, timedelta
from functools import cached_property
from itertools import pairwise
from typing import Any

from epiframe.time_units import DAYS, MONTHS

Stamp = float | datetime
# Gaps that agree to this many digits are one step; decimal years differ in the later ones.
STEP_DIGITS = 9


@dataclass(frozen=True)
class Cadence:
    """The usual gap between two rows: some calendar `months`, or else a `length` (in days, for dates)."""

    length: float = 0.0
    months: int = 0
    month_ends: bool = False

    @classmethod
    def of(cls, stamps: Sequence[Any], unit: str) -> "Cadence":
        if not isinstance(stamps[0], datetime):
            return cls(commonest_step(stamps) or 1.0)
        if _monthly(stamps) and (months := commonest_step([_month(day) for day in stamps])):
            return cls(months=int(months), month_ends=all(map(_ends_month, stamps)))
        return cls(commonest_step([_days(day, stamps[0]) for day in stamps]) or DAYS[unit])

    def moved(self, stamp: Stamp, steps: int) -> Any:
        if not isinstance(stamp, datetime):
            return stamp + steps * self.length
        if not self.months:
            return stamp + timedelta(steps * self.length)
        year, month = divmod(12 * stamp.year + stamp.month - 1 + steps * self.months, 12)
        last = calendar.monthrange(year, month + 1)[1]
        return stamp.replace(
            year=year, month=month + 1, day=last if self.month_ends else min(stamp.day, last)
        )


@dataclass(frozen=True)
class Clock:
    """Times in the model's `unit` for a table's `stamps`.

    Numbers are times as they stand. With dates, the start is 0, on the date `origin`, and monthly or
    yearly rows are counted by the calendar: twelve of them make a year, and February's period has
    February's days.
    """

    stamps: tuple[Any, ...]
    unit: str
    cadence: Cadence
    period: float | None
    start: float
    origin: datetime | None = None
    first_time: float = 0.0

    @classmethod
    def of(
        cls, stamps: Sequence[Stamp], unit: str, start: Stamp | None, period: float | None, lead: bool
    ) -> "Clock":
        """With `lead` and no `start`, the start is one period before the first row."""
        first = stamps[0]
        clock = cls(tuple(stamps), unit, Cadence.of(stamps, unit), period, 0.0)
        if not isinstance(first, datetime):
            if start is None or isinstance(start, datetime):
                start = clock.period_start(first) if lead else first
            return replace(clock, start=start)
        if isinstance(start, datetime):
            return replace(clock, origin=start, first_time=clock._between(start, first))
        if not lead:
            return replace(clock, origin=first)
        if period:
            return replace(clock, origin=first - timedelta(period * DAYS[unit]), first_time=period)
        origin = clock.cadence.moved(first, -1)
        return replace(clock, origin=origin, first_time=clock._between(origin, first))

    @property
    def times(self) -> tuple[float, ...]:
        return tuple(map(self.time, self.stamps))

    @property
    def period_starts(self) -> tuple[float, ...]:
        return tuple(map(self.period_start, self.stamps))

    def time(self, stamp: Stamp) -> float:
        if not isinstance(stamp, datetime):
            return stamp
        if self.origin is None or self._by_calendar:
            return self.first_time + self._between(self.stamps[0], stamp)
        return self._between(self.origin, stamp)

    def period_start(self, stamp: Stamp) -> float:
        """When the reporting period began that ends at `stamp`."""
        if self.period:
            return self.time(stamp) - self.period
        return self.time(self.cadence.moved(stamp, -1))

    @property
    def ruler(self) -> "Ruler | None":
        """None for a table without dates."""
        return Ruler.of(self.stamps, self.unit, self.origin) if self.origin else None

    def date(self, time: float) -> datetime | None:
        """The nearest day; None for a table without dates."""
        return self.origin and self.origin + timedelta(round(time * DAYS[self.unit]))

    @property
    def _by_calendar(self) -> bool:
        return bool(self.cadence.months) and self.unit in MONTHS

    def _between(self, earlier: datetime, later: datetime) -> float:
        if self._by_calendar and (_monthly([earlier, later]) or all(map(self._on_cadence, (earlier, later)))):
            return (_month(later) - _month(earlier)) / MONTHS[self.unit]
        return _days(later, earlier) / DAYS[self.unit]

    def _on_cadence(self, day: datetime) -> bool:
        """Whether it is the day of its month on which a monthly row would fall."""
        monthly = replace(self.cadence, months=1)
        return day == monthly.moved(self.stamps[0], int(_month(day) - _month(self.stamps[0])))


@dataclass(frozen=True)
class Ruler:
    """Gives any date a time that is in step with a table's rows.

    `first_months` are the dates of its first two rows, if it is counted by the calendar. A date between two
    months is then so far between their times. Otherwise dates are counted by their days.
    """

    unit: str
    origin: datetime
    first_months: tuple[datetime, ...] = ()

    @classmethod
    def of(cls, dates: Sequence[datetime], unit: str, origin: datetime) -> "Ruler":
        is_monthly = unit in MONTHS and Cadence.of(dates, unit).months
        return cls(unit, origin, tuple(dict.fromkeys(dates))[:2] if is_monthly else ())

    @cached_property
    def _clock(self) -> Clock:
        return Clock.of(self.first_months or [self.origin], self.unit, self.origin, None, lead=False)

    def time(self, date: datetime) -> float:
        clock = self._clock
        if not self.first_months:
            return clock.time(date)
        first = self.first_months[0]
        if date < first:
            return min(clock._between(self.origin, date), clock.first_time)
        monthly = replace(clock.cadence, months=1)
        whole = int(_month(date) - _month(first))
        whole -= monthly.moved(first, whole) > date
        before = monthly.moved(first, whole)
        share = (date - before) / (monthly.moved(first, whole + 1) - before)
        return clock.first_time + (whole + share) / MONTHS[self.unit]


def commonest_step(times: Sequence[float]) -> float | None:
    """The commonest gap between ascending times; the shortest of those that tie."""
    gaps = [later - earlier for earlier, later in pairwise(times) if later > earlier]
    counts = Counter(f"{gap:.{STEP_DIGITS}g}" for gap in gaps)
    return min(gaps, key=lambda gap: (-counts[f"{gap:.{STEP_DIGITS}g}"], gap), default=None)


def _days(day: datetime, origin: datetime) -> float:
    return (day - origin) / timedelta(1)


def _month(day: datetime) -> float:
    return 12.0 * day.year + day.month


def _ends_month(day: datetime) -> bool:
    return day.day == calendar.monthrange(day.year, day.month)[1]


def _monthly(dates: Sequence[datetime]) -> bool:
    return len({(day.day, day.time()) for day in dates}) == 1 or all(map(_ends_month, dates))
