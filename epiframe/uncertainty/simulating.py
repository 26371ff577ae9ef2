"""A simulation for every draw, by the batch engine."""

from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property, partial
from pathlib import Path
from typing import Any

import numpy as np

from epiframe.arrays import Array
from epiframe.errors import NoSolutionError
from epiframe.expressions import NUMPY, TIME, evaluate, lower_all
from epiframe.parallel import run_all
from epiframe.simulation import SimulateSettings, SimulationPlan, System
from epiframe.simulation.batch import BatchIntegrator
from epiframe.simulation.batch.peaks import horizon_values
from epiframe.simulation.failures import first_cause
from epiframe.simulation.outcomes import Outcomes, drawn_count, slices
from epiframe.simulation.over_time import Solver, series_scope
from epiframe.uncertainty.drawn import RTOL, Drawn

# A batch holds about this many numbers, and at most this many draws.
BATCH_NUMBERS = 4_000_000
LARGEST_BATCH = 50_000
# Each draw's peak is bracketed on this grid, and then located.
PEAK_GRID_POINTS = 512
# Each draw is looked at this often for a compartment below zero. That is more than this share of the largest.
CHECK_POINTS = 8
BELOW_ZERO = 100 * RTOL
# A measure that is 1 in the draws with such a compartment, and the input that holds a draw's own start.
NEGATIVE = "@negative"
_ONSET = "@onset"


def simulated(
    drawn: Drawn,
    settings: SimulateSettings,
    folder: Path,
    bands: bool,
    moments: Mapping[str, float] | None = None,
) -> tuple[Outcomes, SimulationPlan]:
    """Without `bands`, only the measures. An output with a time in `moments` is measured at that time."""
    drawn, settings = drawn.begun(settings)
    plan = SimulationPlan(drawn.model, settings, folder)
    drawn = drawn.within(plan.model)
    start = plan.start
    if drawn.onsets is not None:
        start = min(start, float(drawn.onsets.min()))
        drawn = replace(drawn, inputs=drawn.inputs | {_ONSET: drawn.onsets})
    rows = len(plan.model.compartments) + len(plan.over_time.integrals) + len(plan.outputs)
    at_least = PEAK_GRID_POINTS if plan.over_time.peaks else CHECK_POINTS
    sizes = [_batch_size(rows * times) for times in (at_least, 2 * len(plan.times))]
    followed = drawn_count(drawn.count, rows * len(plan.times)) if bands else 0
    inputs = drawn.rows
    batches = [(inputs[:, part], has_bands) for part, has_bands in slices(drawn.count, followed, *sizes)]
    runs = _Runs(plan, drawn.names, start, moments or {})
    outcomes = Outcomes.joined(run_all(runs, batches, "batches of draws"))
    if outcomes.failed.any():
        first = dict(zip(drawn.names, inputs[:, outcomes.failed.argmax()].tolist(), strict=True))
        own_start = first.pop(_ONSET, start)
        outcomes = replace(outcomes, cause=first_cause(plan.model, first, own_start, plan.end))
    if outcomes.failed.all():
        raise NoSolutionError(
            f"the model cannot be integrated in any draw; check the distributions{outcomes.cause}"
        )
    return outcomes, plan


def _batch_size(numbers_a_draw: int) -> int:
    return min(max(BATCH_NUMBERS // numbers_a_draw, 1), LARGEST_BATCH)


@dataclass(frozen=True)
class _Runs:
    """`start` is the plan's, or else the earliest at which a draw begins. Each rests until its own."""

    plan: SimulationPlan
    names: tuple[str, ...]
    start: float
    moments: Mapping[str, float]

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Compiled code stays behind; another process makes its own.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _batch(self) -> BatchIntegrator:
        over_time = self.plan.over_time
        inputs = dict.fromkeys(self.names, 0.0)
        system = System.of(
            self.plan.model, inputs=inputs, integrals=over_time.integrals, outputs=over_time.outputs
        )
        return BatchIntegrator(system.waiting(_ONSET), RTOL)

    def __call__(self, batch: tuple[Array, bool]) -> Outcomes:
        inputs, has_bands = batch
        plan = self.plan
        model = plan.model
        failed, negative = self._faults(inputs)
        inputs = self._without(failed, inputs)
        given = dict(zip(self.names, inputs, strict=True))
        solve = partial(self._batch.values, self.start, inputs=inputs)
        blank = np.where(failed, np.nan, 0.0)
        with np.errstate(all="ignore"):
            known = lower_all(model.constant_formulas, NUMPY, given)
            if plan.over_time.outputs:
                known |= horizon_values(
                    plan.over_time, self._batch, (self.start, plan.end), inputs, PEAK_GRID_POINTS
                )
            measures = {name: evaluate(expr, known) + blank for name, expr in plan.measures.items()}
            measures[NEGATIVE] = negative + blank
            for name, time in self.moments.items():
                scope = self._scope(solve, np.array([time]), given)
                measures[name] = np.ravel(evaluate(plan.outputs[name], scope) + blank)
            if not has_bands:
                return Outcomes(measures, failed)
            scope = self._scope(solve, plan.times, given)
        blank = np.tile(blank, (len(plan.times), 1))
        states = model.summed_stages({name: scope[name] + blank for name in model.compartments})
        outputs = {name: evaluate(expr, scope) + blank for name, expr in plan.outputs.items()}
        return Outcomes(measures, failed, states, outputs)

    def _scope(self, solve: Solver, times: Array, given: Mapping[str, Array]) -> dict[str, Any]:
        along = series_scope(self.plan.over_time, solve, self.start, times, self.plan.period)
        return lower_all(self.plan.model.formulas, NUMPY, {**along, TIME: times[:, None], **given})

    def _without(self, failed: Any, inputs: Array) -> Array:
        """The study's own values stand in for failed draws, each of which can take seconds to fail again."""
        own = {**self.plan.model.values, _ONSET: self.plan.start}
        return np.where(failed, np.array([own[name] for name in self.names])[:, None], inputs)

    def _faults(self, inputs: Array) -> tuple[Any, Any]:
        """The draws that fail, and those in which a population falls below zero.

        A draw fails if it cannot be integrated to the end, or begins with a negative population.
        """
        batch = self._batch
        unsigned = [name in batch.system.unsigned for name in batch.system.states]
        impossible = (batch.declared_initial(inputs)[unsigned] < 0).any(axis=0)
        times = np.linspace(self.start, self.plan.end, CHECK_POINTS + 1)[1:]
        states = batch.states(self.start, times, self._without(impossible, inputs))
        failed = impossible | np.isnan(states[-1]).any(axis=0)
        people = states[:, unsigned]
        largest = np.abs(people).max(axis=(0, 1), initial=0)
        return failed, (people < -BELOW_ZERO * largest).any(axis=(0, 1))
