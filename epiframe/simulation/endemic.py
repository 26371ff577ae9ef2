"""The endemic state at which a run may begin, and how it moves with the inputs.

It is found by implicit Euler steps that grow until they are Newton's (pseudo-transient continuation; Kelley
and Keyes, SIAM J. Numer. Anal. 35 (1998) 508-523). Long steps damp the oscillations that would take a run-in
of centuries to fade. A step that makes a population negative is taken again, shorter, which keeps the
search from the unstable state without disease.
"""

import casadi
import numpy as np

from epiframe.arrays import Array, Mask
from epiframe.errors import NoSolutionError
from epiframe.expressions import needed
from epiframe.simulation.symbolic import Symbolic, at_points

MOST_STEPS = 600
MOST_INVASIONS = 4
GROWTH = 3.0
# As multiples of the fastest time scale. The longest is as good as infinite.
FIRST_STEP = 0.1
LONGEST_STEP = 1e12
# As shares of the largest state: what an empty compartment starts with, and what counts as empty.
SEED = 1e-6
EMPTY = 1e-12
# A state below this share need not converge to more digits than one of that size.
SMALL = 1e-4
# Until the last steps no population falls below this share, so that an infection can come back.
TROUGH = 1e-9
# Newton's step after one this small is lost in rounding.
CONVERGED = 1e-8
# Singular values of sampled rates, and real parts of eigenvalues, below this share of the largest are zero.
NEGLIGIBLE = 1e-11


class Endemic:
    """Counters, such as deaths, keep their initial values, and so does every total that is conserved."""

    def __init__(self, symbolic: Symbolic) -> None:
        self.system = system = symbolic.system
        self.rows = _with_feedback(symbolic)
        rows = np.flatnonzero(self.rows).tolist()
        rates = symbolic.rates[rows, 0]
        self._rates = symbolic.function(rates, _by_rows(casadi.jacobian(rates, symbolic.x[rows, 0])))
        others = symbolic.x[np.flatnonzero(~self.rows).tolist(), 0]
        self._by_given = symbolic.function(
            _by_rows(casadi.jacobian(rates, casadi.vertcat(symbolic.p, others)))
        )
        names = [system.states[row] for row in rows]
        self._unsigned = np.array([name in system.unsigned for name in names], bool)
        self._infected = np.array([name in system.infected for name in names], bool)

    def states(self, time: float, initial: Array, inputs: Array, flags: Array) -> Array:
        """[state, sample], like the other arrays. It is NaN for a sample without a stable endemic state."""
        search = _Search(self, time, initial, inputs, flags)
        return search.placed(search.found & search.has_disease & search.is_stable)

    def state(self, time: float, initial: Array, inputs: Array, flags: Array) -> Array:
        """As `states`, for one sample, with the reason if there is none."""
        search = _Search(self, time, initial[:, None], inputs[:, None], flags[:, None])
        if not search.found[0]:
            reason = "the model settles at no state, as when its population grows without bound"
        elif not search.has_disease[0]:
            reason = (
                "the infection dies out. R0 must be above 1, and births or waning must renew the susceptible"
            )
        elif not search.is_stable[0]:
            reason = "the endemic state is unstable, and the model keeps oscillating"
        else:
            return search.placed(search.found)[:, 0]
        raise NoSolutionError(
            f'initial = "endemic": with the rates at t = {time:g}, {reason}. Give initial values'
        )

    def slopes(self, time: float, state: Array, initial_slopes: Array, inputs: Array, flags: Array) -> Array:
        """∂state/∂input [state, input, sample] at the endemic `state`, given that of the initial values."""
        field = _Field(self, time, state, inputs, flags)
        _, jacobian = field.at(state[self.rows].T)
        (by_given,) = at_points(self._by_given, *field.arguments(state[self.rows].T))
        by_given = by_given.T.reshape(len(jacobian), int(self.rows.sum()), -1)
        by_input, by_other = np.split(by_given, [len(inputs)], axis=2)
        # An input also acts through the states that rest, such as a parameter that an event will change.
        by_input = by_input + by_other @ initial_slopes[~self.rows].transpose(2, 0, 1)
        given = initial_slopes[self.rows].transpose(2, 0, 1)
        slopes = initial_slopes.copy()
        slopes[self.rows] = _solved(field.pull - jacobian, by_input + field.pull @ given).transpose(1, 2, 0)
        return slopes


def _by_rows(matrix: casadi.SX) -> casadi.SX:
    return casadi.densify(casadi.vec(matrix.T))


def _with_feedback(symbolic: Symbolic) -> Mask:
    """The states that have a rate, and are not mere counters, on which no such state's rate depends."""
    system = symbolic.system
    moving = [
        name
        for name, rate in zip(system.states, symbolic.rates.elements(), strict=True)
        if not rate.is_zero()
    ]
    while True:
        read = needed([system.rates[name] for name in moving], system.definitions)
        if read.issuperset(moving):
            return np.array([name in moving for name in system.states])
        moving = [name for name in moving if name in read]


def _solved(matrices: Array, right: Array) -> Array:
    """NaN for a singular matrix, where NumPy would refuse them all."""
    with np.errstate(all="ignore"):
        is_regular = np.isfinite(np.linalg.slogdet(matrices)[1])[:, None, None]
    solution = np.linalg.solve(np.where(is_regular, matrices, np.eye(matrices.shape[1])), right)
    return np.where(is_regular, solution, np.nan)


class _Field:
    """The rates of the states with feedback, at points [sample, state].

    `pull` [sample, state, state] draws the conserved totals to their values, as fast as anything else moves.
    It takes the place of the zero eigenvalues that would make Newton's step singular.
    """

    def __init__(self, owner: Endemic, time: float, states: Array, inputs: Array, flags: Array) -> None:
        self.owner = owner
        self.states = states
        self.given = (inputs, flags)
        self.times = np.full(states.shape[1], time)
        self.size = np.abs(states[owner.rows]).max(axis=0, initial=0.0)[:, None]
        count = int(owner.rows.sum())
        random = np.random.default_rng(0)
        trials = [self.at(self.size * random.uniform(0.1, 1, count) / count) for _ in range(count + 2)]
        self.speed = np.nan_to_num(np.abs(trials[0][1])).max(axis=(1, 2), initial=0.0)[:, None, None]
        # A total is conserved if its weights are at right angles to the rates everywhere.
        _, values, directions = np.linalg.svd(np.nan_to_num(np.stack([rates for rates, _ in trials], axis=1)))
        conserved = directions * (values <= NEGLIGIBLE * values[:, :1])[..., None]
        self.pull = self.speed * conserved.transpose(0, 2, 1) @ conserved

    def arguments(self, points: Array) -> tuple[Array, ...]:
        states = self.states.copy()
        states[self.owner.rows] = points.T
        return (self.times, states, np.zeros(0), *self.given)

    def at(self, points: Array) -> tuple[Array, Array]:
        rates, jacobian = at_points(self.owner._rates, *self.arguments(points))
        return rates.T, jacobian.T.reshape(*points.shape, points.shape[1])


class _Search(_Field):
    def __init__(self, owner: Endemic, time: float, initial: Array, inputs: Array, flags: Array) -> None:
        super().__init__(owner, time, initial, inputs, flags)
        self.initial = initial[owner.rows].T
        self.points = self.initial
        self.found = np.zeros(len(self.points), bool)
        for _ in range(MOST_INVASIONS):
            self._settle()
            # An infection may fade while the susceptible build up, and yet be able to invade in the end.
            is_open = self.found & self._empty.any(axis=1) & ~self.is_stable
            if not is_open.any():
                break
            self.found &= ~is_open

    @property
    def _empty(self) -> Mask:
        return self.owner._unsigned & (np.abs(self.points) <= EMPTY * self.size)

    def _settle(self) -> None:
        self.points = np.where(self._empty & ~self.found[:, None], SEED * self.size, self.points)
        steps = np.full_like(self.speed, FIRST_STEP)
        with np.errstate(all="ignore"):
            for _ in range(MOST_STEPS):
                steps = self._step(steps)
                if self.found.all():
                    break

    def _step(self, steps: Array) -> Array:
        """Moves the `points` that it can, and gives the lengths of the next steps."""
        rates, jacobian = self.at(self.points)
        is_newton = steps[:, 0] >= LONGEST_STEP
        # The seeds have changed the totals a little. A short step would take that from the few infected.
        excess = np.where(is_newton, self.points - self.initial, 0.0)
        residual = rates[..., None] - self.pull @ excess[..., None]
        damping = np.eye(rates.shape[1]) * self.speed / steps
        matrices = damping + self.pull - jacobian
        change = _solved(matrices, residual)[..., 0]
        after = self.points + change
        unsigned = self.owner._unsigned
        # What fades for good may overshoot zero by a rounding error.
        accepted = (np.isfinite(after) & (~unsigned | (after >= -EMPTY * self.size))).all(axis=1)
        # A step that outlasts some growth turns that round, and would lead to a saddle.
        accepted &= np.linalg.slogdet(np.nan_to_num(matrices))[0] > 0
        moves = (accepted & ~self.found)[:, None]
        lowest = np.where(is_newton, 0.0, TROUGH * self.size)
        self.points = np.where(moves, np.where(unsigned, np.maximum(after, lowest), after), self.points)
        is_still = (np.abs(change) <= CONVERGED * (np.abs(after) + SMALL * self.size)).all(axis=1)
        self.found |= accepted & is_still & is_newton[:, 0]
        return np.where(accepted[:, None, None], np.minimum(steps * GROWTH, LONGEST_STEP), steps / GROWTH**2)

    @property
    def has_disease(self) -> Mask:
        infected = self.owner._infected
        return np.asarray((self.points[:, infected] > EMPTY * self.size).any(axis=1) | ~infected.any())

    @property
    def is_stable(self) -> Mask:
        jacobian = np.nan_to_num(self.at(self.points)[1] - self.pull, posinf=0.0, neginf=0.0)
        growth = np.linalg.eigvals(jacobian).real.max(axis=1, initial=-np.inf)
        return np.asarray(growth <= NEGLIGIBLE * self.speed[:, 0, 0])

    def placed(self, valid: Mask) -> Array:
        """The whole states [state, sample]."""
        points = np.where(np.abs(self.points) < EMPTY * SMALL * self.size, 0.0, self.points)
        return np.where(valid, self.arguments(points)[1], np.nan)
