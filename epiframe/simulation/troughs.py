"""Tells a state that fades for good, whose last digits do not matter, from one that comes back.

The rate at one moment cannot tell: between two pulses of vaccination, or in each winter, an infection grows
that is on its way out. So a run that has sunk below even the `DEEP` tolerance is made once more, with the
sunken states held up there. That is the most that they can truly be. If it changes nothing, they are gone.
"""

from collections.abc import Callable, Collection
from dataclasses import dataclass, replace
from functools import cached_property

import casadi
import numpy as np

from epiframe.arrays import Array, Mask
from epiframe.errors import NoSolutionError
from epiframe.expressions import Expr, Name, call
from epiframe.simulation.accuracy import DEEP, smallest_size
from epiframe.simulation.symbolic import Symbolic, at_points
from epiframe.simulation.system import System

# Within this factor of the absolute tolerance, a state has lost too many digits to grow back from.
MARGIN = 1e8
# A run is looked at this often for a trough, however few times its caller wants.
WATCHES = 64
# Below this share of the smallest initial value, a state that is not known may be given as zero.
NEGLIGIBLE = 1e-30
# Two runs agree to this share: wide of any tolerance, and narrow beside an epidemic that comes or does not.
AGREEMENT = 1e-3
GOLDEN_RATIO = (1 + 5**0.5) / 2

Rerun = Callable[[System], Array]
"""Gives the states [state, time] of another system in the same run, by a `DEEP` method alone."""


@dataclass(frozen=True)
class Run:
    """An integration to be judged: arrays [row, time], and the system's inputs."""

    times: Array
    states: Array
    controls: Array
    inputs: Array
    flags: Array


def watch_times(start: float, end: float) -> Array:
    """The start, and one time in each of `WATCHES` cells. Even ones might all fall in the same season."""
    cells = np.arange(WATCHES)
    within = (GOLDEN_RATIO * cells**2) % 1
    return start + (end - start) * (cells + within) / WATCHES


def sunk_level(initial: Array, floor: float) -> float:
    """The size below which a state is too near the absolute tolerance `floor`."""
    return floor * MARGIN * smallest_size(initial)


def sunk_states(states: Array, floor: float) -> Mask:
    """Where [state, time] a state that was there has fallen to near the absolute tolerance."""
    sizes = np.abs(states)
    level = sunk_level(states[:, 0], floor)
    return (sizes < level) & (np.maximum.accumulate(sizes, axis=1) > level)


def faded_states(system: System, states: Array, floor: float) -> Mask:
    """As `sunk_states`, but without those that rest between events, whose values are exact."""
    sunk = sunk_states(states, floor)
    sunk[system.resting] = False
    return sunk


class Troughs:
    def __init__(self, symbolic: Symbolic) -> None:
        self.symbolic = symbolic
        self.system = symbolic.system

    def lost(self, run: Run, floor: float) -> bool:
        """Whether states that have sunk near the absolute tolerance `floor` would ever grow from there."""
        sunk = sunk_states(run.states, floor)
        # What they would do after the end is of no account.
        sunk[:, -1] = False
        return bool(sunk.any() and (self._growth_rates(run, sunk) > 0).any())

    def unknown(self, run: Run, floor: float, run_again: Rerun) -> Mask:
        """Where [state, time] a run has only noise to show. Raises if that comes to matter.

        Its absolute tolerance `floor` is `DEEP`, or else the nearest to that which could be reached.
        """
        sunk = faded_states(self.system, run.states, floor)
        # An event may multiply a state whose rate never does.
        if not (sunk.any() and (self.system.jumps or self.lost(run, floor))):
            return np.zeros_like(sunk)
        sinks = np.asarray(sunk.any(axis=1))
        names = [self.system.states[row] for row in np.flatnonzero(sinks)]
        try:
            highest = run_again(_held_up(self.system, names, run.states[:, 0]))
        except NoSolutionError:
            # With no second run to tell, the growth of a state that has no digits left is enough.
            if self.lost(run, floor / (MARGIN * AGREEMENT)):
                raise self._refusal(run.times, sunk) from None
            return np.zeros_like(sunk)
        sizes = np.maximum(np.abs(highest), np.abs(run.states))
        # Any other state may pass through zero, where it has no relative accuracy.
        sizes[~sinks] = sizes[~sinks].max(axis=1, keepdims=True)
        differ = np.abs(highest - run.states) > AGREEMENT * sizes
        matters = differ & (sizes > max(NEGLIGIBLE, floor * MARGIN) * smallest_size(run.states[:, 0]))
        if matters.any():
            returning = sunk & matters.any(axis=1, keepdims=True)
            raise self._refusal(run.times, returning if returning.any() else sunk)
        return differ & sinks[:, None]

    def refuse_if_cause(self, times: Array, initial: Array, run_again: Rerun) -> None:
        """Raises if a run has failed because of a lost trough, whose noise was negative and blew up."""
        try:
            highest = run_again(_held_up(self.system, self.system.unsigned, initial))
        except NoSolutionError:
            return
        sunk = faded_states(self.system, highest, DEEP)
        # Of several that have sunk, the culprit is one that does not stay there.
        returning = sunk & (np.maximum.accumulate(sunk, axis=1) & ~sunk).any(axis=1, keepdims=True)
        if returning.any():
            raise self._refusal(times, returning) from None

    def _refusal(self, times: Array, sunk: Mask) -> NoSolutionError:
        first = np.argmax(sunk.any(axis=0))
        name = self.system.states[np.argmax(sunk[:, first])]
        return NoSolutionError(
            f"by t = {times[first]:.4g}, {name} has fallen too near zero to follow, and would later "
            "grow back. Add a small rate of importation, or shorten the horizon"
        )

    @cached_property
    def _jacobian(self) -> casadi.Function:
        symbolic = self.symbolic
        return symbolic.function(casadi.densify(casadi.vec(casadi.jacobian(symbolic.rates, symbolic.x))))

    def _growth_rates(self, run: Run, sunk: Mask) -> Array:
        """The rate at which the sunk states would grow, at some `WATCHES` of the times when there are any."""
        moments = np.flatnonzero(sunk.any(axis=0))
        if len(moments) > 2 * WATCHES:
            moments = moments[watch_times(0, len(moments)).astype(int)]
        rows = np.flatnonzero(sunk.any(axis=1))
        (entries,) = at_points(
            self._jacobian,
            run.times[moments],
            run.states[:, moments],
            run.controls[:, moments],
            run.inputs,
            run.flags[:, moments],
        )
        jacobians = entries.T.reshape(len(moments), len(sunk), len(sunk))[:, rows][:, :, rows]
        own = sunk[rows][:, moments].T
        blocks = np.nan_to_num(jacobians) * (own[:, :, None] & own[:, None, :])
        return np.linalg.eigvals(blocks).real.max(axis=1)


def _held_up(system: System, states: Collection[str], initial: Array) -> System:
    """The system in which `states` hardly fall once they have sunk. One that is emptied stays empty."""
    level = sunk_level(initial, DEEP)

    def slowed(name: str, rate: Expr) -> Expr:
        size = call("abs", Name(name))
        is_falling = call("<", rate * Name(name), 0)
        return rate * call("if", is_falling, size / (size + level), 1)

    def raised(value: Expr) -> Expr:
        size = call("abs", value)
        return value * call("if", call(">", size, 0), call("max", 1, level / size), 1)

    rates = {name: slowed(name, rate) if name in states else rate for name, rate in system.rates.items()}
    jumps = []
    for jump in system.jumps:
        changes = {name: raised(value) if name in states else value for name, value in jump.changes.items()}
        jumps.append(replace(jump, changes=changes))
    return replace(system, rates=rates, jumps=tuple(jumps))
