"""Runs the compiled kernel over chunks of samples, in threads, and hands stiff samples to CVODES."""

import math
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from epiframe.arrays import Array, Indices
from epiframe.errors import NoSolutionError
from epiframe.expressions import NUMPY, TIME, Expr, lower, lower_all
from epiframe.model.series import has_spline
from epiframe.parallel import core_count
from epiframe.simulation.accuracy import LONGEST_STEP
from epiframe.simulation.batch.kernel import SETTINGS, Scheme, kernel
from epiframe.simulation.batch.lanes import WIDTH
from epiframe.simulation.batch.stops import Stops, in_whole_vectors, just_after, padded
from epiframe.simulation.batch.tableaux import CLASSICAL, DORMAND_PRINCE, SIXTH_ORDER
from epiframe.simulation.integrator import Integrator
from epiframe.simulation.switches import instant
from epiframe.simulation.system import System

# A chunk's states fill about this many numbers, which keeps it in the processor's cache.
CHUNK_NUMBERS = 100_000
SMALLEST_CHUNK = 8 * WIDTH
# Beyond this, the time for fresh memory outweighs that for more calls.
LARGEST_CHUNK_NUMBERS = 1_000_000
# With less work than this many such chunks, starting threads costs more than they save.
WORTH_THREADS = 8
# At least, so that a thread which is held up leaves some of its share to the others.
CHUNKS_A_THREAD = 2
# Beyond this many steps, an implicit method is faster.
STIFF_STEPS = 20_000
# Such a method begins anew at each switch, so this many switches double the steps that it is worth taking.
SWITCHES_A_RUN = 50
# Errors add up along a run, so each step is held to less than the tolerance asked for.
LOCAL_SHARE = 0.2
# CVODES's errors add up faster still. It cannot go below the floor.
STIFF_SHARE = 1e-3
STIFF_FLOOR = 1e-12
# Switches are looked for at this many points in each of the longest steps.
SCANS_A_STEP = 10


@dataclass(frozen=True)
class BatchIntegrator:
    """Integrates a system without controls for many values of its inputs.

    Attributes:
        rtol: The relative tolerance of the steps' error control.
        steps: If given, classical Runge-Kutta is used instead, with at least this many over the horizon.
        floor: Below this share of the smallest initial value, errors count absolutely, in a state that has
            never been above it.
        give_up_after: A sample that needs more steps, besides those for its switches, is NaN, and is not
            handed to CVODES.
        longest_step: A share of the horizon, where a longer step might pass over a pulse in the rates, or
            over a short excursion that sets off an event.
        slopes: Whether the system is a `tangent_system`.
    """

    system: System
    rtol: float = 1e-6
    steps: int | None = None
    floor: float = 1e-9
    give_up_after: int | None = None
    longest_step: float = LONGEST_STEP
    slopes: bool = False

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _jumps(self) -> bool:
        return self.slopes and self.system.switches_move

    @cached_property
    def _kernel(self) -> Callable[[Scheme], Callable[..., None]]:
        # Finding a system's code means hashing all its formulas, and a fit asks thousands of times.
        return cache(partial(kernel, self.system))

    @cached_property
    def _has_spline(self) -> bool:
        return has_spline(self.system.definitions)

    def _scheme(self, times: int, switches: int, is_shared: bool) -> Scheme:
        if self.steps is not None:
            tableau = CLASSICAL
        elif self._has_spline and 2 * switches >= times:
            # A spline through noisy values bends so much that order 5 takes two steps from knot to knot.
            # Where the wanted times are much closer than the knots, they keep the steps short anyway.
            tableau = SIXTH_ORDER
        else:
            tableau = DORMAND_PRINCE
        # Without a table to look up, one kernel serves for shared stops and for others.
        abreast = is_shared and any(self.system.levels.values())
        return Scheme(tableau, self.slopes, self._jumps, abreast)

    @cached_property
    def _stiff(self) -> Integrator:
        return Integrator(self.system, rtol=max(self.rtol * STIFF_SHARE, STIFF_FLOOR), diagnosing=False)

    @cached_property
    def _initial_needs(self) -> dict[str, Expr]:
        return self.system.definitions_for(self.system.initial.values())

    @cached_property
    def _step_share(self) -> float:
        if self.steps:
            return 1 / self.steps
        return self.longest_step if self.system.drifts or self.system.watched else 1.0

    @property
    def scan_points(self) -> int:
        return round(SCANS_A_STEP / self.longest_step) + 1

    def states(self, start: float, times: Array, inputs: Array, out: Array | None = None) -> Array:
        """States [time, state, sample] for `inputs[input, sample]`, at ascending `times`.

        These are [time] or [time, sample]. A sample that cannot be integrated is NaN throughout. `out` may
        be a view in any memory order.
        """
        wanted = times.reshape(len(times), -1)
        times = just_after(self.system, start, wanted)
        switches = self.switch_times(start, float(times.max()), inputs)
        initial = self.endemic_states(start, inputs) if self.system.endemic else None
        out, failed = self.explicit(start, times, inputs, switches, out=out, initial=initial)
        if self.steps is None and self.give_up_after is None:
            for sample in failed:
                own = wanted[:, min(sample, wanted.shape[1] - 1)]
                with suppress(NoSolutionError):
                    out[..., sample] = self._stiff.states(start, own, inputs[:, sample]).T
        return out

    def switch_times(self, start: float, end: float, inputs: Array) -> Array:
        """[row, sample], or [row, 1] if all samples share them. NaN where a sample has fewer."""
        if not self.system.crossings:
            return np.zeros((0, 1))
        return self._stiff.switches.located(start, end, inputs, self.scan_points)[0]

    def endemic_states(self, start: float, inputs: Array) -> Array:
        """[state, sample]"""
        flags = self._stiff.switches.flags(np.full(inputs.shape[1], start), inputs)
        return self._stiff.endemic.states(start, self.declared_initial(inputs), inputs, flags)

    def values(self, start: float, times: Array, inputs: Array) -> dict[str, Array]:
        """States and outputs [time, sample] by name."""
        states = self.states(start, times, inputs)
        found = dict(zip(self.system.states, states.transpose(1, 0, 2), strict=True))
        given = {TIME: times.reshape(len(times), -1), **dict(zip(self.system.inputs, inputs, strict=True))}
        values = self.system.evaluated(self.system.outputs, found | given)
        return found | {name: values[name] + 0 * states[:, 0] for name in self.system.outputs}

    def explicit(
        self,
        start: float,
        times: Array,
        inputs: Array,
        switches: Array,
        shifts: Array | None = None,
        out: Array | None = None,
        initial: Array | None = None,
    ) -> tuple[Array, Indices]:
        """The states by the kernel alone, and the samples at which it failed.

        `times`, `switches` and their `shifts` are [row, sample], or [row, 1] if all samples share them.
        `initial` [state, sample] takes the place of the system's initial values.
        """
        count = inputs.shape[1]
        states = np.empty((len(times), len(self.system.rates), count)) if out is None else out
        moves = np.zeros((len(switches), 1)) if shifts is None else shifts
        is_shared = times.shape[1] == switches.shape[1] == moves.shape[1] == 1
        shared = Stops(start, times, switches, moves) if is_shared else None
        run = self._kernel(self._scheme(len(times), len(switches), is_shared))
        size, threads = self._chunk_size(count, len(times), len(switches), is_shared)

        def chunk(first: int) -> Indices:
            part = slice(first, first + size)
            own = [rows[:, part] if rows.shape[1] > 1 else rows for rows in (times, switches, moves)]
            stops = shared or Stops(start, *own)
            first_states = self.declared_initial(inputs[:, part]) if initial is None else initial[:, part]
            found = stops.out_of_rows(self._chunk(run, stops, inputs[:, part], first_states))
            states[..., part] = found
            return first + np.flatnonzero(~np.isfinite(found[-1]).all(axis=0))

        firsts = range(0, count, size)
        if threads > 1:
            with ThreadPoolExecutor(threads) as pool:
                failures = list(pool.map(chunk, firsts))
        else:
            failures = list(map(chunk, firsts))
        failed = np.concatenate([np.zeros(0, int), *failures])
        states[..., failed] = np.nan
        return states, failed

    def _chunk_size(self, count: int, times: int, switches: int, is_shared: bool) -> tuple[int, int]:
        """How many of `count` samples go into one call, and how many threads make the calls."""
        states = len(self.system.rates)
        visited = (times + switches) * states
        # Switches that all samples share take time, but no memory.
        kept = times * states if is_shared else visited
        size = _filling_cache(kept)
        if count <= WORTH_THREADS * _filling_cache(visited) or core_count() == 1:
            return size, 1
        share = in_whole_vectors(math.ceil(count / (CHUNKS_A_THREAD * core_count())))
        return min(size, share), core_count()

    def _chunk(self, run: Callable[..., None], stops: Stops, inputs: Array, initial: Array) -> Array:
        """The states [row, state, sample], in the rows that `stops` names."""
        count = inputs.shape[1]
        width = in_whole_vectors(count)
        inputs = padded(inputs, count, width)
        initial = padded(initial, count, width)
        stretches = len(stops.times) - 1
        times = np.vstack([stops.times, stops.shifts]) if self._jumps else stops.times
        times = padded(times, count, width) if times.shape[1] > 1 else np.repeat(times, WIDTH, axis=1)
        start, end = padded(stops.times[[0, -1]], count, width)
        settings = self._settings(initial, start, end, stops)
        states = np.empty((stops.rows.max() + 1, len(initial), width))
        arrays = (times, inputs, initial, settings, stops.rows, states)
        run(width, times.shape[1], stretches, *(array.ctypes.data for array in arrays))
        return states[..., :count]

    def declared_initial(self, inputs: Array) -> Array:
        """The system's initial values [state, sample]."""
        scope = lower_all(self._initial_needs, NUMPY, dict(zip(self.system.inputs, inputs, strict=True)))
        initial = np.empty((len(self.system.rates), inputs.shape[1]))
        with np.errstate(all="ignore"):
            for row, expr in enumerate(self.system.initial.values()):
                initial[row] = lower(expr, NUMPY, scope)
        return initial

    def _settings(self, initial: Array, start: Array, end: Array, stops: Stops) -> Array:
        sizes = np.abs(initial[: len(initial) // 2] if self.slopes else initial)
        smallest = np.where(sizes > 0, sizes, np.inf).min(axis=0)
        rtol = LOCAL_SHARE * self.rtol
        patience = (self.give_up_after or STIFF_STEPS) * (1 + stops.switch_count / SWITCHES_A_RUN)
        by_name: dict[str, Any] = {
            "rtol": rtol,
            "atol": self.floor * rtol * np.where(np.isfinite(smallest), smallest, 1.0),
            "longest_step": (end - start) * self._step_share,
            "most_steps": patience + 1 / self._step_share + len(stops.times),
            "instant": instant(start, end),
        }
        settings = np.empty((len(SETTINGS), initial.shape[1]))
        for row, name in enumerate(SETTINGS):
            settings[row] = by_name[name]
        return settings


def _filling_cache(numbers: int) -> int:
    """The samples in a chunk, in whole vectors, if each has this many `numbers`."""
    smallest = SMALLEST_CHUNK if numbers * SMALLEST_CHUNK < LARGEST_CHUNK_NUMBERS else WIDTH
    return max(CHUNK_NUMBERS // numbers // WIDTH * WIDTH, smallest)
