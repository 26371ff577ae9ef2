"""Events: sudden changes, at given times or when a condition turns true."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import datetime

from epiframe.expressions import TIME, Expr, Name, Number, Staircase, call, names, total
from epiframe.expressions.algebra import Algebra, to_expr

Moment = Expr | datetime
# A share of `every`, by which rounding may put the last repeat after `until`.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Event:
    """`changes` gives the new value of each name that it sets, from the values just before.

    It happens `at` each of some times, and again `every` so long `until` a last one; or `when` a condition
    turns true. With `at_start`, a condition that holds from the beginning counts as turning true then.
    """

    changes: Mapping[str, Expr]
    at: tuple[Moment, ...] = ()
    every: Expr | None = None
    until: Moment | None = None
    when: Expr | None = None
    at_start: bool = False
    label: str = ""

    def timing(self) -> Iterator[tuple[str, Expr]]:
        """The formulas that say at what times it happens, each with its key."""
        keyed = [*(("at", moment) for moment in self.at), ("every", self.every), ("until", self.until)]
        return ((key, given) for key, given in keyed if isinstance(given, Expr))

    def spans(self) -> list[Expr]:
        """Formulas with the names on which it depends how many repeats fit before `until`."""
        if self.every is None or self.until is None:
            return []
        # Any name that is no parameter will do for a date.
        moments = (self.until, *self.at)
        until, *firsts = (moment if isinstance(moment, Expr) else Name(str(moment)) for moment in moments)
        return [_periods(first, self.every, until) for first in firsts]


def trigger(event: Event, time_of: Callable[[datetime], float]) -> Expr:
    """A formula that steps up whenever the event happens, and at no other time."""
    if event.when is not None:
        return _indicator(event.when)

    def as_time(moment: Moment) -> Expr:
        return moment if isinstance(moment, Expr) else Number(time_of(moment))

    times = list(map(as_time, event.at))
    if event.every is None:
        return _passed(times)
    until = None if event.until is None else as_time(event.until)
    return total(_repeats(first, event.every, until) for first in times)


def _indicator(condition: Expr) -> Expr:
    return call("if", condition, 1, 0)


def _passed(times: Sequence[Expr]) -> Expr:
    """How many of `times` have come."""
    fixed = sorted(time.value for time in times if isinstance(time, Number))
    counts = [_indicator(call(">=", Name(TIME), time)) for time in times if not isinstance(time, Number)]
    if fixed:
        counts.append(call(Staircase(fixed, range(len(fixed) + 1)), Name(TIME)))
    return total(counts)


def _periods(first: Expr, every: Expr, until: Expr) -> Expr:
    """With until = first + 4*gap this is 4, and so does not seem to jump as an optimiser moves the two."""
    written = (until - first) / every
    cancelled = to_expr(Algebra({}, lambda _: True).terms(written))
    return cancelled if set(names(cancelled)) < set(names(written)) else written


def _repeats(first: Expr, every: Expr, until: Expr | None) -> Expr:
    """How often it has happened. After the last time the count drops to zero, which is no event."""
    running = call(">=", Name(TIME), first)
    if until is not None:
        # Half a period after the last repeat, so that one which falls on `until` still counts.
        periods = call("floor", _periods(first, every, until) + ROUNDING) + 0.5
        running = call("and", running, call("<", Name(TIME), first + periods * every))
    return call("if", running, call("floor", (Name(TIME) - first) / every) + 1, 0)
