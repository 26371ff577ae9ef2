"""The quadratic picture of an optimum: covariance, Wald intervals, and the directions that are flat."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import numpy as np

from epiframe.arrays import Array, Indices, Mask
from epiframe.estimation.criteria import residual_freedom
from epiframe.estimation.evaluation import Accuracy, Prediction, Slopes
from epiframe.estimation.problem import FitProblem
from epiframe.estimation.scales import NATURAL, Scale, scale_for

LEVEL = 0.95
TAILS = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]
# Eigenvalues of the correlation-scaled information below this are zero, to the accuracy of the sensitivities.
SINGULAR = 1e-11
# A parameter has no effect if its whole range is worth less than this many standard errors.
NO_EFFECT = 1e-6
# The share of a parameter, or of a quantity's gradient, that may lie along flat directions by rounding.
PARAMETER_LEAK = 1e-3
GRADIENT_LEAK = 1e-4
# At a bound is this near to it in the unit cube, and this near in standard errors.
NEAR_BOUND = 1e-5
NEAR_BOUND_ERRORS = 1e-2
# Gradients are differenced over this share of a standard error, and of the room to the nearer bound.
DIFFERENCE_STEP = 0.02


class Spectrum:
    """The information, scaled to a unit diagonal by `sizes`, in its eigenvectors. The `held` take no part."""

    def __init__(self, information: Array, ranges: Array, held: Mask) -> None:
        self.sizes = np.sqrt(np.maximum(np.diag(information), 0))
        self.sizes[held | (self.sizes * ranges < NO_EFFECT)] = np.inf
        self.eigenvalues, self.vectors = np.linalg.eigh(information / np.outer(self.sizes, self.sizes))

    @cached_property
    def flat(self) -> Array:
        """The directions [unknown, direction] along which the fit stays as it is."""
        return self.vectors[:, self.eigenvalues < SINGULAR]

    @cached_property
    def covariance(self) -> Array:
        """Across the flat directions, not along them."""
        kept = self.eigenvalues >= SINGULAR
        vectors = self.vectors[:, kept]
        return (vectors / self.eigenvalues[kept]) @ vectors.T / np.outer(self.sizes, self.sizes)

    @cached_property
    def inverse(self) -> Array:
        """Of the scaled information, with the flat directions very long but finite."""
        return (self.vectors / np.maximum(self.eigenvalues, SINGULAR / 100)) @ self.vectors.T


@dataclass(frozen=True, eq=False)
class Optimum:
    """An estimate, and the `others` [row, unknown] that fit nearly as well."""

    problem: FitProblem
    values: Array
    objective: float
    others: Array

    @cached_property
    def accuracy(self) -> Accuracy:
        return self.problem.accuracy_near(self.values)

    @cached_property
    def predictions(self) -> list[Prediction]:
        return self.problem.evaluation.predictions(self.values[None], self.accuracy)

    @cached_property
    def slopes(self) -> Slopes:
        found = self.problem.evaluation.slopes(self.values[None], self.accuracy)
        return Slopes(float(found.loss[0]), found.gradient[0], found.information[0])

    @cached_property
    def freedom(self) -> float:
        return residual_freedom(self.problem, self.values)

    @cached_property
    def quantile(self) -> float:
        """Of the normal law, or of Student's where the variance is estimated from the residuals."""
        if self.problem.is_likelihood:
            return NormalDist().inv_cdf(TAILS[1])
        from scipy.special import stdtrit

        return float(stdtrit(self.freedom, TAILS[1])) if self.freedom else math.nan

    @cached_property
    def per_unit(self) -> float:
        """How much the objective rises when the log-likelihood falls by one. A penalty is no residual."""
        penalty = self.problem.evaluation.penalties.total(self.values[None])[0]
        return float(self.problem.per_unit(self.objective - penalty, self.freedom))

    @cached_property
    def is_exact(self) -> bool:
        """Whether the residuals are no larger than the errors of integration."""
        problem = self.problem
        return not problem.is_likelihood and self.objective <= problem.negligible(0.0, 0.0)

    @cached_property
    def stretch(self) -> Array:
        return self.problem.unit_slopes(self.values)

    @cached_property
    def information(self) -> Array:
        """The expected information, with priors and roughness but no ridge; none without slopes."""
        if not math.isfinite(self.slopes.loss):
            return np.zeros_like(self.slopes.information)
        return (self.slopes.information - self.problem.penalised * np.eye(len(self.values))) / self.per_unit

    @cached_property
    def whole(self) -> Spectrum:
        return Spectrum(self.information, self.stretch, np.zeros(len(self.values), bool))

    @cached_property
    def inner(self) -> Spectrum:
        return Spectrum(self.information, self.stretch, self.held)

    @cached_property
    def undetermined(self) -> Mask:
        """Which parameters can move, with others, and leave the fit as it is."""
        return np.linalg.norm(self.whole.flat, axis=1) > PARAMETER_LEAK

    @cached_property
    def at_bound(self) -> Mask:
        point = self.problem.to_unit(self.values)
        gap = np.minimum(point, 1 - point)
        in_errors = gap * self.stretch * np.sqrt(np.maximum(np.diag(self.information), 0))
        return (gap < NEAR_BOUND) & (in_errors < NEAR_BOUND_ERRORS)

    @cached_property
    def held(self) -> Mask:
        """The parameters that a bound fixes. One on a flat valley has only happened to stop there."""
        return self.at_bound & ~self.undetermined

    def determines(self, gradient: Array) -> bool:
        """Whether the data fix a quantity with this gradient in the parameters."""
        sizes = self.whole.sizes
        effects = np.abs(gradient * self.stretch)
        if not np.isfinite(gradient).all() or (effects[np.isinf(sizes)] > NO_EFFECT * effects.max()).any():
            return False
        scaled = gradient / sizes
        return bool(np.linalg.norm(scaled @ self.whole.flat) <= GRADIENT_LEAK * np.linalg.norm(scaled))

    @cached_property
    def covariance(self) -> Array:
        """With the `held` fixed: by a likelihood's observed information if sound, else by the expected."""
        expected = self.inner.covariance
        smooth = all(series.law.smooth for series in self.problem.series)
        if not (self.problem.is_likelihood and smooth) or self.undetermined.any() or self.held.all():
            return expected
        free = np.flatnonzero(~self.held)
        block = np.ix_(free, free)
        scale = np.sqrt(np.outer(np.diag(expected)[free], np.diag(expected)[free]))
        scaled = self._observed_information(free) * scale
        if not (np.isfinite(scaled).all() and np.linalg.eigvalsh(scaled).min() > 0):
            return expected
        observed = np.zeros_like(expected)
        observed[block] = np.linalg.inv(scaled) * scale
        return observed

    def _observed_information(self, free: Indices) -> Array:
        problem = self.problem
        room = np.minimum(self.values - problem.lower, problem.upper - self.values)
        lengths = DIFFERENCE_STEP * np.minimum(1 / self.inner.sizes, room)
        steps = np.diag(lengths)[free]
        found = problem.evaluation.slopes(self.values + np.vstack([steps, -steps]), self.accuracy)
        if not (np.isfinite(found.loss).all() and self._clear_of_corners(lengths)):
            return np.full((len(free), len(free)), np.nan)
        ahead, behind = np.split(found.gradient[:, free], 2)
        hessian = (ahead - behind) / (2 * lengths[free, None])
        return (hessian + hessian.T) / 2

    def _clear_of_corners(self, lengths: Array) -> bool:
        """Whether no change point passes an observation within these steps. The loss has a corner there."""
        evaluation = self.problem.evaluation
        switches = evaluation.accurate.switches.between(evaluation.start, evaluation.times[-1], self.values)
        return all(
            np.abs(evaluation.times - switch.time).min() >= np.abs(switch.gradient * lengths).max()
            for switch in switches
        )

    def error_of(self, gradient: Array) -> float:
        """The standard error of a quantity by the delta method; NaN where the data do not fix it."""
        if not (self.freedom and self.determines(gradient)):
            return math.nan
        # A quantity of the held alone would have no error at all.
        on_held = not gradient[~self.held].any()
        covariance = self.whole.covariance if on_held else self.covariance
        return math.sqrt(max(float(gradient @ covariance @ gradient), 0.0))

    @cached_property
    def errors(self) -> Array:
        variances = np.where(self.held, np.diag(self.whole.covariance), np.diag(self.covariance))
        return np.where(self.undetermined | (self.freedom == 0), np.nan, np.sqrt(variances))

    def scale_of(self, k: int) -> Scale:
        """A share is a parameter whose upper bound is 1. The time of a switch has no natural zero."""
        problem = self.problem
        if problem.timing[k] or self.at_bound[k]:
            return NATURAL
        return scale_for(self.values[k], problem.lower[k], is_share=problem.upper[k] == 1)

    def wald_interval(self, value: float, error: float, scale: Scale) -> Array:
        return scale.displaced(value, self.quantile * error * np.array([-1.0, 1.0]))

    @cached_property
    def wald_intervals(self) -> Array:
        """Rows of (lower, upper), cut off at the bounds."""
        rows = [
            self.wald_interval(value, self.errors[k], self.scale_of(k)) for k, value in enumerate(self.values)
        ]
        return np.clip(rows, self.problem.lower[:, None], self.problem.upper[:, None])
