"""The result of a simulation."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np

from epiframe.arrays import Array
from epiframe.model import Model
from epiframe.results import Block, Captions, Chart, Curve, Panel, Result, Table, Text, number
from epiframe.results.captions import families
from epiframe.results.marking import event_table, marked
from epiframe.results.scales import legible
from epiframe.results.traces import Traces

# What integration errors may add up to: a share of a compartment's own size, and one of the largest's.
OWN_ERROR = 1e-6
SHARED_ERROR = 1e-12


@dataclass(frozen=True)
class Curves:
    """The run on a grid fine enough to draw, where the times asked for are not."""

    time: Array
    states: Mapping[str, Array]
    outputs: Mapping[str, Array]
    series: Mapping[str, Array] = field(default_factory=dict)

    def at(self, times: Array) -> "Curves":
        """The part at `times`, which are among its own."""
        places = np.searchsorted(self.time, times)
        parts = (self.states, self.outputs, self.series)
        return Curves(times, *({name: values[places] for name, values in part.items()} for part in parts))


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SimulationResult(Result):
    """`series` has the model's series and the parameters that events change; `events` has their times."""

    time: Array
    states: Mapping[str, Array]
    outputs: Mapping[str, Array]
    measures: Mapping[str, float]
    period: float | None
    curves: Curves | None
    captions: Captions
    series: Mapping[str, Array] = field(default_factory=dict)
    events: Mapping[str, Array] = field(default_factory=dict)

    def summed(self, by: str | None = None) -> dict[str, Array]:
        """The states added up over their groups, all but the group `by`."""
        return self.captions.summed(self.states, by)

    @property
    def _drawn(self) -> Curves:
        return self.curves or Curves(self.time, self.states, self.outputs, self.series)

    def _traces(self) -> Traces:
        drawn = self._drawn
        others = {**drawn.series, **drawn.outputs}
        return Traces("simulation", drawn.time, drawn.states, others, self.events, self.captions)

    def _headline(self) -> dict[str, float]:
        finals = {
            f"simulated final {name}": float(values[-1])
            for name, values in self.captions.summed(self._drawn.states).items()
        }
        return dict(self.measures) or finals

    def _blocks(self) -> list[Block]:
        captions = self.captions
        drawn = self._drawn
        start = number(drawn.time[0])
        end = number(drawn.time[-1])
        totals = captions.summed(drawn.states)
        blocks: list[Block] = [Text(f"Simulated from t = {start} to {end} {captions.time_unit}s.")]
        if self.period:
            blocks.append(
                Text(f"Incidence is counted over periods of {number(self.period)} {captions.time_unit}(s).")
            )
        rows = [(captions.legend(name), values[0], values[-1]) for name, values in totals.items()]
        blocks.append(Table("ends", "Compartments", ("Compartment", f"t = {start}", f"t = {end}"), rows))
        if self.measures:
            blocks.append(Table("measures", "Measures", ("Measure", "Value"), list(self.measures.items())))
        curves = [Curve(drawn.time, values, captions.legend(name)) for name, values in totals.items()]
        blocks += event_table(self.events)
        whole = [legible(captions.over_time(captions.population, curves))]
        blocks.append(Chart("states", "All compartments", marked(whole, self.events, captions)))
        for name, title, series in (
            ("each", "Each compartment", drawn.states if len(drawn.states) > 1 else {}),
            ("inputs", "Series, and parameters that events change", drawn.series),
            ("outputs", "Outputs", drawn.outputs),
        ):
            if series:
                panels = series_panels(drawn.time, series, captions)
                blocks.append(Chart(name, title, marked(panels, self.events, captions)))
        outputs = {
            f"output {name}" if name in (*self.states, "t") else name: y for name, y in self.outputs.items()
        }
        return [
            *blocks,
            Table.of_columns(
                "series", "Time series", {"t": self.time, **self.states, **self.series, **outputs}
            ),
        ]


def series_panels(time: Array, series: Mapping[str, Array], captions: Captions) -> list[Panel]:
    """One panel a name, with a curve for each of its groups."""
    return [
        captions.over_time(
            captions.axis(name),
            [Curve(time, values, label) for label, values in members.items()],
        )
        for name, members in families(series).items()
    ]


def negative_compartments(model: Model, time: Array, states: Mapping[str, Array]) -> list[str]:
    """A warning for each compartment that falls below zero by more than an integration error."""
    size = max(np.abs(values).max() for values in states.values())
    warnings = []
    for name, values in states.items():
        below = values < -(OWN_ERROR * np.abs(values).max() + SHARED_ERROR * size)
        if below.any() and not model.compartments[model.first_stage(name)].signed:
            warnings.append(
                f"{name} is negative from about t = {number(time[np.argmax(below)], 4)} and falls to "
                f"{number(values.min(), 4)}: one of its outflows goes on when it is empty"
            )
    return warnings
