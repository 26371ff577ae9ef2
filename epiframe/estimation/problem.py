"""An estimation problem: what is unknown, what was observed, and the loss that every backend is scored by."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from epiframe.arrays import Array, Mask
from epiframe.distributions import Distribution
from epiframe.errors import NoSolutionError
from epiframe.estimation.evaluation import EXACT, FINE, Accuracy, Evaluation, Observations, Slopes
from epiframe.estimation.loss import Loss
from epiframe.estimation.penalties import Penalties, Penalty, prior, roughness, square
from epiframe.estimation.scoring import Scorer
from epiframe.expressions import Expr, Name, needed
from epiframe.model import Model
from epiframe.registry import registry
from epiframe.simulation import System
from epiframe.simulation.over_time import OverTime

# A range from zero has no scale, so this share of its draws is spread over this many decades.
OVER_DECADES = 0.25
DECADES = 10
# Two fits this close in log-likelihood are one: an estimate moves by a seventh of its standard error.
NEAR_ENOUGH = 0.01
# The errors of integration in the objective, as shares of its `size`.
LIKELIHOOD_RESOLUTION = 1e-8
SQUARES_RESOLUTION = 1e-6
# A sum of squares has at least the size of residuals of a thousandth of the data.
LEAST_SQUARES_SHARE = 1e-6
TINY = 1e-300


@dataclass(frozen=True)
class Unknown:
    """A parameter of the model to estimate. A format may state its `prior`, as a study would."""

    name: str
    lower: float
    upper: float
    log: bool = False
    prior: str = ""


@dataclass(frozen=True, eq=False)
class Series:
    """Observations of the formula `mean`, at ascending `times`, with none missing.

    `noise` is the formula for the loss's noise parameter, if it has one. `period_starts` is where the
    reporting period of each observation begins, for `incidence()`. `trials` are the sizes of surveys, and
    `weights` multiply the loss of each observation.
    """

    name: str
    mean: str
    times: Array
    values: Array
    loss: str = "least-squares"
    noise: str = "1"
    period_starts: Array | None = None
    trials: Array | None = None
    weights: Array | None = None

    @property
    def law(self) -> Loss:
        """The loss of that name."""
        return registry().get("loss", self.loss)

    @property
    def starts(self) -> Array:
        return self.times if self.period_starts is None else self.period_starts

    @property
    def sizes(self) -> Array:
        """What the mean is multiplied by to give the expected observation."""
        return np.ones(len(self.times)) if self.trials is None else self.trials

    @property
    def weighting(self) -> Array:
        return np.ones(len(self.times)) if self.weights is None else self.weights


@dataclass(frozen=True, eq=False)
class FitProblem:
    """Parameter vectors follow the order of `unknowns`, in natural units.

    `starts` is None where the user left the number of starts to the estimator. If `onset` names an
    unknown, nothing happens from `start` until that time. The compartments `at_rest` should have settled
    by t = 0, after a run-in from `start`. The objective includes the `priors` of unknowns, and for each
    series in `smooth` its roughness at that weight.
    """

    model: Model
    unknowns: Sequence[Unknown]
    series: Sequence[Series]
    start: float = 0.0
    starts: int | None = None
    seed: int = 0
    from_values: bool = True
    warnings: Sequence[str] = field(default=())
    onset: str = ""
    at_rest: Sequence[str] = ()
    priors: Mapping[str, Distribution] = field(default_factory=dict)
    smooth: Mapping[str, float] = field(default_factory=dict)

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Compiled functions stay behind; another process makes its own.
        return type(self), tuple(getattr(self, item.name) for item in fields(self))

    @cached_property
    def names(self) -> list[str]:
        return [unknown.name for unknown in self.unknowns]

    @cached_property
    def lower(self) -> Array:
        return np.array([unknown.lower for unknown in self.unknowns], float)

    @cached_property
    def upper(self) -> Array:
        return np.array([unknown.upper for unknown in self.unknowns], float)

    @cached_property
    def values(self) -> Array:
        """The model's own values, which may lie outside the bounds."""
        return np.array([self.model.values[name] for name in self.names])

    def named(self, values: Array) -> Mapping[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def start_at(self, values: Array) -> float:
        """When the initial state holds."""
        return self.named(values).get(self.onset, self.start)

    # What kind each unknown is.

    @cached_property
    def timing(self) -> Mask:
        """Which unknowns move a switch, as a change point does."""
        system = self.evaluation.system
        moving = needed(map(Name, system.crossings), system.definitions)
        return np.array([name in moving for name in self.names], bool)

    @cached_property
    def logs(self) -> Mask:
        """Which unknowns are searched on a log scale. A change point never is: a mesh follows it linearly."""
        return np.array([unknown.log for unknown in self.unknowns], bool) & ~self.timing

    @cached_property
    def noises(self) -> list[int]:
        """The unknowns that set the spread of the observations, and neither the dynamics nor the means."""
        system = self.evaluation.system
        means = [part.mean for part in self.evaluation.parts]
        structural = system.reach([*map(Name, system.states), *means, *self._smoothed])
        return [k for k, name in enumerate(self.names) if name not in structural]

    @cached_property
    def influences(self) -> list[set[str]]:
        """For each series, the unknowns that it depends on."""
        system = self.evaluation.system
        return [system.reach([part.mean, part.noise]) & set(self.names) for part in self.evaluation.parts]

    @property
    def idle(self) -> list[str]:
        return [name for name in self.names if not any(name in names for names in self.influences)]

    # The unit cube, in which searches are best done.

    def _searched(self, values: Array) -> Array:
        return np.log(values, out=np.array(values, float), where=self.logs)

    @cached_property
    def _corner(self) -> Array:
        return self._searched(self.lower)

    @cached_property
    def _widths(self) -> Array:
        return self._searched(self.upper) - self._corner

    def from_unit(self, points: Array) -> Array:
        """From the unit cube to parameter vectors (last axis)."""
        values = self._corner + points * self._widths
        np.exp(values, out=values, where=self.logs)
        return np.minimum(np.maximum(values, self.lower), self.upper)

    def to_unit(self, values: Array) -> Array:
        return (self._searched(np.clip(values, self.lower, self.upper)) - self._corner) / self._widths

    def unit_slopes(self, values: Array) -> Array:
        """How fast each parameter moves with its coordinate in the unit cube."""
        return np.where(self.logs, values, 1.0) * self._widths

    def random_points(self, random: np.random.Generator, count: int, share: float = OVER_DECADES) -> Array:
        """Points of the unit cube: uniform, but for this `share` over decades in a range from zero."""
        points, chance = random.uniform(size=(2, count, len(self.unknowns)))
        return np.where((self.lower == 0) & (chance < share), 10 ** (-DECADES * points**2), points)

    # The objective, and how to read differences in it.

    @cached_property
    def penalised(self) -> bool:
        return self.series[0].law.penalised

    @cached_property
    def is_likelihood(self) -> bool:
        return self.series[0].law.likelihood

    @cached_property
    def count(self) -> int:
        return sum(len(series.times) for series in self.series)

    @property
    def freedom(self) -> int:
        """The degrees of freedom of the residuals; with `smooth`, the fewest that they can have."""
        return max(self.count - len(self.unknowns), 0)

    def size(self, objective: Any) -> Any:
        """What errors in the objective are relative to."""
        return np.maximum(np.abs(objective), self._least_size)

    @cached_property
    def _least_size(self) -> float:
        """A likelihood may be zero by chance, and a sum of squares is zero for a perfect fit."""
        if self.is_likelihood:
            return self.count
        scorers = [part.scorer for part in self.evaluation.parts]
        squares = sum(float((scorer.weights * scorer.observed**2).sum()) for scorer in scorers)
        return max(LEAST_SQUARES_SHARE * squares, TINY)

    def per_unit(self, objective: Any, freedom: float | None = None) -> Any:
        """How much the objective rises when the log-likelihood falls by one.

        A sum of squares is read as a normal likelihood, whose variance is estimated from the residuals.
        """
        if self.is_likelihood:
            return 1.0
        freedom = self.freedom if freedom is None else freedom
        return 2 * np.maximum(objective, SQUARES_RESOLUTION**2 * self._least_size) / max(freedom, 1)

    def negligible(self, objective: Any, log_likelihood: float = NEAR_ENOUGH) -> Any:
        """The change in the objective that is worth this much log-likelihood, or else can still be seen."""
        resolution = LIKELIHOOD_RESOLUTION if self.is_likelihood else SQUARES_RESOLUTION
        return np.maximum(log_likelihood * self.per_unit(objective), resolution * self.size(objective))

    @cached_property
    def evaluation(self) -> Evaluation:
        over_time = OverTime(self.model)
        parts = [self._observations(series, over_time) for series in self.series]
        system = System.of(
            self.model,
            inputs=self.named(self.values),
            integrals=over_time.integrals,
            only_for=[formula for part in parts for formula in (part.mean, part.noise)] + self._smoothed,
        )
        terms = [square(Name(name)) for name in self.names if self.penalised]
        terms += [prior(name, self.priors[name]) for name in self.names if name in self.priors]
        penalties = Penalties([*terms, *self._roughness], self.names, system.definitions_for(self._smoothed))
        return Evaluation(system.waiting(self.onset), self.start, parts, over_time.earlier, penalties)

    @cached_property
    def _roughness(self) -> list[Penalty]:
        return [term for name, weight in self.smooth.items() for term in roughness(self.model, name, weight)]

    @property
    def _smoothed(self) -> list[Expr]:
        return [term.argument for term in self._roughness]

    def _observations(self, series: Series, over_time: OverTime) -> Observations:
        return Observations(
            Scorer(series.law, series.times, series.values, series.sizes, series.weighting),
            over_time.series(series.mean),
            self.model.parse(series.noise),
            series.times,
            np.maximum(series.starts, self.start),
        )

    def loss(self, values: Array) -> float:
        """The objective by the accurate integrator; infinity where the model cannot be integrated."""
        return self.evaluation.loss(np.asarray(values, float))

    def losses(self, population: Array, steps: int | None = None) -> Array:
        """The objective of each row, in one compiled call: with error control, or by Runge-Kutta `steps`."""
        return self.evaluation.losses(np.asarray(population, float), Accuracy(steps=steps))

    def slopes(self, values: Array) -> Slopes:
        """The objective, its exact gradient and its expected Hessian; `NoSolutionError` if it has none."""
        found = self.evaluation.slopes(np.asarray(values, float)[None], EXACT)
        if not np.isfinite(found.loss[0]):
            raise NoSolutionError("the loss is not finite at these values")
        return Slopes(float(found.loss[0]), found.gradient[0], found.information[0])

    def accuracy_near(self, values: Array) -> Accuracy:
        """The quick way to integrate accurately, unless it steps over something at these values."""
        if not self.evaluation.system.drifts:
            return EXACT
        quick, exact = (self.evaluation.losses(values[None], accuracy)[0] for accuracy in (FINE, EXACT))
        agree = np.isfinite(exact) and abs(quick - exact) <= self.negligible(exact, NEAR_ENOUGH / 100)
        return FINE if agree else EXACT

    def blocks(self) -> list["FitProblem"]:
        """Parts that share no unknown. Small ones are easier: a search must get all of one right at once."""
        return self._blocks or [self]

    @cached_property
    def _blocks(self) -> list["FitProblem"]:
        groups: list[tuple[set[str], list[int]]] = []
        for position, names in enumerate(self.influences):
            # A series without unknowns is no problem of its own, and joins any.
            joined = [group for group in groups if group[0] & names or not group[0] or not names]
            groups = [group for group in groups if group not in joined]
            positions = [position, *(k for _, own in joined for k in own)]
            groups.append((names.union(*(own for own, _ in joined)), positions))
        # Roughness may tie together what the data do not.
        if len(groups) == 1 or self.smooth:
            return []
        return [
            replace(
                self,
                unknowns=[item for item in self.unknowns if item.name in names],
                series=[self.series[k] for k in sorted(positions)],
            )
            for names, positions in groups
        ]

    def positions(self, block: "FitProblem") -> list[int]:
        """Where a block's unknowns stand among these."""
        return [self.names.index(name) for name in block.names]
