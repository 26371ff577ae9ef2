"""The result of a `control` step."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field

import numpy as np

from epiframe.arrays import Array
from epiframe.control.caps import Cap
from epiframe.control.figures import charts
from epiframe.control.optimality_system import OptimalitySystem
from epiframe.control.schedules import ScheduleScore
from epiframe.control.verification import Verification
from epiframe.results import Block, Captions, Result, Table, Text, number
from epiframe.results.marking import event_table
from epiframe.results.traces import Traces

POLICY_ROWS = 11
# Beyond these many, switches and controls would swamp the summary; the files have them all.
MOST_SWITCHES_NAMED = 20
MOST_SWITCH_ROWS = 40
MOST_POLICY_COLUMNS = 8
# The digits of a control that the solver resolves.
POLICY_DIGITS = 5


@dataclass(frozen=True)
class Alternative:
    """Another local optimum. `excess` is how much worse than the best it does."""

    objective: float
    excess: float
    parameters: Mapping[str, float]
    time: Array
    controls: Mapping[str, Array]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class ControlResult(Result):
    """`objective` and `states` come from the re-simulation, not from the solver.

    `status` is "solved" or "not shown optimal". With levels, `proved` says whether no policy is better.
    A robust policy was made for so many `draws`; its `states` are their means, and its `caps` the worst.
    """

    backend: str
    solver: str
    method: str
    status: str
    goal: str
    objective: float
    baseline_objective: float
    measures: Mapping[str, float]
    end: float
    time: Array
    states: Mapping[str, Array]
    controls: Mapping[str, Array]
    costates: Mapping[str, Array]
    baseline_states: Mapping[str, Array]
    switches: Mapping[str, Array]
    shadow_prices: Mapping[str, float]
    schedules: Mapping[str, ScheduleScore]
    pontryagin: OptimalitySystem | None
    verification: Verification
    tolerance: float
    seed: int
    captions: Captions
    parameters: Mapping[str, float] = field(default_factory=dict)
    events: Mapping[str, Array] = field(default_factory=dict)
    proved: bool | None = None
    baseline_violations: tuple[str, ...] = ()
    baseline_is_idle: bool = False
    alternatives: tuple[Alternative, ...] = ()
    caps: Mapping[str, Cap] = field(default_factory=dict)
    draws: int = 0

    def summed(self, by: str | None = None) -> dict[str, Array]:
        """The states added up over their groups, all but the group `by`."""
        return self.captions.summed(self.states, by)

    @property
    def _baseline_name(self) -> str:
        return "no intervention" if self.baseline_is_idle else "the model's own values"

    def _traces(self) -> Traces:
        return Traces("optimal policy", self.time, self.states, self.controls, self.events, self.captions)

    def _headline(self) -> dict[str, float]:
        name = "optimal objective" if self.status == "solved" else "best objective found"
        return {name: self.objective, **self.parameters, **self.measures}

    def _checks(self) -> list[str]:
        checks = self.verification
        if self.status != "solved":
            return [
                "The objective comes from an integration under the policy, which keeps to the constraints "
                f"to {checks.constraint_violation:.1e} (relative)."
            ]
        found = f"An independent integration confirms the optimal objective to {checks.objective_error:.1e}"
        if self.shadow_prices:
            found += f", and the constraints to {checks.constraint_violation:.1e}"
        residual = checks.minimum_principle_residual
        if residual is None:
            return [f"{found} (relative)."]
        return [f"{found} (relative).", f"The residual of the minimum principle is {residual:.1e}."]

    def _blocks(self) -> list[Block]:
        blocks: list[Block] = [*map(Text, self._sentences()), *self._tables(), *charts(self)]
        if self.pontryagin:
            return blocks + self.pontryagin.blocks()
        return [*blocks, Text("Pontryagin's conditions are too long to print.")] if self.controls else blocks

    def _sentences(self) -> Iterator[str]:
        horizon = f"from t = {number(self.time[0])} to {number(self.end)} {self.captions.time_unit}s"
        yield f"To {self.goal} {horizon}."
        breaks = (
            f", which breaks {' and '.join(self.baseline_violations)}" if self.baseline_violations else ""
        )
        yield (
            f"The best policy found gives {number(self.objective, 8)}, against "
            f"{number(self.baseline_objective, 8)} with {self._baseline_name}{breaks}. "
            f"{self._standing()}"
        )
        how = ", ".join(filter(None, (self.method, self.solver)))
        verb = "Solved" if self.status == "solved" else "Searched"
        yield f"{verb} by {self.backend} ({how})." if how else f"{verb} by {self.backend}."
        for name, times in self.switches.items():
            if len(times):
                listed = ", ".join(map(number, times[:MOST_SWITCHES_NAMED]))
                yield f"{name} switches at t = {listed}{', ...' if len(times) > MOST_SWITCHES_NAMED else ''}."

    def _standing(self) -> str:
        if self.status != "solved":
            return "It is not shown optimal."
        if self.proved is None:
            return "The optimum is local."
        return "It is proved best among those with these levels." if self.proved else "It is not proved best."

    def _tables(self) -> Iterator[Table]:
        series = {"t": self.time, **self.controls, **self.states}
        series |= {f"costate of {name}": values for name, values in self.costates.items()}
        series |= {f"{name} without control": values for name, values in self.baseline_states.items()}
        yield Table.of_columns("series", "The optimal run", series)
        if self.parameters:
            yield Table(
                "parameters", "The chosen constants", ("Name", "Value"), list(self.parameters.items())
            )
        yield from event_table(self.events)
        if self.controls:
            yield self._policy_table()
        if self.measures:
            title = "Measures under the optimal policy"
            yield Table("measures", title, ("Measure", "Value"), list(self.measures.items()))
        if self.shadow_prices:
            price = "Change in the objective per unit added to the right-hand side"
            yield Table(
                "shadow-prices", "Shadow prices", ("Constraint", price), list(self.shadow_prices.items())
            )
        if self.alternatives:
            columns = ("Objective", "Worse than the best by", *self.parameters)
            others = [(item.objective, item.excess, *item.parameters.values()) for item in self.alternatives]
            yield Table("alternatives", "Other local optima", columns, others)
        if self.schedules:
            rows = [("optimum", self.objective, 0.0, "nothing")]
            rows += [
                (name, item.objective, item.excess, "; ".join(item.violations) or "nothing")
                for name, item in self.schedules.items()
            ]
            yield Table(
                "schedules",
                "Your schedules",
                ("Schedule", "Objective", "Worse than the optimum by", "Breaks"),
                rows,
            )

    def _policy_table(self) -> Table:
        times = np.linspace(self.time[0], self.end, POLICY_ROWS)
        switches = np.unique(np.concatenate([[], *self.switches.values()]))
        if len(switches) <= MOST_SWITCH_ROWS:
            times = np.union1d(times, switches)
        for values in self.controls.values():
            times = np.union1d(times, _missed_extremes(self.time, values, times))
        policy = {
            name: _shown(np.interp(times, self.time, values), values)
            for name, values in self.controls.items()
        }
        title = "The policy, with its extremes and switches"
        return Table.of_columns(
            "policy", title, {"t": times, **policy}, bulk=len(policy) > MOST_POLICY_COLUMNS
        )


def _missed_extremes(time: Array, values: Array, rows: Array) -> list[float]:
    """When a control is first highest and lowest, unless it is so at one of the `rows` already."""
    rounded = _shown(values, values)
    listed = _shown(np.interp(rows, time, values), values)
    return [time[place] for place in (rounded.argmax(), rounded.argmin()) if rounded[place] not in listed]


def _shown(values: Array, whole: Array) -> Array:
    """Rounded to what the solver resolves, so that a control at zero does not read 3e-11."""
    size = np.abs(whole).max()
    return np.round(values, POLICY_DIGITS - 1 - int(np.floor(np.log10(size)))) if size > 0 else values
