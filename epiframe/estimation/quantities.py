"""Quantities that follow from the estimates: R0, and the user's own formulas."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epiframe.analysis.reproduction import Reproduction
from epiframe.arrays import Array
from epiframe.errors import EpiframeError
from epiframe.estimation.problem import FitProblem
from epiframe.estimation.scales import Scale, scale_for
from epiframe.expressions import NUMPY, evaluate, lower_all
from epiframe.simulation import System
from epiframe.simulation.batch import BatchIntegrator
from epiframe.simulation.batch.peaks import horizon_values
from epiframe.simulation.over_time import OverTime

# Central differences step by this share of a value. One near zero counts as this share of its range.
STEP = 1e-5
# The time of a peak is located to about a millionth of the horizon, which that step would not resolve.
PEAK_TIME_STEP = 2e-3
LEAST_SHARE = 1e-6
# Well below the step, so that errors of integration do not swamp a difference.
RTOL = 1e-11
PEAK_GRID_POINTS = 256
# A formula is taken for positive, or for a share, if it is so at this many points within the bounds.
RANGE_POINTS = 128
# Values below 1 are those of a share only if they come near it.
NEARLY_ONE = 0.9

Function = Callable[[Array], Array]


@dataclass(frozen=True)
class Quantity:
    """`many` gives its value for each row of a population [row, unknown]."""

    problem: FitProblem
    many: Function
    scale: Scale
    step: float = STEP

    def with_gradients(self, population: Array) -> tuple[Array, Array]:
        return with_gradients(self.problem, self.many, population, self.step)


def with_gradients(
    problem: FitProblem, many: Function, population: Array, step: float = STEP
) -> tuple[Array, Array]:
    """The values [row, ...] and their gradients [row, unknown, ...], by differences within the bounds."""
    count, size = population.shape
    least = np.where(problem.logs, 0.0, LEAST_SHARE * (problem.upper - problem.lower))
    # The size of a time says nothing of its scale: a step in 2020 would span a whole range of years.
    most = np.where(problem.timing, problem.upper - problem.lower, np.inf)
    steps = step * np.clip(np.abs(population), least, most)[:, None, :] * np.eye(size)
    ahead = np.minimum(population[:, None] + steps, problem.upper)
    behind = np.maximum(population[:, None] - steps, problem.lower)
    values = many(np.vstack([population, ahead.reshape(-1, size), behind.reshape(-1, size)]))
    after, before = values[count:].reshape(2, count, size, *values.shape[1:])
    with np.errstate(all="ignore"):
        return values[:count], ((after - before).T / np.einsum("rkk->kr", ahead - behind)).T


def reproduction_number(problem: FitProblem, values: Array) -> tuple[Quantity | None, list[str]]:
    """R0 with the rates at the start of the fit, if the model has one, and what a reader must know of it."""
    try:
        model = problem.model.with_values(problem.named(values))
        reproduction = Reproduction(model, problem.names, time=problem.start_at(values))
        scale = scale_for(reproduction.value, 0.0, is_share=False)
    except EpiframeError as error:
        return None, [f"the fit has no R0: {error}"] if problem.model.infected else []
    return Quantity(problem, reproduction.many, scale), list(reproduction.warnings)


def formula(problem: FitProblem, text: str, end: float) -> Function:
    """A formula in the parameters, which may look over the run from the start to `end`."""
    model = problem.model
    over_time = OverTime(model)
    measure = over_time.derived(text)
    inputs = problem.named(problem.values)
    system = System.of(model, inputs=inputs, integrals=over_time.integrals, outputs=over_time.outputs)
    batch = BatchIntegrator(system.waiting(problem.onset), RTOL)

    def many(population: Array) -> Array:
        scope = lower_all(model.constant_formulas, NUMPY, dict(zip(problem.names, population.T, strict=True)))
        if over_time.outputs:
            with np.errstate(all="ignore"):
                scope |= horizon_values(
                    over_time, batch, (problem.start, end), population.T, PEAK_GRID_POINTS
                )
        return evaluate(measure, scope) + np.zeros(len(population))

    return many


def quantity(problem: FitProblem, text: str, end: float, values: Array) -> Quantity:
    """A `formula`, with the scale that suits the values that it takes within the bounds."""
    many = formula(problem, text, end)
    points = np.random.default_rng(0).uniform(size=(RANGE_POINTS, len(values)))
    # Half of them are corners, where the extremes mostly are.
    points[::2] = points[::2].round()
    value, *others = many(np.vstack([values, problem.from_unit(points)]))
    taken = np.array([value, *(other for other in others if not np.isnan(other))])
    is_share = NEARLY_ONE < taken.max() <= 1 + STEP
    over_time = OverTime(problem.model)
    over_time.derived(text)
    step = PEAK_TIME_STEP if over_time.peak_times else STEP
    return Quantity(problem, many, scale_for(value, taken.min(), is_share), step)
