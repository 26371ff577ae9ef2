"""Finds the moment at which the state sets off an event."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from epiframe.arrays import Array, Mask, subdivided
from epiframe.simulation.events import Events, History, Readings
from epiframe.simulation.marching import Steps

# A span of time is looked at in this many cells, and so is a cell in which something may have happened.
CELLS = 64
FRACTIONS = np.linspace(0, 1, CELLS + 1)
# A first look spans at most this share of the horizon.
WINDOW = 1 / 32
# A crossing is located to this share of the horizon, or of the time itself where rounding sets the limit.
LOCATED = 1e-13
ROUNDING = 1e-15
# A cell that is merely suspect is looked into this many levels deep.
DEEPEST_DOUBT = 2
# Where the trapezium rule misses a state's change by this share of its size, the cell hides something.
UNRESOLVED = 1e-3
# A turning gap is suspect if it is nearer to zero than this many times the way that it can go in a cell.
NEAR = 4

Path = Callable[[float, float, Array], Array]
"""The states [state, fraction] at `FRACTIONS` of the way from one time to another, given the first."""


@dataclass(frozen=True)
class Crossing:
    """The first moment at which a trigger has stepped up, and the triggers' `levels` just before."""

    time: float
    state: Array
    levels: Array


class Watch:
    """Looks along one stretch, under its `constants`."""

    def __init__(self, events: Events, path: Path, constants: Array, horizon: float) -> None:
        self.events = events
        self.path = path
        self.constants = constants
        self.horizon = horizon

    def first(self, begin: float, end: float, state: Array) -> Crossing | None:
        windows = int(np.ceil((end - begin) / (WINDOW * self.horizon)))
        edges = np.linspace(begin, end, windows + 1)
        for k in range(windows):
            states = self.path(edges[k], edges[k + 1], state)
            if crossing := self._within(edges[k], edges[k + 1], states, DEEPEST_DOUBT):
                return crossing
            state = states[:, -1]
        return None

    def _within(self, begin: float, end: float, states: Array, doubts: int) -> Crossing | None:
        times = begin + (end - begin) * FRACTIONS
        times[-1] = end
        readings = self.events.along(times, states, self.constants)
        levels = readings.levels
        rises = np.asarray((np.diff(levels, axis=1) > 0).any(axis=0))
        length = (end - begin) / CELLS
        is_narrow = length <= max(LOCATED * self.horizon, ROUNDING * abs(end))
        suspects = np.zeros(CELLS, bool)
        if doubts:
            suspects |= _may_hide_crossing(readings.at(np.s_[:-1]), readings.at(np.s_[1:]), length)
            suspects |= _unresolved(states, readings.rates, length)
        for cell in np.flatnonzero(rises | suspects):
            left, right = times[cell : cell + 2]
            if not is_narrow:
                inside = self.path(left, right, states[:, cell])
                # The verdict at the cell's end must be the same as before, to the last rounding error.
                inside[:, -1] = states[:, cell + 1]
                if crossing := self._within(left, right, inside, max(doubts - 1, 0)):
                    return crossing
            elif rises[cell]:
                return Crossing(float(right), states[:, cell + 1], levels[:, cell])
        return None


def scouting_times(edges: Array, horizon: float) -> Array:
    """The `edges` of some stretches, and times between them that are as close as a watch's first look."""
    counts = np.ceil(np.diff(edges) * CELLS / (WINDOW * horizon)).astype(int)
    return subdivided(edges, counts)


def suspect_steps(history: History, steps: Steps, constants: Array) -> Mask:
    """The steps in which an event may happen. Each has its own `constants`, and resolves the states."""
    left = history.events.along(steps.times[:-1], steps.states[:, :-1], constants)
    right = history.events.along(steps.times[1:], steps.states[:, 1:], constants)
    earlier = np.column_stack([history.levels, right.levels[:, :-1]])
    rises = (left.levels > earlier) | (right.levels > left.levels)
    return rises.any(axis=0) | _may_hide_crossing(left, right, np.diff(steps.times))


def _may_hide_crossing(left: Readings, right: Readings, lengths: Array | float) -> Mask:
    """The cells in which something may happen that their two ends do not show."""
    # One comparison may turn a condition true and the next turn it false, as in I > 99 and I < 100.
    has_window = (np.sign(left.gaps) != np.sign(right.gaps)).sum(axis=0) > 1
    return has_window | _turns_near_zero(left, right, lengths)


def _turns_near_zero(left: Readings, right: Readings, lengths: Array | float) -> Mask:
    """The cells in which a gap may touch zero and turn back."""
    trends = np.sign([left.gap_speeds, right.gaps - left.gaps, right.gap_speeds])
    turns = trends.max(axis=0) - trends.min(axis=0) > 1
    reach = NEAR * lengths * np.maximum(np.abs(left.gap_speeds), np.abs(right.gap_speeds))
    is_near = np.minimum(np.abs(left.gaps), np.abs(right.gaps)) < reach
    return np.asarray((turns & is_near).any(axis=0))


def _unresolved(states: Array, rates: Array, length: float) -> Mask:
    expected = length * (rates[:, :-1] + rates[:, 1:]) / 2
    sizes = np.abs(states).max(axis=1, keepdims=True)
    # A state that is all but empty has only rounding noise to show.
    sizes = np.maximum(sizes, LOCATED * sizes.max())
    return np.asarray((np.abs(np.diff(states, axis=1) - expected) > UNRESOLVED * sizes).any(axis=0))
