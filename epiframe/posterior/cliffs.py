"""Places to sample from that an event cuts off from the fit's optima.

The likelihood jumps where an event passes the start or an observation. If other unknowns can make up for
that, the fit beyond is as good, so there is neither a second optimum nor a ridge. Yet no chain gets there.
"""

from dataclasses import replace

import numpy as np

from epiframe.estimation.basins import CLOSE
from epiframe.estimation.descent import descend_all, objective_of
from epiframe.estimation.evaluation import FINE
from epiframe.estimation.problem import FitProblem
from epiframe.estimation.search import ROUGHLY
from epiframe.posterior.density import Posterior
from epiframe.posterior.modes import is_far

# Each time is held at these numbers of standard deviations from the best fit. Beyond lies 0.6% on each side.
OFFSETS = np.array([-2.5, -2, -1.5, -1, -0.5, 0.5, 1, 1.5, 2, 2.5])
MOST_ADDED = 6


def across_cliffs(posterior: Posterior, problem: FitProblem) -> Posterior:
    """With the best fit beyond each such jump among its `optima`. `problem` is the fit's, with its priors."""
    if not (problem.model.events and problem.timing.any()):
        return posterior
    best = posterior.optima[0]
    held = np.repeat(np.eye(len(best), dtype=bool)[problem.timing], len(OFFSETS), axis=0)
    offsets = np.tile(OFFSETS, problem.timing.sum())
    # The other unknowns begin where the ridge through the best fit would take them.
    covariance = posterior.covariance(0)
    moves = offsets[:, None] * (held @ (covariance / np.sqrt(np.diag(covariance))[:, None]))
    starts = problem.from_unit(np.clip(problem.to_unit(best) + moves, 0, 1))
    ends = descend_all(
        problem,
        objective_of(problem, FINE),
        starts,
        lambda losses: problem.negligible(losses, ROUGHLY),
        fixed=held,
    )
    least = problem.loss(best)
    most = len(posterior.optima) + MOST_ADDED
    for row in np.argsort(ends.losses):
        if ends.losses[row] > least + problem.negligible(least, CLOSE) or len(posterior.optima) == most:
            break
        point = ends.values[[row]]
        if all(is_far(posterior, optimum, point) for optimum in range(len(posterior.optima))):
            posterior = replace(posterior, optima=np.vstack([posterior.optima, point]))
    return posterior
