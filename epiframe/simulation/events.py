"""A system's events in numbers: which of them fire at a moment, and what that does to states and slopes."""

from dataclasses import dataclass, field
from functools import cached_property
from itertools import combinations

import casadi
import numpy as np

from epiframe.arrays import Array, Mask
from epiframe.errors import EventError
from epiframe.expressions.tokens import without_label
from epiframe.simulation.symbolic import Symbolic, at_points

# One event may set off another at the same moment. A chain that is longer than this goes round in a circle.
LONGEST_CHAIN = 100
# A share of the values concerned, within which two are the same, or one is zero.
ROUNDING = 1e-9


@dataclass(frozen=True)
class Occurrence:
    """The events that happen together share the states `before` and `after` them."""

    event: str
    time: float
    before: Array = field(compare=False)
    after: Array = field(compare=False)

    @property
    def is_effective(self) -> bool:
        return not np.array_equal(self.before, self.after)


@dataclass(frozen=True)
class Readings:
    """Arrays [row, time]: the triggers' `levels`, the gaps and how fast they change, and the rates."""

    levels: Array
    gaps: Array
    gap_speeds: Array
    rates: Array

    def at(self, times: slice) -> "Readings":
        return Readings(*(rows[:, times] for rows in (self.levels, self.gaps, self.gap_speeds, self.rates)))


class Events:
    """Each function takes (t, x, constants), where the constants are the inputs and then the flags."""

    def __init__(self, symbolic: Symbolic) -> None:
        self.symbolic = symbolic
        self.system = system = symbolic.system
        self.names = [jump.name for jump in system.jumps]
        self._arguments = [symbolic.t, symbolic.x, casadi.vertcat(symbolic.p, symbolic.flags)]
        triggers = symbolic(jump.trigger for jump in system.jumps)
        self._triggers = self._function(triggers)
        self._gaps = symbolic(system.gaps)
        motion = casadi.vertcat(1, symbolic.rates)
        speeds = casadi.jtimes(self._gaps, casadi.vertcat(symbolic.t, symbolic.x), motion)
        self._watch = self._function(triggers, self._gaps, speeds, symbolic.rates)
        self._changed = [symbolic.changed(jump) for jump in system.jumps]
        self._changes = [self._function(changed) for changed in self._changed]
        self._sets = np.array([[name in jump.changes for name in system.states] for jump in system.jumps])
        self._builds_on = np.array(
            [[system.builds_on(jump, name) for name in system.states] for jump in system.jumps]
        )
        self._unsigned = np.array([name in system.unsigned for name in system.states])

    def _function(self, *outputs: casadi.SX) -> casadi.Function:
        return casadi.Function("event", self._arguments, [casadi.densify(output) for output in outputs])

    def _derivatives(self, values: casadi.SX) -> casadi.Function:
        by = (self.symbolic.t, self.symbolic.x, self.symbolic.p)
        return self._function(*(casadi.jacobian(values, symbols) for symbols in by))

    @cached_property
    def _change_derivatives(self) -> list[casadi.Function]:
        return [self._derivatives(changed) for changed in self._changed]

    @cached_property
    def _gap_derivatives(self) -> casadi.Function:
        return self._derivatives(self._gaps)

    def triggers(self, time: float, state: Array, constants: Array) -> Array:
        return self._triggers(time, state, constants).full().ravel()

    def triggers_before_start(self, time: float, state: Array, constants: Array) -> Array:
        """`constants` are those just before `time`."""
        at_start = [jump.at_start for jump in self.system.jumps]
        return np.where(at_start, 0.0, self.triggers(time, state, constants))

    def along(self, times: Array, states: Array, constants: Array) -> Readings:
        return Readings(*at_points(self._watch, times, states, constants))

    def shift(self, time: float, state: Array, slopes: Array, constants: Array) -> Array:
        """How the time moves with each input at which the state sets off an event: −(∂gap/∂p)/(d gap/dt).

        `slopes` are [input, state]. The gap in question is the one that is nearest to zero, in time.
        """
        readings = self.along(np.array([time]), state[:, None], constants)
        gaps = readings.gaps[:, 0]
        speeds = readings.gap_speeds[:, 0]
        _, by_state, by_input = (part.full() for part in self._gap_derivatives(time, state, constants))
        with np.errstate(all="ignore"):
            waits = np.nan_to_num(np.abs(gaps / speeds), nan=np.inf, posinf=np.inf)
        if not np.isfinite(waits).any():
            return np.zeros(len(slopes))
        gap = np.argmin(waits)
        return -(slopes @ by_state[gap] + by_input[gap]) / speeds[gap]

    def changed(self, fired: Mask, time: float, state: Array, constants: Array) -> Array:
        """The state after the `fired` events, which all read the state before."""
        places = np.flatnonzero(fired).tolist()
        values = {k: self._changes[k](time, state, constants).full().ravel() for k in places}
        after = state.copy()
        for k, own in values.items():
            self._refuse_impossible(k, time, state, own)
            after[self._sets[k]] = own[self._sets[k]]
        for first, second in combinations(values, 2):
            differ = ~np.isclose(values[first], values[second], rtol=ROUNDING, atol=0)
            # Two that each add one agree on the new value, and yet mean to add two.
            differ |= (self._builds_on[first] | self._builds_on[second]) & (values[first] != state)
            if (clash := differ & self._sets[first] & self._sets[second]).any():
                raise EventError(
                    f"at t = {time:g}, it and '{self.names[second]}' both set {self._spoken(clash)}. "
                    "Make them one event, or put one a little later",
                    f"events.{self.names[first]}",
                )
        return np.where(self._unsigned & self._sets[fired].any(axis=0), np.maximum(after, 0), after)

    def changed_slopes(
        self, fired: Mask, time: float, state: Array, constants: Array, slopes: Array, shift: Array
    ) -> Array:
        """The slopes [input, state] of what `changed` gives, where the time itself moves by `shift`."""
        after = slopes.copy()
        for k in np.flatnonzero(fired):
            derivatives = self._change_derivatives[k](time, state, constants)
            by_time, by_state, by_input = (part.full() for part in derivatives)
            own = slopes @ by_state.T + by_input.T + np.outer(shift, by_time)
            after[:, self._sets[k]] = own[:, self._sets[k]]
        return after

    def endless(self, fired: Mask, time: float) -> EventError:
        first, *others = (name for name, has in zip(self.names, fired, strict=True) if has)
        partners = f", with {', '.join(map(repr, others))}," if others else ""
        return EventError(
            f"fires{partners} again and again without end, near t = {time:.6g}. Leave a gap between the "
            "thresholds that switch something on and off, or let the event move the state away from its own",
            f"events.{first}",
        )

    def _refuse_impossible(self, event: int, time: float, before: Array, after: Array) -> None:
        sets = self._sets[event]
        undefined = sets & ~np.isfinite(after)
        # A compartment that was a rounding error below zero may stay there.
        lowest = np.minimum(before, 0) - ROUNDING * np.abs(before)
        negative = sets & self._unsigned & (after < lowest)
        if undefined.any():
            name = self._spoken(undefined)
            message = f"is not a finite number at t = {time:g}; look for a division by zero"
        elif negative.any():
            name = self._spoken(negative)
            message = (
                f"at t = {time:g} this makes {name} negative ({after[negative][0]:.4g}). Take no more than "
                f"there is, as in {name} - min(amount, {name})"
            )
        else:
            return
        raise EventError(message, f"events.{self.names[event]}.set.{name}")

    def _spoken(self, states: Mask) -> str:
        """The first of these states, by the name that its model's author knows."""
        name = self.system.states[int(np.argmax(states))]
        return without_label(name, "now")


class History:
    """The events of one run: the last value of each trigger, and what has happened so far."""

    def __init__(self, events: Events, levels: Array) -> None:
        self.events = events
        self.levels = levels
        self.occurrences: list[Occurrence] = []

    def settle(
        self, time: float, state: Array, constants: Array, slopes: Array, shift: Array
    ) -> tuple[Array, Array]:
        """The state and its slopes once every event that is due has happened."""
        events = self.events
        chain = np.zeros(len(self.levels), bool)
        for _ in range(LONGEST_CHAIN):
            levels = events.triggers(time, state, constants)
            fired = levels > self.levels
            self.levels = levels
            if not fired.any():
                return state, slopes
            chain |= fired
            after = events.changed(fired, time, state, constants)
            if len(slopes):
                slopes = events.changed_slopes(fired, time, state, constants, slopes, shift)
            self.occurrences += [
                Occurrence(events.names[k], time, state, after) for k in np.flatnonzero(fired)
            ]
            state = after
        raise events.endless(chain, time)
