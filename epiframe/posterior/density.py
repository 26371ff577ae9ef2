"""The posterior density, in coordinates that have no bounds."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epiframe.arrays import Array
from epiframe.distributions import Distribution
from epiframe.estimation.evaluation import EXACT, Accuracy
from epiframe.estimation.penalties import Penalties, prior
from epiframe.estimation.problem import TINY, FitProblem

# In the unit cube: the variance of a flat prior, which bounds the spread in a direction that data leave open.
FLAT_VARIANCE = 1 / 12
# A prior's curvature is read from the distance between these quantiles, which is two sd for a normal one.
ONE_SD = np.array([0.1587, 0.8413])
# No point is nearer to a face of the cube than this, where its coordinate would be infinite.
EDGE = 1e-15


@dataclass(frozen=True, eq=False)
class Posterior:
    """Points are [point, unknown]. A coordinate is the logit of the unknown's place in `problem`'s unit cube.

    `problem` has the likelihood alone. `optima` [optimum, unknown] are the fit's, in natural units.
    """

    problem: FitProblem
    priors: Sequence[Distribution]
    optima: Array
    accuracy: Accuracy = EXACT

    def values(self, points: Array) -> Array:
        """In natural units."""
        return self.problem.from_unit(np.exp(-np.logaddexp(0, -points)))

    def log_density(self, points: Array) -> Array:
        """Up to a constant; minus infinity where the model cannot be integrated. One compiled call."""
        values = self.values(points)
        with np.errstate(all="ignore"):
            stretch = (
                np.log(self.problem.unit_slopes(values)) - np.logaddexp(0, points) - np.logaddexp(0, -points)
            )
            density = self.log_likelihood(values) + self.log_prior(values) + stretch.sum(axis=1)
        return np.where(np.isfinite(density), density, -np.inf)

    def log_likelihood(self, values: Array) -> Array:
        """A sum of squares is a normal likelihood, whose variance is integrated out under the prior 1/σ."""
        losses = self.problem.evaluation.losses(values, self.accuracy)
        if self.problem.is_likelihood:
            return -losses
        return -self.problem.count / 2 * np.log(np.maximum(losses, TINY))

    def log_prior(self, values: Array) -> Array:
        return -self._priors.total(values)

    @cached_property
    def _priors(self) -> Penalties:
        names = self.problem.names
        pairs = zip(names, self.priors, strict=True)
        return Penalties([prior(name, own) for name, own in pairs if own.family != "uniform"], names, {})

    def around(self, optimum: int, count: int, random: np.random.Generator) -> Array:
        """Points with about the spread that the posterior has near one of `optima`."""
        centre = self.problem.to_unit(self.optima[optimum])
        shares = centre + random.normal(size=(count, len(centre))) @ self._spreads[optimum].T
        # Folded back into the cube, as suits an optimum on a bound.
        shares = np.clip(np.abs((shares + 1) % 2 - 1), EDGE, 1 - EDGE)
        return np.log(shares) - np.log1p(-shares)

    def covariance(self, optimum: int) -> Array:
        """That spread, in the unit cube."""
        return self._spreads[optimum] @ self._spreads[optimum].T

    def distances(self, optimum: int, values: Array) -> Array:
        """From one of `optima`, in units of that spread."""
        offsets = self.problem.to_unit(values) - self.problem.to_unit(self.optima[optimum])
        return np.linalg.norm(np.linalg.solve(self._spreads[optimum], offsets.T), axis=0)

    @cached_property
    def rough_weights(self) -> Array:
        """The share of the posterior near each of `optima`, by Laplace's approximation."""
        heights = self.log_likelihood(self.optima) + self.log_prior(self.optima)
        heights += np.log(self.problem.unit_slopes(self.optima)).sum(axis=1)
        masses = np.nan_to_num(heights, nan=-np.inf) + [np.linalg.slogdet(own)[1] for own in self._spreads]
        weights = np.exp(masses - masses.max())
        return weights / weights.sum()

    @cached_property
    def _spreads(self) -> list[Array]:
        """At each optimum, a square root of the covariance in the unit cube, from the expected curvature."""
        problem = self.problem
        slopes = problem.evaluation.slopes(self.optima, EXACT)
        ends = problem.to_unit(np.transpose([own.quantile(ONE_SD) for own in self.priors]))
        of_priors = np.diag(1 / np.minimum(((ends[1] - ends[0]) / 2) ** 2, FLAT_VARIANCE))
        roots = []
        for values, loss, information in zip(self.optima, slopes.loss, slopes.information, strict=True):
            stretch = problem.unit_slopes(values)
            of_data = np.zeros_like(information)
            if math.isfinite(loss):
                of_data = information * np.outer(stretch, stretch) / problem.per_unit(loss)
            curvatures, directions = np.linalg.eigh(of_data + of_priors)
            roots.append(directions / np.sqrt(np.maximum(curvatures, 1 / FLAT_VARIANCE)))
        return roots


def priors_of(
    problem: FitProblem, stated: Mapping[str, Distribution], scales: Sequence[str]
) -> list[Distribution]:
    """One for each unknown. Without a `stated` one it is flat; for `scales`, flat in the logarithm."""
    return [
        stated.get(item.name)
        or Distribution(
            "loguniform" if item.name in scales and item.lower > 0 else "uniform", (item.lower, item.upper)
        )
        for item in problem.unknowns
    ]
