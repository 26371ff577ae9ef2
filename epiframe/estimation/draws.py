"""Draws of the unknowns that agree with a fit's intervals, for the steps that carry its uncertainty on."""

from dataclasses import dataclass

import numpy as np

from epiframe.arrays import Array
from epiframe.errors import NoSolutionError
from epiframe.estimation.curvature import Optimum
from epiframe.results.blocks import listing

# Candidates for each draw wanted, within these limits.
CANDIDATES = 8
FEWEST_CANDIDATES = 4000
MOST_CANDIDATES = 40_000
# They come from Student's law with these degrees of freedom, whose tails cover a skewed likelihood.
FREEDOM = 4
FEWEST_EFFECTIVE = 200


@dataclass(frozen=True)
class Sampler:
    """`resampled` are the bootstrap's estimates, if there are any."""

    optimum: Optimum
    resampled: Array | None

    def __call__(self, count: int, seed: int) -> tuple[Array, list[str]]:
        """Draws [draw, unknown], and warnings."""
        optimum = self.optimum
        names = np.array(optimum.problem.names)
        if np.isnan(optimum.errors).any():
            raise NoSolutionError(
                f"the data do not fix {listing(names[np.isnan(optimum.errors)].tolist())}, so the fit has no "
                "distribution to draw from. Fix a parameter, or give priors and draw from the posterior"
            )
        random = np.random.default_rng([seed, 3])
        if self.resampled is not None:
            return self.resampled[np.resize(random.permutation(len(self.resampled)), count)], []
        proposed = int(np.clip(CANDIDATES * count, FEWEST_CANDIDATES, MOST_CANDIDATES))
        candidates, weights = self._weighted(random, proposed)
        warnings = []
        if optimum.held.any():
            warnings.append(f"the draws keep {listing(names[optimum.held].tolist())} at the bound")
        if (effective := 1 / (weights @ weights)) < FEWEST_EFFECTIVE:
            warnings.append(
                f"the likelihood is far from normal, so the draws are worth only {effective:.0f} independent "
                "ones and may be too narrow; draw from the posterior"
            )
        # Evenly spaced shares repeat a candidate as seldom as its weight allows.
        chosen = np.searchsorted(np.cumsum(weights), (random.uniform() + np.arange(count)) / count)
        return candidates[random.permutation(np.minimum(chosen, len(weights) - 1))], warnings

    def _weighted(self, random: np.random.Generator, count: int) -> tuple[Array, Array]:
        """Candidates about the estimate on the Wald scales, weighted by the likelihood over their density.

        Without a prior, the weight is flat on an unknown's Wald scale, as its interval is.
        """
        optimum = self.optimum
        problem = optimum.problem
        free = np.flatnonzero(~optimum.held)
        errors = optimum.errors[free]
        correlations = optimum.covariance[np.ix_(free, free)] / np.outer(errors, errors)
        eigenvalues, vectors = np.linalg.eigh(correlations)
        normal = random.normal(size=(count, len(free)))
        standard = normal / np.sqrt(random.chisquare(FREEDOM, (count, 1)) / FREEDOM)
        offsets = standard @ (vectors * np.sqrt(np.maximum(eigenvalues, 0))).T * errors
        # The log weights begin as minus the log density of Student's law.
        logs = (FREEDOM + len(free)) / 2 * np.log1p((standard**2).sum(axis=1) / FREEDOM)
        candidates = np.tile(optimum.values, (count, 1))
        with np.errstate(all="ignore"):
            for k, offset in zip(free.tolist(), offsets.T, strict=True):
                candidates[:, k] = optimum.scale_of(k).displaced(optimum.values[k], offset)
                if problem.names[k] in problem.priors:
                    logs -= np.log(optimum.scale_of(k).slope(candidates[:, k]))
        inside = ((problem.lower <= candidates) & (candidates <= problem.upper)).all(axis=1)
        candidates = candidates[inside]
        if not len(candidates):
            raise NoSolutionError(
                "no draw about the estimate lies within the bounds; draw from the posterior"
            )
        losses = problem.evaluation.losses(candidates, optimum.accuracy)
        drops = (losses - optimum.slopes.loss) / optimum.per_unit
        if optimum.is_exact:
            # The losses are rounding noise, so all candidates weigh the same.
            drops = logs[inside]
        elif not problem.is_likelihood:
            # With the variance integrated out, as in Student's intervals.
            drops = problem.count / 2 * np.log1p(2 * drops / optimum.freedom)
        logs = np.nan_to_num(logs[inside] - drops, nan=-np.inf)
        weights = np.exp(logs - logs.max())
        return candidates, weights / weights.sum()
