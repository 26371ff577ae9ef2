"""The accurate integrator: CVODES, restarted at every switch in time and at every event."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from epiframe.arrays import Array
from epiframe.errors import EventError, NoSolutionError
from epiframe.expressions import TIME
from epiframe.simulation import accuracy
from epiframe.simulation.accuracy import Method, smallest_size
from epiframe.simulation.endemic import Endemic
from epiframe.simulation.events import Events, Occurrence
from epiframe.simulation.flow import Effort, Flow
from epiframe.simulation.passage import Passage
from epiframe.simulation.switches import Switches, instant
from epiframe.simulation.symbolic import Symbolic
from epiframe.simulation.system import System
from epiframe.simulation.troughs import Run, Troughs, faded_states, watch_times


@dataclass(frozen=True)
class Integrator:
    """Integrates a system without controls, through troughs too.

    With `searching`, as inside an optimiser, only the quick methods are tried.
    Without `diagnosing`, a failure is not explained.
    """

    system: System
    rtol: float = accuracy.ACCURATE
    searching: bool = False
    diagnosing: bool = True

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), (self.system, self.rtol, self.searching, self.diagnosing)

    @cached_property
    def symbolic(self) -> Symbolic:
        return Symbolic(self.system)

    @cached_property
    def switches(self) -> Switches:
        return Switches(self.symbolic)

    @cached_property
    def events(self) -> Events | None:
        return Events(self.symbolic) if self.system.jumps else None

    @cached_property
    def endemic(self) -> Endemic:
        return Endemic(self.symbolic)

    def states(self, start: float, times: Array, inputs: Array | None = None) -> Array:
        """The states (rows) at ascending `times` (columns)."""
        return self.run(start, times, inputs)[0]

    def run(
        self, start: float, times: Array, inputs: Array | None = None
    ) -> tuple[Array, Sequence[Occurrence]]:
        """The states [state, time], and the events up to the last of the times."""
        return self._run(self._plain, start, times, self._inputs(inputs))

    def event_times(self, names: Iterable[str], start: float, end: float) -> dict[str, Array]:
        """When each of the events `names` happens."""
        happened = self.run(start, np.array([end]))[1] if self.events else ()
        return {name: np.array([one.time for one in happened if one.event == name]) for name in names}

    def just_before(self, start: float, time: float) -> Array:
        """The state at `time`, before any event that is due then."""
        if time == start:
            return self.initial(start)[0]
        early = 2 * instant(start, time) if self.events else 0.0
        return self.states(start, np.array([time - early]))[:, 0]

    def initial(self, start: float, inputs: Array | None = None) -> tuple[Array, Array]:
        """The state before any event at `start`, and its derivatives [state, input]."""
        inputs = self._inputs(inputs)
        state, slopes = (part.full() for part in self._initial(inputs))
        state = state.ravel()
        if not np.isfinite(state).all():
            raise NoSolutionError("an initial value is not a finite number; check the parameters behind it")
        if not self.system.endemic:
            return state, slopes
        flags = self.switches.flags(np.array([start]), inputs)
        state = self.endemic.state(start, state, inputs, flags[:, 0])
        if len(inputs):
            as_batch = (state[:, None], slopes[..., None], inputs[:, None])
            slopes = self.endemic.slopes(start, *as_batch, flags)[..., 0]
        return state, slopes

    def sensitivities(self, start: float, times: Array, inputs: Array) -> tuple[Array, Array]:
        """The states [state, time] and their exact derivatives [input, state, time]."""
        path, _ = self._run(self._extended, start, times, self._inputs(inputs))
        blocks = path.reshape(-1, len(self.system.rates), len(times))
        return blocks[0], blocks[1:]

    def values(self, start: float, times: Array, inputs: Array | None = None) -> dict[str, Array]:
        """The states and outputs by name."""
        known = dict(zip(self.system.states, self.states(start, times, inputs), strict=True))
        known |= {TIME: times, **dict(zip(self.system.inputs, self._inputs(inputs), strict=True))}
        values = self.system.evaluated(self.system.outputs, known)
        return {
            name: values[name] + np.zeros(len(times)) for name in (*self.system.states, *self.system.outputs)
        }

    def _inputs(self, inputs: Array | None) -> Array:
        return np.array(list(self.system.inputs.values()) if inputs is None else inputs, dtype=float)

    def _run(
        self, flow: Flow, start: float, times: Array, inputs: Array
    ) -> tuple[Array, Sequence[Occurrence]]:
        watched = np.union1d(times, watch_times(start, times[-1]))
        own, slopes = self.initial(start, inputs)
        state = own if flow is self._plain else np.concatenate([own, slopes.T.ravel()])

        done = self._shallow_run(flow, state, watched, inputs) or self._deep_run(flow, state, watched, inputs)
        return done.path[:, np.searchsorted(watched, times)], done.occurrences

    def _passage(
        self,
        flow: Flow,
        state: Array,
        times: Array,
        inputs: Array,
        methods: Sequence[Method],
        diagnose: bool = False,
    ) -> Passage:
        """The run from `state` at the first of `times`."""
        effort = Effort(methods, smallest_size(state[: flow.size]), diagnose)
        passage = Passage(flow, self._plain, self.switches, self.events, effort, times, inputs)
        passage.run(state)
        return passage

    def _deep_run(self, flow: Flow, state: Array, times: Array, inputs: Array) -> Passage:
        own = state[: flow.size]

        def run_again(system: System) -> Array:
            other = Integrator(system, self.rtol)
            return other._passage(other._plain, own, times, inputs, accuracy.ONLY_DEEP_METHODS).path

        methods = accuracy.QUICK_DEEP_METHODS if self.searching else accuracy.DEEP_METHODS
        diagnose = self.diagnosing and not self.searching
        try:
            done = self._passage(flow, state, times, inputs, methods, diagnose)
        except NoSolutionError:
            if diagnose:
                self._troughs.refuse_if_cause(times, own, run_again)
            raise
        floor = max(done.effort.floors, default=accuracy.DEEP)
        unknown = self._troughs.unknown(self._judged(times, done.path, inputs), floor, run_again)
        done.path[: flow.size][unknown] = 0.0
        return done

    def _shallow_run(self, flow: Flow, state: Array, times: Array, inputs: Array) -> Passage | None:
        """The run at an ordinary absolute tolerance; None where it takes a deep one."""
        methods = accuracy.quick_methods() if self.searching else accuracy.CAREFUL_METHODS
        try:
            done = self._passage(flow, state, times, inputs, methods)
        except EventError:
            raise
        except NoSolutionError:
            # What is left of a lost trough may be negative, and then grows without bound.
            return None
        floor = methods[0].floor
        if not faded_states(self.system, done.path[: flow.size], floor).any():
            return done
        # A result shows its fading tails, perhaps on a log axis; a search needs only those that come back.
        if self.searching and not self._troughs.lost(self._judged(done.times, done.path, inputs), floor):
            return done
        return None

    def _judged(self, times: Array, path: Array, inputs: Array) -> Run:
        no_controls = np.zeros((0, len(times)))
        states = path[: len(self.system.rates)]
        return Run(times, states, no_controls, inputs, self.switches.flags(times, inputs))

    @cached_property
    def _troughs(self) -> Troughs:
        return Troughs(self.symbolic)

    @cached_property
    def _initial(self) -> casadi.Function:
        symbolic = self.symbolic
        slopes = casadi.jacobian(symbolic.initial, symbolic.p)
        return casadi.Function("initial", [symbolic.p], [symbolic.initial, slopes])

    @cached_property
    def _plain(self) -> Flow:
        return Flow(self.symbolic, self.rtol, self.symbolic.x, self.symbolic.rates)

    @cached_property
    def _extended(self) -> Flow:
        """The variational equations, s' = (∂f/∂x)·s + ∂f/∂p, beside the states."""
        symbolic = self.symbolic
        slopes = casadi.SX.sym("s", symbolic.x.numel(), symbolic.p.numel())
        through_states = casadi.jtimes(symbolic.rates, symbolic.x, slopes)
        slope_rates = through_states + casadi.jacobian(symbolic.rates, symbolic.p)

        def stacked(first: casadi.SX, second: casadi.SX) -> casadi.SX:
            return casadi.densify(casadi.vertcat(first, casadi.vec(second)))

        return Flow(symbolic, self.rtol, stacked(symbolic.x, slopes), stacked(symbolic.rates, slope_rates))
