"""One run of a flow, from the first time that is wanted to the last."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise

import numpy as np

from epiframe.arrays import Array, Indices
from epiframe.simulation import accuracy
from epiframe.simulation.events import Events, History, Occurrence
from epiframe.simulation.flow import Effort, Flow
from epiframe.simulation.marching import Steps
from epiframe.simulation.rescue import Stretch
from epiframe.simulation.switches import Switches, instant
from epiframe.simulation.watching import Watch, scouting_times, suspect_steps

# From this many stretches in a run, it pays to march through them, many in one call.
WORTH_MARCHING = 12
# After this many marches have failed, the model is taken to be too stiff for them.
MOST_FAILED_MARCHES = 3
# A scout looks this many stretches ahead. What lies beyond an event is looked at in vain.
SCOUTED = 48
# Events that the state sets off fire without end if this many come within this share of the horizon.
BURST = 100
BURST_SPAN = 1e-3
MOST_OCCURRENCES = 10_000


class Passage:
    """After `run`, `path` [state, time] holds the states at the ascending `times`.

    `plain` is the flow of the system's own states, by which its events are watched.
    """

    def __init__(
        self,
        flow: Flow,
        plain: Flow,
        switches: Switches,
        events: Events | None,
        effort: Effort,
        times: Array,
        inputs: Array,
    ) -> None:
        start = times[0]
        self.flow = flow
        self.plain = plain
        self.events = events
        self.effort = effort
        self.times = times
        self.horizon = times[-1] - start
        self.instant = float(instant(start, times[-1]))
        self.longest_step = self.horizon * accuracy.LONGEST_STEP if flow.system.drifts else None
        inner = switches.between(start, times[-1], inputs) if self.horizon > 0 else []
        self.edges = np.array([start, *(switch.time for switch in inner), times[-1]])
        self.shifts = [np.zeros(len(inputs)), *(switch.gradient for switch in inner), np.zeros(len(inputs))]
        # Column k holds up to edge k: the first before the start, and the last after the end.
        middles = (self.edges[:-1] + self.edges[1:]) / 2
        flags = switches.flags(np.array([start - self.instant, *middles, times[-1] + self.instant]), inputs)
        self.constants = np.vstack([np.repeat(inputs[:, None], flags.shape[1], axis=1), flags])
        self.history: History | None = None
        self._set_off: list[float] = []
        self._failed_marches = 0

    @property
    def occurrences(self) -> Sequence[Occurrence]:
        return self.history.occurrences if self.history else ()

    def run(self, state: Array) -> None:
        self.state = state
        self.path = np.repeat(state[:, None], len(self.times), axis=1)
        if self.events:
            levels = self.events.triggers_before_start(self.edges[0], self._own, self.constants[:, 0])
            self.history = History(self.events, levels)
        for first, last in self._legs():
            edge = first
            while edge < last:
                self._at_edge(edge)
                # States that begin empty rise with high powers of time, which only CVODES follows at first.
                self._stretch(edge)
                edge = self._march_on(edge + 1, last)
        self._at_edge(len(self.edges) - 1)

    @property
    def _own(self) -> Array:
        return self.state[: self.flow.size]

    def _legs(self) -> Iterator[tuple[int, int]]:
        """The first and last edge of each run of stretches between which nothing is known to be due."""
        touched = np.any(self.shifts, axis=1) & (len(self.state) > self.flow.size)
        if self.events:
            idle = np.zeros((self.flow.size, self.constants.shape[1]))
            levels = self.events.along(idle[0], idle, self.constants).levels
            touched |= np.diff(levels, axis=1).any(axis=0)
        touched[[0, -1]] = True
        return pairwise(np.flatnonzero(touched).tolist())

    def _at_edge(self, edge: int) -> None:
        before, after = self.constants[:, edge : edge + 2].T
        self._across(self.edges[edge], before, after, self.shifts[edge])

    def _across(self, time: float, before: Array, after: Array, shift: Array) -> None:
        """Where the time of a switch or event moves by `shift`, slopes gain f⁻·shift and lose f⁺·shift."""
        size = self.flow.size
        own = self._own
        slopes = self.state[size:].reshape(-1, size)
        moves = len(slopes) and shift.any()
        if moves:
            slopes = slopes + np.outer(shift, self.plain.ode(time, own, before).full())
        if self.history:
            own, slopes = self.history.settle(time, own, after, slopes, shift)
        if moves:
            slopes = slopes - np.outer(shift, self.plain.ode(time, own, after).full())
        self.state = np.concatenate([own, slopes.ravel()])
        self.path[:, self._from(time) : self._after(time)] = self.state[:, None]

    def _from(self, time: float) -> int:
        """The place of the first wanted time that is not before `time`, but for rounding."""
        return int(np.searchsorted(self.times, time - self.instant))

    def _after(self, time: float) -> int:
        return int(np.searchsorted(self.times, time + self.instant, side="right"))

    def _stretch(self, edge: int) -> None:
        begin, end = self.edges[edge : edge + 2]
        constants = self.constants[:, edge + 1]
        if self.history and self.flow.system.watched:
            begin = self._watch(self.history, begin, end, constants)
        self._advance(begin, end, constants)
        self._note_falls(edge + 1)

    def _note_falls(self, edge: int) -> None:
        """A trigger that has fallen may rise again; one that rounding has just raised is due at the edge."""
        if self.history and self.flow.system.watched:
            levels = self.history.events.triggers(self.edges[edge], self._own, self.constants[:, edge])
            self.history.levels = np.minimum(self.history.levels, levels)

    def _advance(self, begin: float, end: float, constants: Array) -> None:
        # CVODES cannot take a first step of a rounding error, so such a time keeps the state at `begin`.
        if end - begin > self.instant:
            wanted = slice(self._after(begin), self._from(end))
            stops = np.append(self.times[wanted], end)
            reached = self.flow.along(
                Stretch(begin, stops, self.state, constants, self.longest_step), self.effort
            )
            self.path[:, wanted] = reached[:, :-1]
            self.state = reached[:, -1]
        self.path[:, self._from(end) : self._after(end)] = self.state[:, None]

    def _watch(self, history: History, begin: float, end: float, constants: Array) -> float:
        """Goes on to the last event that the state sets off before `end`, and gives its time."""
        events = history.events
        watch = Watch(events, partial(self.plain.scan, constants, self.effort), constants, self.horizon)
        while end - begin > self.instant and (crossing := watch.first(begin, end, self._own)):
            self._advance(begin, crossing.time, constants)
            # The watch's own state is surely on the far side of the threshold.
            slopes = self.state[self.flow.size :].reshape(-1, self.flow.size)
            self.state = np.concatenate([crossing.state, slopes.ravel()])
            history.levels = crossing.levels
            shift = np.zeros(0)
            if len(slopes):
                shift = events.shift(crossing.time, crossing.state, slopes, constants)
            self._across(crossing.time, constants, constants, shift)
            self._refuse_endless(history, crossing.time)
            begin = crossing.time
        return begin

    def _refuse_endless(self, history: History, time: float) -> None:
        self._set_off.append(time)
        count = len(self._set_off)
        is_burst = count > BURST and time - self._set_off[-BURST] < BURST_SPAN * self.horizon
        if is_burst or count > MOST_OCCURRENCES:
            recent = [occurrence.event for occurrence in history.occurrences[-BURST:]]
            raise history.events.endless(np.isin(history.events.names, recent), time)

    def _march_on(self, edge: int, last: int) -> int:
        """Marches from `edge` towards `last`, as far as it can, and gives the edge that it has reached."""
        while edge < last and self._may_march:
            ahead = min(edge + SCOUTED, last) if self.flow.system.watched else last
            quiet = self._quiet_until(edge, ahead)
            if quiet == edge or not self._march(edge, quiet):
                return edge
            self._note_falls(quiet)
            if quiet < ahead:
                return quiet
            edge = quiet
        return edge

    @property
    def _may_march(self) -> bool:
        return len(self.edges) - 1 > WORTH_MARCHING and self._failed_marches < MOST_FAILED_MARCHES

    def _quiet_until(self, first: int, last: int) -> int:
        """The edge, from `first` to `last`, up to which the state surely sets off no event."""
        if not (self.history and self.flow.system.watched):
            return last
        steps = self._steps(self.plain, scouting_times(self.edges[first : last + 1], self.horizon), self._own)
        if steps is None:
            return first
        following = self._edges_after(steps.times)
        suspects = suspect_steps(self.history, steps, self.constants[:, following])
        return int(following[np.argmax(suspects)]) - 1 if suspects.any() else last

    def _edges_after(self, stops: Array) -> Indices:
        """For each span between two `stops`, the edge that ends its stretch."""
        return np.searchsorted(self.edges, stops[:-1], side="right")

    def _steps(self, flow: Flow, stops: Array, state: Array) -> Steps | None:
        steps = flow.march(stops, self.constants[:, self._edges_after(stops)], state, self.effort)
        self._failed_marches += steps is None
        return steps

    def _march(self, first: int, last: int) -> bool:
        """Whether it got from one edge to the other."""
        edges = self.edges[first : last + 1]
        wanted = slice(self._after(edges[0]), self._after(edges[-1]))
        times = np.minimum(self.times[wanted], edges[-1])
        stops = np.union1d(edges, times)
        if self.longest_step:
            stops = np.union1d(stops, np.arange(edges[0], edges[-1], self.longest_step))
        steps = self._steps(self.flow, stops, self.state)
        if steps is None:
            return False
        self.path[:, wanted] = steps.states[:, np.searchsorted(steps.times, times)]
        self.state = steps.states[:, -1]
        return True
