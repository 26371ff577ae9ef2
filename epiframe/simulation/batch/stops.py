"""The times at which compiled code stops: where results are wanted, and where the rates switch."""

from functools import cached_property

import numpy as np

from epiframe.arrays import Array, Indices
from epiframe.simulation.batch.lanes import WIDTH
from epiframe.simulation.switches import instant
from epiframe.simulation.system import System

# In instants. A stretch must last more than one for the flags to change.
LATE = 4


def just_after(system: System, start: float, times: Array) -> Array:
    """A result at the time of an event is the value after it, so the times come a few instants late."""
    if not system.jumps:
        return times
    return times + LATE * instant(start, times.max())


class Stops:
    """The start, and then the wanted times and the switches in order, with the shift of each."""

    def __init__(self, start: float, times: Array, switches: Array, shifts: Array) -> None:
        stops = np.empty((1 + len(times) + len(switches), max(times.shape[1], switches.shape[1])))
        stops[0] = start
        stops[1 : 1 + len(times)] = times
        self.times = stops
        self.switch_count = len(switches)
        self.shifts = np.zeros((len(stops), max(stops.shape[1], shifts.shape[1])))
        self._places = None
        if not len(switches):
            return
        # A switch that a sample lacks, or that comes too late, is put at the end, where it does nothing.
        stops[1 + len(times) :] = np.fmin(switches, times[-1])
        self.shifts[1 + len(times) :] = shifts
        order = np.argsort(stops, axis=0, kind="stable")
        self.times = np.take_along_axis(stops, order, axis=0)
        self.shifts = np.take_along_axis(self.shifts, order, axis=0)
        self._places = np.argsort(order, axis=0)[1 : 1 + len(times)] - 1

    @cached_property
    def rows(self) -> Indices:
        """For each stop after the start, the row in which its state may be kept.

        Where all samples stop in one order, the states that nobody wants share a last row. A long series
        would otherwise spend its time on filling memory.
        """
        stretches = len(self.times) - 1
        if self._places is None or self._places.shape[1] > 1:
            return np.arange(stretches, dtype=np.int64)
        wanted = len(self._places)
        rows = np.full(stretches, wanted, dtype=np.int64)
        rows[self._places[:, 0]] = np.arange(wanted)
        return rows

    def out_of_rows(self, states: Array) -> Array:
        """As `at_times`, for states [row, state, sample] that were kept in the `rows`."""
        if self._places is not None and self._places.shape[1] == 1:
            return states[: len(self._places)]
        return self.at_times(states)

    def at_times(self, states: Array) -> Array:
        """Picks the wanted times out of states [stop, state, sample]."""
        if self._places is None:
            return states
        if self._places.shape[1] == 1:
            return states[self._places[:, 0]]
        return np.take_along_axis(states, self._places[:, None, :], axis=0)


def in_whole_vectors(count: int) -> int:
    """The lanes that `count` samples take."""
    return -(-count // WIDTH) * WIDTH


def padded(rows: Array, count: int, width: int) -> Array:
    """The last sample fills the lanes that are left over."""
    array = np.empty((len(rows), width))
    array[:, :count] = rows
    array[:, count:] = array[:, count - 1 : count]
    return array
