"""Terms of the objective that depend on the parameters alone: priors, smoothness and the ridge."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np

from epiframe.arrays import Array
from epiframe.distributions import Distribution
from epiframe.estimation.dual import DUAL, Dual, slopes_of, value_of
from epiframe.expressions import Expr, Name, Number, call, evaluate, lower, lower_all, substitute, total
from epiframe.model import Model

X = Name("@x")
ZERO = Number(0.0)


@dataclass(frozen=True)
class Penalty:
    """A `cost` of X, which stands for the `argument`. `curvature` is a stand-in for its second derivative.

    `smoothing` is the weight of a term of a series' roughness.
    """

    argument: Expr
    cost: Expr
    curvature: Expr
    smoothing: float = 0.0

    @property
    def formula(self) -> Expr:
        return substitute(self.cost, {X.name: self.argument})


def square(argument: Expr, weight: float = 1.0) -> Penalty:
    return Penalty(argument, weight * X**2 / 2, Number(weight))


def roughness(model: Model, name: str, weight: float) -> list[Penalty]:
    """Of a series: the changes of level between steps, and otherwise the changes of slope at each knot.

    A change of slope is taken over the mean gap, which makes it the second difference of even knots.
    """
    series = model.series[name]
    changes = [after - before for before, after in pairwise(series.values)]
    if series.between != "steps" and changes:
        gaps = np.diff(model.forcing.knots(name))
        slopes = [change * float(gaps.mean() / gap) for change, gap in zip(changes, gaps, strict=True)]
        changes = [after - before for before, after in pairwise(slopes)]
    return [replace(square(change, weight), smoothing=weight) for change in changes]


def _log(x: Expr) -> Expr:
    return call("log", x)


def _powers(*factors: tuple[float, Expr]) -> tuple[Expr, Expr]:
    """For a density that is a product of (base ** power), where each base moves as fast as X."""
    cost = total(-power * _log(base) for power, base in factors if power)
    return cost, total(power / base**2 for power, base in factors if power > 0)


def _gamma(shape: float, rate: float) -> tuple[Expr, Expr]:
    cost, curvature = _powers((shape - 1, X))
    return cost + rate * X, curvature


def _triangular(low: float, mode: float, high: float) -> tuple[Expr, Expr]:
    sides = [(X - low) / (mode - low)] if mode > low else []
    sides += [(high - X) / (high - mode)] if high > mode else []
    distance = (
        call("if", call("<", X, mode), X - low, high - X) if len(sides) == 2 else sides[0] * (high - low)
    )
    return -_log(call("min", sides[0], sides[-1])), 1 / distance**2


# For each family: −log(density) but for a constant, and a curvature that is never negative.
_KERNELS: dict[str, Callable[..., tuple[Expr, Expr]]] = {
    "normal": lambda mean, sd: (((X - mean) / sd) ** 2 / 2, Number(1 / sd**2)),
    "lognormal": lambda centre, sd: (((_log(X) - centre) / sd) ** 2 / 2 + _log(X), 1 / (sd * X) ** 2),
    "uniform": lambda *_: (ZERO, ZERO),
    "loguniform": lambda *_: (_log(X), ZERO),
    "gamma": _gamma,
    "beta": lambda a, b: _powers((a - 1, X), (b - 1, 1 - X)),
    "exponential": lambda rate: (rate * X, ZERO),
    "triangular": _triangular,
}


def prior(name: str, distribution: Distribution) -> Penalty:
    """Its negative log-density in natural units, with all its constants."""
    kernel, curvature = _KERNELS[distribution.family](*distribution.arguments)
    median = distribution.quantile(np.array(0.5))
    constant = -distribution.log_density(median) - evaluate(kernel, {X.name: median})
    return Penalty(Name(name), kernel + float(constant), curvature)


@dataclass(frozen=True)
class Penalties:
    """The sum of some `terms` for a population [sample, unknown], whose columns are these `inputs`."""

    terms: Sequence[Penalty]
    inputs: Sequence[str]
    definitions: Mapping[str, Expr]

    def total(self, population: Array) -> Array:
        if not self.terms:
            return np.zeros(len(population))
        scope = lower_all(self.definitions, DUAL, dict(zip(self.inputs, population.T, strict=True)))
        costs = (evaluate(term.cost, {X.name: evaluate(term.argument, scope)}) for term in self.terms)
        return sum(costs, np.zeros(len(population)))

    def redrawn(self, values: Array, per_unit: float, count: int, random: np.random.Generator) -> Array:
        """Centres [term, resample] for a bootstrap about `values`.

        A term of a roughness is like an observation of 0, and is drawn anew with the others. Left at 0, it
        would smooth what is smooth already, and move the refits away from the estimate.
        """
        scope = lower_all(self.definitions, DUAL, dict(zip(self.inputs, values, strict=True)))
        centres = np.zeros((len(self.terms), count))
        for k, term in enumerate(self.terms):
            if term.smoothing:
                spread = np.sqrt(per_unit / term.smoothing)
                centres[k] = random.normal(evaluate(term.argument, scope), spread, count)
        return centres

    def slopes(self, population: Array, centres: Array | None = None) -> tuple[Array, Array, Array]:
        """The sum, its gradient and its Gauss-Newton Hessian, about any `centres` [term, sample]."""
        count, size = population.shape
        costs = np.zeros(count)
        gradient = np.zeros((count, size))
        hessian = np.zeros((count, size, size))
        if not self.terms:
            return costs, gradient, hessian
        duals = map(Dual, population.T, np.eye(size)[..., None])
        scope = lower_all(self.definitions, DUAL, dict(zip(self.inputs, duals, strict=True)))
        with np.errstate(all="ignore"):
            for k, term in enumerate(self.terms):
                argument = lower(term.argument, DUAL, scope)
                if centres is not None:
                    argument = argument - centres[k]
                cost = lower(term.cost, DUAL, {X.name: argument})
                along = (slopes_of(argument) + np.zeros((size, count))).T
                curvature = evaluate(term.curvature, {X.name: value_of(argument)}) + np.zeros(count)
                costs += value_of(cost)
                gradient += (slopes_of(cost) + np.zeros((size, count))).T
                hessian += curvature[:, None, None] * along[:, :, None] * along[:, None, :]
        return costs, gradient, hessian
