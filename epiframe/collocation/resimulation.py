"""The independent check: CVODES runs a policy through the real equations."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property, lru_cache
from itertools import compress
from math import comb

import casadi
import numpy as np

from epiframe.arrays import Array
from epiframe.collocation.optimality import MinimumPrinciple
from epiframe.collocation.piecewise import Piecewise, times_in
from epiframe.collocation.problem import Constraint, DynamicProblem
from epiframe.errors import NoSolutionError
from epiframe.expressions.to_casadi import column
from epiframe.simulation.accuracy import (
    DEEP_METHODS,
    LONGEST_STEP,
    ONLY_DEEP_METHODS,
    Method,
    quick_methods,
    smallest_size,
)
from epiframe.simulation.events import Occurrence
from epiframe.simulation.quiet import quietly
from epiframe.simulation.symbolic import at_points
from epiframe.simulation.system import System
from epiframe.simulation.troughs import Run, Troughs, sunk_level, sunk_states

# The absolute tolerance, as a share of the relative one times the smallest initial value.
FLOOR_SHARE = 1e-4
# A compartment this far below zero after an event, as a share of the largest state, is no solver's error.
CLEAR_OVERDRAFT = 1e-5


@dataclass(frozen=True)
class Trajectory:
    """Arrays [..., interval, sample] along a policy, sampled evenly in each interval, ends included.

    `inputs` has each peak at its true value. `excess` is that of each path constraint, relative to its size.
    It is `deep` if it has a trough that the usual absolute tolerance would lose. `occurrences` are the
    events, if some had to be watched for.
    """

    times: Array
    states: Array
    controls: Array
    flags: Array
    inputs: Array
    excess: Array
    objective: float
    final_excess: Array
    deep: bool = False
    occurrences: Sequence[Occurrence] = ()

    @cached_property
    def worst(self) -> tuple[Array, Array]:
        """The highest excess [constraint, interval], also between the samples, and its time."""
        return summits(self.times, self.excess)

    @property
    def violations(self) -> Array:
        """One for each path and each final constraint."""
        return np.maximum(np.concatenate([self.worst[0].max(axis=1), self.final_excess]), 0.0)

    @property
    def violation(self) -> float:
        return float(self.violations.max(initial=0.0))


def summits(times: Array, values: Array) -> tuple[Array, Array]:
    """The maximum over the last axis and its time, on a parabola through the highest three samples."""
    last = values.shape[-1] - 1
    top = values.argmax(axis=-1)
    middle = np.clip(top, 1, last - 1)
    before, at, after = (
        np.take_along_axis(values, (middle + side)[..., None], -1)[..., 0] for side in (-1, 0, 1)
    )
    slope = (after - before) / 2
    bend = before - 2 * at + after
    with np.errstate(all="ignore"):
        shift = np.where(bend < 0, np.clip(-slope / bend, -1, 1), top - middle)
    height = np.maximum(at + slope * shift + bend * shift**2 / 2, values.max(axis=-1))
    return height, times[:, 0] + (times[:, -1] - times[:, 0]) * (middle + shift) / last


class NotIntegrable(NoSolutionError):
    """No integrator gets through the horizon under one policy, which says little about the model."""


class Resimulation:
    def __init__(self, problem: DynamicProblem) -> None:
        self.problem = problem
        symbolic = problem.symbolic
        self._rates = symbolic.function(symbolic.rates)
        self._path = symbolic.function(symbolic(item.excess for item in problem.path))
        self._at_end = symbolic([problem.objective, *(item.excess for item in problem.final)])
        self._final = symbolic.function(self._at_end)
        self._step = lru_cache(maxsize=16)(self._make_step)
        self._troughs = Troughs(symbolic)
        self._drifts = problem.system.drifts

    @cached_property
    def principle(self) -> MinimumPrinciple:
        return MinimumPrinciple(self.problem)

    def run(self, policy: Piecewise, inputs: Array, samples: int, rtol: float) -> Trajectory:
        states, deep = self._from_the_start(policy, inputs, samples, rtol)
        return replace(self.along(policy, inputs, states), deep=deep)

    def states(self, policy: Piecewise, inputs: Array, samples: int, rtol: float) -> Array:
        """States [state, interval, sample], from the initial state."""
        return self._from_the_start(policy, inputs, samples, rtol)[0]

    def restarted(self, policy: Piecewise, inputs: Array, starts: Array, rtol: float, deep: bool) -> Array:
        """The states [state, interval] at the end of each interval, from its own of `starts`."""
        return self.from_starts(policy, inputs, starts, 2, rtol, deep)[..., -1]

    def from_starts(
        self, policy: Piecewise, inputs: Array, starts: Array, samples: int, rtol: float, deep: bool
    ) -> Array:
        """States [state, interval, sample], where each interval begins at its own of `starts`."""
        methods = DEEP_METHODS if deep else _usual_methods(rtol)
        return self._integrated(policy, inputs, samples, rtol, starts, methods)[0]

    def _from_the_start(
        self, policy: Piecewise, inputs: Array, samples: int, rtol: float
    ) -> tuple[Array, bool]:
        """The states, and whether it took the deep tolerance to get them."""
        # What is left of a lost trough may be negative, and then grows without bound.
        with suppress(NotIntegrable):
            states, method = self._integrated(policy, inputs, samples, rtol, None, _usual_methods(rtol))
            run = self._judged(policy, inputs, states)
            if not self._troughs.lost(run, method.floor) and not self._tail_is_read(run, method.floor):
                return states, False

        def run_again(system: System) -> Array:
            other = Resimulation(replace(self.problem, system=system))
            again, _ = other._integrated(policy, inputs, samples, rtol, None, ONLY_DEEP_METHODS)
            return again.reshape(len(again), -1)

        states, method = self._integrated(policy, inputs, samples, rtol, None, DEEP_METHODS)
        unknown = self._troughs.unknown(self._judged(policy, inputs, states), method.floor, run_again)
        return np.where(unknown.reshape(states.shape), 0.0, states), True

    def _tail_is_read(self, run: Run, floor: float) -> bool:
        """Whether a state that has sunk by the end decides the objective or a target, as in log(final(I))."""
        sunk = sunk_states(run.states, floor)[:, -1]
        if not sunk.any():
            return False
        end = np.repeat(run.states[:, -1:], 2, axis=1)
        end[sunk, 1] += sunk_level(run.states[:, 0], floor)
        (values,) = at_points(
            self._final, run.times[[-1, -1]], end, run.controls[:, -1], run.inputs, run.flags[:, -1]
        )
        sizes = [abs(values[0, 0]), *(item.size for item in self.problem.final)]
        return not (np.abs(values[:, 1] - values[:, 0]) <= sizes).all()

    def _judged(self, policy: Piecewise, inputs: Array, states: Array) -> Run:
        fractions = np.linspace(0, 1, states.shape[-1])
        times = times_in(policy.edges, fractions).ravel()
        controls = policy.sample(fractions).reshape(-1, len(times))
        flags = np.repeat(self._flags(policy.edges, inputs), len(fractions), axis=1)
        return Run(times, states.reshape(-1, len(times)), controls, inputs, flags)

    def _make_step(
        self, count: int, samples: int, method: Method, rtol: float, size: float, longest: float | None
    ) -> casadi.Function:
        """(state, constants) -> (state at the end, states at the samples), for an interval mapped to [0, 1].

        The constants are its start and length, the inputs, the flags, and `count` coefficients a control.
        """
        symbolic = self.problem.symbolic
        fraction, start, length = (casadi.SX.sym(name) for name in ("fraction", "start", "length"))
        coefficients = casadi.SX.sym("coefficients", count, symbolic.u.numel())
        basis = column(
            comb(count - 1, k) * fraction**k * (1 - fraction) ** (count - 1 - k) for k in range(count)
        )
        time = start + length * fraction
        rates = self._rates(time, symbolic.x, coefficients.T @ basis, symbolic.p, symbolic.flags)
        constants = casadi.vertcat(start, length, symbolic.p, symbolic.flags, casadi.vec(coefficients))
        ode = {"t": fraction, "x": symbolic.x, "p": constants, "ode": length * rates}
        stops = np.linspace(0, 1, samples)[1:].tolist()
        flow = casadi.integrator("flow", "cvodes", ode, 0.0, stops, method.options(rtol, size, longest))

        state = casadi.MX.sym("x", symbolic.x.numel())
        given = casadi.MX.sym("p", constants.numel())
        path = flow(x0=state, p=given)["xf"]
        return casadi.Function("step", [state, given], [path[:, -1], path])

    def _integrated(
        self,
        policy: Piecewise,
        inputs: Array,
        samples: int,
        rtol: float,
        starts: Array | None,
        methods: Sequence[Method],
    ) -> tuple[Array, Method]:
        """The states by the first of `methods` that gets through, and that method."""
        edges = policy.edges
        _, intervals, count = policy.coefficients.shape
        initial = self.problem.initial_state(inputs)[:, None]
        constants = np.vstack(
            [
                edges[:-1],
                np.diff(edges),
                np.repeat(inputs[:, None], intervals, axis=1),
                self._flags(edges, inputs),
                policy.coefficients.transpose(0, 2, 1).reshape(-1, intervals),
            ]
        )
        for method in methods:
            step = self._step(count, samples, method, rtol, smallest_size(initial), self._longest_step(edges))
            try:
                with quietly():
                    if starts is None and self.problem.events:
                        ends, path = self._across_events(step, edges, inputs, constants)
                    elif starts is None:
                        ends, path = step.mapaccum("all", intervals, 1, {"base": -1})(initial, constants)
                    else:
                        ends, path = step.map(intervals)(starts, constants)
            except NotIntegrable:
                raise
            except RuntimeError:
                continue
            first = starts
            if first is None:
                first = self.problem.events.states_after(
                    edges, np.hstack([initial, ends.full()[:, :-1]]), inputs
                )
            later = path.full().reshape(len(first), intervals, -1)
            states = np.concatenate([first[..., None], later], axis=2)
            if np.isfinite(states).all():
                return states, method
        raise NotIntegrable("the model cannot be integrated under these controls")

    def _across_events(
        self, step: casadi.Function, edges: Array, inputs: Array, constants: Array
    ) -> tuple[casadi.DM, casadi.DM]:
        """The steps one after another, each from the state after any event at its start."""
        events = self.problem.events
        flags, earlier = events.flags(edges, inputs)
        state = self.problem.initial_state(inputs)
        ends = []
        paths = []
        overdraft = ""
        for k, time in enumerate(edges[:-1]):
            after = events.function(time, state, 0, inputs, flags[:, k], earlier[:, k])
            overdraft = overdraft or self._overdraft(time, casadi.DM(state), after)
            try:
                state, path = step(after, constants[:, k])
            except RuntimeError:
                if overdraft:
                    # The equations blow up from there, and each further method would take long to say so.
                    raise NotIntegrable(overdraft) from None
                raise
            ends.append(state)
            paths.append(path)
        return casadi.horzcat(*ends), casadi.horzcat(*paths)

    def _overdraft(self, time: float, before: casadi.DM, after: casadi.DM) -> str:
        """Says so if an event has taken clearly more from a compartment than it held."""
        system = self.problem.system
        held = before.full().ravel()
        overdrawn = (held >= 0) & (after.full().ravel() < -CLEAR_OVERDRAFT * held.max())
        for name in compress(system.states, overdrawn):
            if name in system.unsigned:
                return f"an event takes {name} below zero at t = {time:g}"
        return ""

    def _longest_step(self, edges: Array) -> float | None:
        """As a fraction of an interval, and a power of two so that similar meshes share an integrator."""
        if not self._drifts:
            return None
        longest = LONGEST_STEP * (edges[-1] - edges[0]) / np.diff(edges).max()
        return float(2.0 ** np.floor(np.log2(longest)))

    def _flags(self, edges: Array, inputs: Array) -> Array:
        return self.problem.switches.flags((edges[:-1] + edges[1:]) / 2, inputs)

    def along(self, policy: Piecewise, inputs: Array, states: Array, true_peaks: bool = True) -> Trajectory:
        """The objective and the constraints, given the states at even samples."""
        problem = self.problem
        fractions = np.linspace(0, 1, states.shape[-1])
        times = times_in(policy.edges, fractions)
        controls = policy.sample(fractions)
        flags = self._flags(policy.edges, inputs)[..., None]
        inputs = inputs.copy()
        (excess,) = at_points(self._path, times, states, controls, inputs, flags)
        if true_peaks:
            for name, row in problem.peaks.items():
                shortfall = summits(times, excess[row])[0].max()
                inputs[problem.position(name)] += shortfall
                excess[row] -= shortfall

        at_end = self._final(times[-1, -1], states[:, -1, -1], controls[:, -1, -1], inputs, flags[:, -1, 0])
        objective, *final = at_end.full()[:, 0]
        for row, constraint in enumerate(problem.path):
            excess[row] = _relative(constraint, excess[row])
            if constraint.at is not None:
                excess[row] = _only_at(constraint.at, times, excess[row])
        final_excess = np.array(list(map(_relative, problem.final, final)))
        return Trajectory(times, states, controls, flags, inputs, excess, float(objective), final_excess)


def _usual_methods(rtol: float) -> list[Method]:
    floor = FLOOR_SHARE * rtol
    # The last is for a rate whose rounding errors no step can bring below the floor.
    return [*quick_methods(floor), Method(floor), Method(rtol)]


def _relative(constraint: Constraint, excess: Array) -> Array:
    return (np.abs(excess) if constraint.equality else excess) / constraint.size


def _only_at(time: float, times: Array, excess: Array) -> Array:
    """The excess at the edge nearest to `time`, throughout the interval there; elsewhere the most slack."""
    edge = int(np.searchsorted(times.mean(axis=1), time))
    at_end = edge == len(times)
    kept = np.full_like(excess, -1.0)
    kept[edge - at_end] = excess[-1, -1] if at_end else excess[edge, 0]
    return kept
