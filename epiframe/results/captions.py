"""The words that a result needs for its axes and legends, and sums over groups."""

from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import datetime, timedelta
from typing import Protocol

import numpy as np

from epiframe.arrays import Array
from epiframe.errors import InputError, unknown
from epiframe.expressions import Groups
from epiframe.results.blocks import Calendar, Layer, Panel, number, shared_digits
from epiframe.time_units import DAYS, MONTHS


class _Event(Protocol):
    @property
    def label(self) -> str: ...


class Labelled(Protocol):
    """What captions need to know of a model."""

    @property
    def time_unit(self) -> str: ...

    @property
    def population_unit(self) -> str: ...

    @property
    def groups(self) -> Groups: ...

    @property
    def labels(self) -> Mapping[str, str]: ...

    @property
    def events(self) -> Mapping[str, _Event]: ...

    @property
    def units(self) -> Mapping[str, str]: ...

    @property
    def first_date(self) -> datetime | None: ...


@dataclass(frozen=True)
class Captions:
    """`origin` is the date of t = 0, if it has one."""

    time_unit: str = "day"
    population_unit: str = ""
    labels: Mapping[str, str] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    indexed: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    origin: str = ""

    @classmethod
    def of(cls, model: Labelled) -> "Captions":
        units = dict(model.units)
        labels = dict(model.labels)
        for family, groups in model.groups.families.items():
            first = model.groups.members(family)[0]
            if first in units:
                units[family] = units[first]
            if first in labels:
                # A member's label ends in its groups, as in "susceptible, young".
                labels[family] = labels[first].rsplit(", ", len(groups))[0]
        for name, event in model.events.items():
            if event.label:
                family, _, own = name.removesuffix("]").partition("[")
                labels[_event_key(family)] = event.label.removesuffix(f", {own.replace(',', ', ')}")
                labels[_event_key(name)] = event.label
        origin = model.first_date.isoformat() if model.first_date else ""
        return cls(model.time_unit, model.population_unit, labels, units, dict(model.groups.families), origin)

    def over_time(self, y_label: str, layers: Sequence[Layer], title: str = "") -> Panel:
        """A panel with time along its x axis, as dates where t = 0 has one."""
        return Panel(self.time, y_label, layers, title, calendar=self._calendar)

    def moment(self, times: Array, place: int, digits: int = 3) -> str:
        """One of a run's `times` as `t = 47`, with its date if it has one."""
        time = float(times[place])
        text = f"t = {number(time, digits + shared_digits(times[0], times[-1]))}"
        # Months and years are counted too roughly to name a day.
        if self._calendar and self.time_unit not in MONTHS:
            with suppress(OverflowError):
                return f"{text} ({self._calendar.date(time).date()})"
        return text

    @property
    def _calendar(self) -> Calendar | None:
        if not self.origin:
            return None
        return Calendar(datetime.fromisoformat(self.origin), timedelta(DAYS[self.time_unit]))

    @property
    def time(self) -> str:
        return f"Time ({self.time_unit}s)"

    @property
    def population(self) -> str:
        return self.population_unit[:1].upper() + self.population_unit[1:] or "Compartment size"

    def in_population(self, quantity: str) -> str:
        return f"{quantity} ({self.population_unit})" if self.population_unit else quantity

    def legend(self, name: str) -> str:
        label = self.labels.get(name, name)
        return name if label == name or "[" in name else f"{name}, {label}"

    def axis(self, name: str) -> str:
        return self.legend(name) + (f" ({self.units[name]})" if name in self.units else "")

    def summed(self, series: Mapping[str, Array], by: str | None = None) -> dict[str, Array]:
        """Indexed series added up over their groups, all but `by`."""
        groups = {group: None for family in self.indexed.values() for group in family}
        if by is not None and str(by) not in groups:
            raise InputError(unknown("group", str(by), groups))
        sums: dict[str, Array] = {}
        for name, values in series.items():
            family, _, labels = name.partition("[")
            if by in (over := self.indexed.get(family, ())):
                family += f"[{labels[:-1].split(',')[over.index(str(by))]}]"
            sums[family] = sums.get(family, np.zeros_like(values)) + values
        return sums


def event_label(captions: Captions, name: str) -> str:
    return captions.labels.get(_event_key(name), name)


def _event_key(name: str) -> str:
    """An event may share its name with a parameter, but no name has a space."""
    return f"event {name}"


def families(series: Mapping[str, Array]) -> dict[str, dict[str, Array]]:
    """The members of each name by their labels; a plain name has one member, labelled ''."""
    found: dict[str, dict[str, Array]] = {}
    for name, values in series.items():
        family, _, labels = name.partition("[")
        found.setdefault(family, {})[labels[:-1]] = values
    return found
