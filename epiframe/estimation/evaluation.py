"""Computes a loss: accurately at one point, or with its derivatives for a whole population at once.

A population is [sample, unknown], and states are [time, state, sample].
"""

import copy
import math
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np

from epiframe.arrays import Array
from epiframe.errors import NoSolutionError
from epiframe.estimation.dual import DUAL, Dual, slopes_of, value_of
from epiframe.estimation.penalties import Penalties
from epiframe.estimation.scoring import Scorer
from epiframe.expressions import TIME, Expr, lower, lower_all, needed
from epiframe.simulation import Integrator, System
from epiframe.simulation.accuracy import LONGEST_STEP
from epiframe.simulation.batch import BatchIntegrator, Sensitivities

# A population is evaluated in slices whose states, or their slopes, hold at most this many numbers.
SLICE_NUMBERS = 2_000_000
# CVODES's tolerance for the sensitivities of a stiff sample.
STIFF_RTOL = 1e-9
# Below this share of the smallest initial value, a state that was never there has no bearing on a loss.
FLOOR = 1e-6


@dataclass(frozen=True)
class Accuracy:
    """Settings of the batch engine. With `rescuing`, CVODES takes the samples that it gives up on."""

    rtol: float = 1e-8
    longest_step: float = LONGEST_STEP
    give_up_after: int = 20_000
    rescuing: bool = True
    steps: int | None = None


EXACT = Accuracy()
# As accurate and far quicker, unless a rate hides a pulse much shorter than a hundredth of the horizon.
FINE = Accuracy(longest_step=0.01)
# For telling basins apart. A stiff sample costs as much as a thousand others, so it is passed over.
ROUGH = Accuracy(rtol=1e-4, longest_step=0.02, give_up_after=3000, rescuing=False)


@dataclass(frozen=True)
class Observations:
    """One series, with its formulas in the system's names."""

    scorer: Scorer
    mean: Expr
    noise: Expr
    times: Array
    period_starts: Array


@dataclass(frozen=True)
class Prediction:
    """A series' mean and noise [time, sample], and their derivatives [unknown, time, sample], or 0."""

    mean: Array
    noise: Array
    mean_slopes: Any = 0.0
    noise_slopes: Any = 0.0


@dataclass(frozen=True)
class Slopes:
    """The objective, its gradient and its expected Hessian; for a population, with a leading axis."""

    loss: Any
    gradient: Array
    information: Array


class Evaluation:
    """`earlier` maps the name of each integral's value one period ago to that integral."""

    def __init__(
        self,
        system: System,
        start: float,
        parts: Sequence[Observations],
        earlier: Mapping[str, str],
        penalties: Penalties,
    ) -> None:
        self.system = system
        self.start = start
        self.earlier = earlier
        self.penalties = penalties
        # A loss on the logarithm needs every digit of a fading tail, which a search's integrator lets go.
        needs_tails = any(part.scorer.loss.positive for part in parts)
        self.accurate = Integrator(system, searching=not needs_tails, diagnosing=False)
        self._stiff = Integrator(system, STIFF_RTOL, searching=True)
        self._batches: dict[Accuracy, BatchIntegrator] = {}
        self._sensitivities: dict[Accuracy, Sensitivities] = {}
        self._directions = np.eye(len(system.inputs))[..., None, None]
        self._rows = {name: row for row, name in enumerate(system.states)}
        self._needs = [system.definitions_for([part.mean, part.noise]) for part in parts]
        self._reads = [needed([part.mean, part.noise], system.definitions) for part in parts]
        self._place(parts)

    def _place(self, parts: Sequence[Observations]) -> None:
        self.parts = parts
        moments = [(part.times, part.period_starts) for part in parts]
        self.times = np.unique(np.concatenate([times for pair in moments for times in pair]))
        self._places = [np.searchsorted(self.times, pair) for pair in moments]
        # An estimate is looked at by the estimator, by each check and by the summary.
        self._simulated = lru_cache(maxsize=4)(self._simulate)

    def at(self, moments: Sequence[tuple[Array, Array]]) -> "Evaluation":
        """For predictions at other times and period starts of each series, by the same compiled code."""
        other = copy.copy(self)
        pairs = zip(self.parts, moments, strict=True)
        other._place([replace(part, times=times, period_starts=starts) for part, (times, starts) in pairs])
        return other

    def looks_back(self, series: int) -> bool:
        """Whether the series counts what happened during a period."""
        return not self._reads[series].isdisjoint(self.earlier)

    def states(self, values: Array) -> Array:
        """By the accurate integrator, for one sample."""
        return self._simulated(np.asarray(values, float).tobytes())

    def _simulate(self, values: bytes) -> Array:
        return self.accurate.states(self.start, self.times, np.frombuffer(values)).T[..., None]

    def batch_states(self, population: Array, accuracy: Accuracy) -> Array:
        return self.batch(accuracy).states(self.start, self.times, population.T)

    def predicted(
        self, series: int, states: Array, population: Array, slopes: Array | None = None
    ) -> Prediction:
        """With the `slopes` of the states [unknown, time, state, sample], the derivatives too."""
        part = self.parts[series]
        now, before = self._places[series]
        known: dict[str, Any] = {TIME: part.times[:, None]}
        for k, name in enumerate(self.system.inputs):
            if name in self._reads[series]:
                known[name] = (
                    population[:, k] if slopes is None else Dual(population[:, k], self._directions[k])
                )
        for name in self._reads[series]:
            row = self._rows.get(self.earlier.get(name, name))
            if row is not None:
                places = before if name in self.earlier else now
                value = states[places, row]
                known[name] = value if slopes is None else Dual(value, slopes[:, places, row])
        scope = lower_all(self._needs[series], DUAL, known)
        with np.errstate(all="ignore"):
            mean = lower(part.mean, DUAL, scope)
            noise = lower(part.noise, DUAL, scope)
        # A failed sample is NaN, even in a formula that reads no state.
        spread = 0 * states[now, 0]
        return Prediction(value_of(mean) + spread, value_of(noise), slopes_of(mean), slopes_of(noise))

    def total(self, states: Array, population: Array, series: Iterable[int] | None = None) -> Array:
        """The loss of each sample, or the part of it from some `series`; infinity where it is undefined."""
        total = self.penalties.total(population)
        with np.errstate(all="ignore"):
            for k in range(len(self.parts)) if series is None else series:
                predicted = self.predicted(k, states, population)
                total = total + self.parts[k].scorer.total(predicted.mean, predicted.noise)
        return np.where(np.isfinite(total), total, np.inf)

    def loss(self, values: Array) -> float:
        try:
            return float(self.total(self.states(values), values[None])[0])
        except NoSolutionError:
            return math.inf

    def losses(self, population: Array, accuracy: Accuracy) -> Array:
        parts = [population[rows] for rows in self.slices(len(population))]
        return np.concatenate([self.total(self.batch_states(part, accuracy), part) for part in parts])

    def predictions(self, population: Array, accuracy: Accuracy = EXACT) -> list[Prediction]:
        """Each series with its derivatives."""
        if accuracy not in self._sensitivities:
            plain = replace(self.batch(accuracy), give_up_after=accuracy.give_up_after)
            self._sensitivities[accuracy] = Sensitivities(plain, self._stiff, accuracy.rescuing)
        states, slopes = self._sensitivities[accuracy](self.start, self.times, population.T)
        by_unknown = slopes.transpose(3, 0, 1, 2)
        return [self.predicted(k, states, population, by_unknown) for k in range(len(self.parts))]

    def slopes(
        self,
        population: Array,
        accuracy: Accuracy,
        observed: Sequence[Array] = (),
        centres: Array | None = None,
    ) -> Slopes:
        """The loss is infinite where it or a derivative is undefined.

        `observed` gives each series other observations [time, sample], and `centres` the penalties theirs.
        """
        count, size = population.shape
        found = Slopes(*self.penalties.slopes(population, centres))
        with np.errstate(all="ignore"):
            for rows in self.slices(count, size):
                for k, predicted in enumerate(self.predictions(population[rows], accuracy)):
                    scorer = self.parts[k].scorer
                    _add_series(
                        found, rows, scorer.of_other(observed[k][:, rows]) if observed else scorer, predicted
                    )
            sound = np.isfinite(found.loss + found.gradient.sum(axis=1) + found.information.sum(axis=(1, 2)))
        found.loss[~sound] = np.inf
        return found

    def slices(self, count: int, directions: int = 1) -> Iterator[slice]:
        size = max(SLICE_NUMBERS // (len(self.times) * len(self._rows) * directions), 1)
        return (slice(first, first + size) for first in range(0, count, size))

    def batch(self, accuracy: Accuracy) -> BatchIntegrator:
        if accuracy not in self._batches:
            self._batches[accuracy] = BatchIntegrator(
                self.system,
                accuracy.rtol,
                accuracy.steps,
                FLOOR,
                give_up_after=None if accuracy.rescuing else accuracy.give_up_after,
                longest_step=accuracy.longest_step,
            )
        return self._batches[accuracy]


def _add_series(found: Slopes, rows: slice, scorer: Scorer, predicted: Prediction) -> None:
    """The chain rule, through the mean and through the noise parameter."""
    points, scores, curvatures = scorer.slopes(predicted.mean, predicted.noise)
    found.loss[rows] += points.sum(axis=0)
    for slopes, score, curvature in zip(
        (predicted.mean_slopes, predicted.noise_slopes), scores, curvatures, strict=True
    ):
        if np.ndim(slopes):
            # As [sample, unknown, time], for products of matrices.
            jacobian = np.empty((points.shape[1], len(slopes), points.shape[0]))
            jacobian[...] = slopes.transpose(2, 0, 1)
            found.gradient[rows] += (jacobian * score.T[:, None]).sum(axis=2)
            found.information[rows] += (jacobian * curvature.T[:, None]) @ jacobian.transpose(0, 2, 1)
