"""The bootstrap: refits to data simulated from the fit."""

from functools import partial

import numpy as np

from epiframe.arrays import Array, Indices
from epiframe.errors import NoSolutionError
from epiframe.estimation.curvature import Optimum
from epiframe.estimation.descent import descend_all
from epiframe.estimation.evaluation import Slopes
from epiframe.estimation.problem import FitProblem
from epiframe.parallel import run_all

# Refits that descend together, and in log-likelihood how near to its minimum each gets.
PER_TASK = 100
PRECISION = 1e-4
MOST_STEPS = 200


def errors_of(optimum: Optimum, series: int) -> Array:
    """A series' residuals at unit weight, centred and enlarged: a fit leaves them smaller than the errors."""
    problem = optimum.problem
    own = problem.series[series]
    residuals = (own.values - own.sizes * optimum.predictions[series].mean[:, 0]) * np.sqrt(own.weighting)
    return (residuals - residuals.mean()) * np.sqrt(problem.count / max(optimum.freedom, 1))


def bootstrap(optimum: Optimum, resamples: int) -> Array:
    """The estimates [resample, unknown] of the refits that converged."""
    tasks = [(first, min(PER_TASK, resamples - first)) for first in range(0, resamples, PER_TASK)]
    estimates = np.vstack(run_all(partial(_refits, optimum), tasks, "batches of bootstrap refits"))
    if len(estimates) < resamples / 2:
        raise NoSolutionError(
            f'only {len(estimates)} of {resamples} bootstrap refits converged; try intervals = "profile"'
        )
    return estimates


def doubts(problem: FitProblem, resamples: int, converged: int) -> list[str]:
    """Reasons not to take the percentiles at face value."""
    found = []
    if converged < resamples:
        found.append(f"{resamples - converged} of {resamples} bootstrap refits failed")
    if any(series.law.draw and (series.weighting != 1).any() for series in problem.series):
        found.append(
            "the bootstrap draws each observation once, whatever its weight, so its intervals do not count "
            'it that many times, as the other kinds do. For that, use intervals = "profile"'
        )
    return found


def _refits(optimum: Optimum, task: tuple[int, int]) -> Array:
    first, count = task
    problem = optimum.problem
    random = np.random.default_rng([problem.seed, 1, first])
    observed = [_simulated(optimum, k, count, random) for k in range(len(problem.series))]
    centres = problem.evaluation.penalties.redrawn(optimum.values, optimum.per_unit, count, random)

    def objective(population: Array, rows: Indices) -> Slopes:
        resampled = [own[:, rows] for own in observed]
        return problem.evaluation.slopes(population, optimum.accuracy, resampled, centres[:, rows])

    ends = descend_all(
        problem,
        objective,
        np.tile(optimum.values, (count, 1)),
        lambda losses: problem.negligible(losses, PRECISION),
        most_steps=MOST_STEPS,
    )
    return ends.values[np.isfinite(ends.losses)]


def _simulated(optimum: Optimum, k: int, count: int, random: np.random.Generator) -> Array:
    """Observations [time, resample]: drawn from the likelihood, or else from the series' own residuals."""
    series = optimum.problem.series[k]
    predicted = optimum.predictions[k]
    zeros = np.zeros((len(series.times), count))
    sizes = series.sizes[:, None]
    if draw := series.law.draw:
        return np.asarray(draw(random, predicted.mean + zeros, predicted.noise + zeros, sizes + zeros), float)
    errors = random.choice(errors_of(optimum, k), zeros.shape)
    return sizes * predicted.mean + errors / np.sqrt(series.weighting)[:, None]
