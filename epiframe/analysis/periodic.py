"""R0 under rates that repeat.

It is the number by which new infections must be divided for a small outbreak neither to grow nor to fade
over a period: the λ at which x' = (F(t)/λ − V(t))·x has a monodromy matrix of spectral radius 1.
"""

import math
from collections.abc import Mapping
from functools import cached_property

import numpy as np

from epiframe.analysis.cycle import AT_REST, Cycle, check_period
from epiframe.analysis.matrices import spectral_radius
from epiframe.analysis.reproduction import NoReproductionNumber
from epiframe.analysis.scope import Scope
from epiframe.arrays import Array
from epiframe.errors import InputError, NoSolutionError
from epiframe.model import Model

# The steps over a period are doubled from the first count until R0 changes by less than the tolerance.
FEWEST_STEPS = 32
MOST_STEPS = 8192
TOLERANCE = 1e-8
# The two Gauss points of a step, and their weights in the two exponentials of a commutator-free Magnus
# method of order four, which stays stable where the rates are stiff.
NODES = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
WEIGHTS = 0.25 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 6
# R0 is sought within this many doublings and halvings of that of the mean rates.
MOST_DOUBLINGS = 60
# The relative change of a parameter in a central difference.
DIFFERENCE = 1e-4


class PeriodicReproduction:
    """Over a `period` from `start`, for a `model` that may differ from that of `scope` in its values.

    The period is a formula, so that it follows a parameter such as the time between two campaigns.
    """

    def __init__(self, scope: Scope, model: Model, start: float, period: str) -> None:
        self.scope = scope
        self.model = model
        self.start = start
        self._formula = period
        self.period = model.value(period)
        self.cycle = Cycle(scope, model, start, self.period)
        self._matrices = scope.split.matrices(self.cycle.field)
        self._sampled: dict[int, tuple[Array, Array, Array]] = {}

    def with_values(self, values: Mapping[str, float]) -> "PeriodicReproduction":
        """Raises `InputError` if the model no longer repeats after the period."""
        model = self.model.with_values(values)
        check_period(model, self.start, model.value(self._formula))
        return PeriodicReproduction(self.scope, model, self.start, self._formula)

    @property
    def value(self) -> float:
        return self._converged[0]

    @property
    def steps(self) -> int:
        """How many it takes for `value`."""
        return self._converged[1]

    @property
    def growth_rate(self) -> float:
        """Of a small outbreak, over whole periods."""
        return self.log_growth(1.0, self.steps) / self.period

    @cached_property
    def of_mean_rates(self) -> float:
        """What R0 would be if F and V were constant at their means."""
        edges, new, transitions = self._on_grid(8 * FEWEST_STEPS)
        lengths = np.diff(edges)
        means = (np.average(own.mean(axis=1), axis=0, weights=lengths) for own in (new, transitions))
        return float(spectral_radius(*(mean[None] for mean in means))[0])

    def index(self, parameter: str) -> float:
        """(∂R0/∂p)·(p/R0), by the implicit function theorem."""
        own = self.model.values[parameter]
        if not own or not self.value:
            return 0.0 if self.value else math.nan
        changes = (1 + DIFFERENCE, 1 - DIFFERENCE)
        try:
            moved = [self.with_values({parameter: own * change}) for change in changes]
            up, down = (other.log_growth(self.value, self.steps) for other in moved)
        except (InputError, NoSolutionError):
            # As for a period that is given as a number, or for a share that is at its limit.
            return math.nan
        higher, lower = (self.log_growth(self.value * change, self.steps) for change in changes)
        return (up - down) / (lower - higher)

    def log_growth(self, divisor: float, steps: int) -> float:
        """The logarithm of the spectral radius of the monodromy matrix, with F over `divisor`."""
        from scipy.linalg import expm

        edges, new, transitions = self._on_grid(steps)
        exponents = np.einsum("s,en,snij->seij", np.diff(edges), WEIGHTS, new / divisor - transitions)
        factors = expm(exponents.reshape(-1, *exponents.shape[2:]))
        # An event may remove some of the infected, or move them.
        rows = self.cycle.field.rows(self.scope.split.infected)
        for pulse in reversed(self.cycle.pulses):
            place = len(WEIGHTS) * int(np.searchsorted(edges, pulse.time))
            factors = np.insert(factors, place, pulse.slopes[np.ix_(rows, rows)], axis=0)
        # Multiplied in pairs and scaled at each round, since a year's growth may overflow.
        logarithm = 0.0
        while len(factors) > 1:
            sizes = np.abs(factors).max(axis=(1, 2))
            if not sizes.all():
                return -math.inf
            logarithm += np.log(sizes).sum()
            factors /= sizes[:, None, None]
            paired = len(factors) // 2 * 2
            factors = np.concatenate([factors[1:paired:2] @ factors[:paired:2], factors[paired:]])
        radius = np.abs(np.linalg.eigvals(factors[0])).max()
        return float(logarithm + np.log(radius)) if radius else -math.inf

    @cached_property
    def _converged(self) -> tuple[float, int]:
        r0 = self.of_mean_rates
        steps = FEWEST_STEPS
        if r0 == 0:
            return r0, steps
        if not math.isfinite(self.log_growth(1.0, steps)):
            return 0.0, steps
        if not math.isfinite(r0):
            # Events alone may end an infection, and the mean V is then singular.
            r0 = 1.0
        if not self.log_growth(math.inf, steps) < 0:
            raise NoReproductionNumber(
                "the infected do not fade even without new infections, so R0 is infinite"
            )
        previous = math.nan
        while not abs(r0 - previous) <= TOLERANCE * r0:
            steps *= 2
            if steps > MOST_STEPS:
                raise NoSolutionError("the periodic R0 does not converge; the rates change too abruptly")
            previous = r0 if steps > 2 * FEWEST_STEPS else math.nan
            r0 = self._root(r0, steps)
        return r0, steps

    def _root(self, guess: float, steps: int) -> float:
        from scipy.optimize import brentq

        def growth(log_divisor: float) -> float:
            return self.log_growth(math.exp(log_divisor), steps)

        near = math.log(guess)
        direction = 1 if growth(near) > 0 else -1
        for _ in range(MOST_DOUBLINGS):
            far = near + direction * math.log(2)
            if growth(far) * direction <= 0:
                return math.exp(brentq(growth, *sorted((near, far)), xtol=TOLERANCE / 100))
            near = far
        raise NoReproductionNumber("no chain of infection lasts from one season to the next, so R0 is 0")

    def _on_grid(self, steps: int) -> tuple[Array, Array, Array]:
        """The edges of the steps, and F and V [step, node, row, column]. No step spans a switch."""
        if steps not in self._sampled:
            cycle = self.cycle
            edges = np.union1d(np.linspace(cycle.start, cycle.end, steps + 1), cycle.switches)
            states, inputs = cycle.at((edges[:-1, None] + np.outer(np.diff(edges), NODES)).ravel())
            arrivals, new, transitions = self._matrices(states, inputs)
            if not (np.isfinite(new).all() and np.isfinite(transitions).all()):
                raise NoReproductionNumber(
                    "a rate has no finite slope without infection, so R0 is not defined"
                )
            if np.abs(arrivals).max() > AT_REST * np.abs(states).max():
                raise NoReproductionNumber(
                    "the infected gain members even when nobody is infected. Set that inflow to 0 to get R0"
                )
            shape = (len(edges) - 1, len(NODES), *new.shape[1:])
            self._sampled[steps] = (edges, new.reshape(shape), transitions.reshape(shape))
        return self._sampled[steps]


class PeriodicExcess:
    """A function of values of `parameter` that has the sign of R0 − 1, and is far cheaper than R0."""

    def __init__(self, reproduction: PeriodicReproduction, parameter: str) -> None:
        self.reproduction = reproduction
        self.parameter = parameter
        # Why there is no R0, at each value tried that has none.
        self.failures: dict[float, str] = {}

    def __call__(self, values: Array) -> Array:
        return np.array([self._of_one(value) for value in values.tolist()])

    def _of_one(self, value: float) -> float:
        own = self.reproduction
        try:
            return own.with_values({self.parameter: value}).log_growth(1.0, own.steps)
        except (InputError, NoSolutionError) as error:
            self.failures[value] = str(error)
            return math.nan
