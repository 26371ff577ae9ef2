"""What a model's series and events come to, in terms of plain formulas."""

from collections.abc import Mapping
from dataclasses import dataclass
from datetime import datetime
from functools import cached_property

import numpy as np

from epiframe.arrays import Array
from epiframe.data import Ruler
from epiframe.expressions import Expr, Name, names, substitute
from epiframe.expressions.tokens import with_label
from epiframe.model import events, series
from epiframe.model.parts import Parts


@dataclass(frozen=True)
class Jump:
    """An event as integrators see it: whenever `trigger` steps up, each state in `changes` takes its value.

    With `at_start`, the trigger counts as zero before the start.
    """

    name: str
    trigger: Expr
    changes: Mapping[str, Expr]
    at_start: bool = False


def now(parameter: str) -> str:
    """The name of the present value of a parameter that events change. Its own name is its first value."""
    return with_label(parameter, "now")


class Forcing:
    """The parameters that events set are `switched`; they become states that rest between the events."""

    def __init__(self, parts: Parts) -> None:
        self.parts = parts
        targets = {name for event in parts.events.values() for name in event.changes}
        self.switched = [name for name in parts.parameters if name in targets]
        self.present = {name: Name(now(name)) for name in self._followers()}

    def _followers(self) -> list[str]:
        """The switched parameters, and those that follow from them."""
        parameters = self.parts.parameters
        found = dict.fromkeys(self.switched)
        more = list(found)
        while more:
            more = [
                name
                for name, part in parameters.items()
                if name not in found and not found.keys().isdisjoint(names(part.value))
            ]
            found |= dict.fromkeys(more)
        return list(found)

    def live(self, expr: Expr) -> Expr:
        """`expr` with each such parameter at its present value."""
        return substitute(expr, self.present) if self.present else expr

    def as_written(self, expr: Expr) -> Expr:
        """Undoes `live`: each such parameter has its own name again."""
        return substitute(expr, {now(name): Name(name) for name in self.present})

    @cached_property
    def definitions(self) -> dict[str, Expr]:
        """The series, and each present value as it is until an event happens."""
        found: dict[str, Expr] = {}
        for name, part in self.parts.series.items():
            own = series.definitions(name, part, self.knots(name))
            found |= {key: self.live(expr) for key, expr in own.items()}
        for name in self.present:
            first = Name(name)
            found[now(name)] = (
                first if name in self.switched else self.live(self.parts.parameters[name].value)
            )
        return found

    @cached_property
    def jumps(self) -> tuple[Jump, ...]:
        found = []
        for name, event in self.parts.events.items():
            trigger = events.trigger(event, self.time_of)
            changes = {
                now(target) if target in self.switched else target: self.live(expr)
                for target, expr in event.changes.items()
            }
            found.append(Jump(name, self.live(trigger), changes, event.at_start))
        return tuple(found)

    @cached_property
    def formulas(self) -> list[Expr]:
        """All that the events read."""
        return [expr for jump in self.jumps for expr in (jump.trigger, *jump.changes.values())]

    @cached_property
    def dates(self) -> list[datetime]:
        """The first date of each series, and those of the events."""
        moments: list[object] = [part.times[0] for part in self.parts.series.values()]
        moments += [moment for event in self.parts.events.values() for moment in (*event.at, event.until)]
        return [moment for moment in moments if isinstance(moment, datetime)]

    @cached_property
    def origin(self) -> datetime | None:
        """The date of t = 0: the model's own, or else the earliest in it."""
        return self.parts.origin or min(self.dates, default=None)

    @cached_property
    def ruler(self) -> Ruler:
        """One for all dates, so that they keep their order: that of the first series, or of the events."""
        assert self.origin
        for part in self.parts.series.values():
            if len(dates := [time for time in part.times if isinstance(time, datetime)]) > 1:
                return Ruler.of(dates, self.parts.time_unit, self.origin)
        return Ruler.of(sorted({self.origin, *self.dates}), self.parts.time_unit, self.origin)

    def knots(self, name: str) -> Array:
        """The times of a series, as numbers."""
        times = self.parts.series[name].times
        return np.array([self.time_of(time) if isinstance(time, datetime) else time for time in times], float)

    def time_of(self, day: datetime) -> float:
        return self.ruler.time(day)
