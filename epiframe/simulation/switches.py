"""Finds the times at which a system's conditions switch or its rates have a kink."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache

import casadi
import numpy as np

from epiframe.arrays import Array, Indices, Mask
from epiframe.errors import InputError
from epiframe.expressions import NUMPY, TIME, Name, lower_all, needed
from epiframe.simulation.symbolic import Symbolic, at_points

# A crossing that is not linear in time is looked for between this many points.
SCAN_POINTS = 20_001
# Samples are scanned together until their grids hold this many numbers.
SCAN_NUMBERS = 500_000
# Enough to take a bracket down to the last bit.
BISECTIONS = 55
MOST_SWITCHES = 100_000
# Times closer than this share of the horizon are one time.
COINCIDENT = 1e-12
# So are those within a few rounding errors, which is more for some weeks of the year 2020.
ROUNDING = 1e-15
# So many instants from a switch, a time is surely on its own side of it.
BESIDE = 100


def instant(start: Array | float, end: Array | float) -> Array:
    """The span within which two times of a run are one."""
    horizon = np.where(end > start, end - start, 1.0)
    return np.maximum(COINCIDENT * horizon, ROUNDING * np.maximum(np.abs(start), np.abs(end)))


@dataclass(frozen=True)
class Switch:
    """`gradient` is how `time` moves with the system's inputs."""

    time: float
    gradient: Array
    crossing: int


class Switches:
    """The zeros of a system's `crossings`. For each, `linear` in time or not, and whether it `moves`."""

    def __init__(self, symbolic: Symbolic) -> None:
        self.system = system = symbolic.system
        self._needs = [system.definitions_for([Name(name)]) for name in system.crossings]
        self._flag_needs = system.definitions_for(map(Name, system.flags))
        self.moves = [
            not needed([Name(name)], system.definitions).isdisjoint(system.inputs)
            for name in system.crossings
        ]
        # A fit asks for the same horizon thousands of times, and most kinks are where no unknown moves them.
        self._fixed = lru_cache(maxsize=16)(self._fixed_zeros)
        self._symbolic = symbolic

    @cached_property
    def linear(self) -> list[bool]:
        definitions = self.system.definitions
        # The knots of a series are levels of plain time, which needs no differentiating.
        if all(definitions[name] == Name(TIME) for name in self.system.crossings):
            return [True] * len(self.system.crossings)
        return [
            needs.keys().isdisjoint(self.system.flags) and not casadi.depends_on(slope, self._symbolic.t)
            for slope, needs in zip(self._by_time.elements(), self._needs, strict=True)
        ]

    @cached_property
    def _gaps(self) -> casadi.SX:
        return self._symbolic.live(self.system.crossings)

    @cached_property
    def _by_time(self) -> casadi.SX:
        return casadi.densify(casadi.jacobian(self._gaps, self._symbolic.t))

    @cached_property
    def _slopes(self) -> casadi.Function:
        symbolic = self._symbolic
        by_input = casadi.densify(casadi.vec(casadi.jacobian(self._gaps, symbolic.p)))
        return casadi.Function("slopes", [symbolic.t, symbolic.p], [self._by_time, by_input])

    def between(self, start: float, end: float, inputs: Array) -> list[Switch]:
        """The switches strictly inside the horizon, in order."""
        if not self.system.crossings:
            return []
        column = np.asarray(inputs, float).reshape(-1, 1)
        times, crossings = self.located(start, end, column)
        gradients = self.gradients(times, crossings, column)
        margin = instant(start, end)
        switches: list[Switch] = []
        for row in np.argsort(times[:, 0], kind="stable"):
            switch = Switch(float(times[row, 0]), gradients[row, :, 0], int(crossings[row]))
            if not start + margin < switch.time < end - margin:
                continue
            if not switches or switch.time - switches[-1].time > margin:
                switches.append(switch)
            elif switch.gradient.any():
                switches[-1] = Switch(switches[-1].time, switch.gradient, switch.crossing)
        return switches

    def located(
        self, start: float, end: float, inputs: Array, points: int = SCAN_POINTS
    ) -> tuple[Array, Indices]:
        """The times [row, sample] for `inputs[input, sample]`, and the crossing that each row belongs to.

        A time is NaN where a sample has fewer switches. If none moves, one column stands for all samples.
        """
        times, crossings = self._fixed(start, end)
        moving = [index for index, moves in enumerate(self.moves) if moves]
        if not moving:
            return times, crossings
        known = np.broadcast_to(times, (len(times), inputs.shape[1]))
        return self._extended(known, crossings, moving, (start, end, points), inputs)

    def gradients(self, times: Array, crossings: Indices, inputs: Array) -> Array:
        """∂time/∂input [row, input, sample] for what `located` found: −(∂gap/∂input)/(∂gap/∂t)."""
        gradients = np.zeros((len(times), *inputs.shape))
        for row, index in enumerate(crossings.tolist()):
            if self.moves[index]:
                by_time, by_input = at_points(self._slopes, times[row], inputs)
                own = by_input.reshape(len(inputs), len(self.moves), -1)[:, index]
                exists = np.isfinite(times[row]) & (by_time[index] != 0)
                np.divide(-own, by_time[index], out=gradients[row], where=exists)
        return gradients

    def flags(self, times: Array, inputs: Array) -> Array:
        """The value of each flag (rows) at each time (columns)."""
        if not self.system.flags:
            return np.zeros((0, len(times)))
        known = dict(zip(self.system.inputs, np.asarray(inputs, float), strict=True))
        values = lower_all(self._flag_needs, NUMPY, {TIME: times, **known})
        return np.array([values[flag] for flag in self.system.flags], dtype=float)

    def _fixed_zeros(self, start: float, end: float) -> tuple[Array, Indices]:
        fixed = [index for index, moves in enumerate(self.moves) if not moves]
        unused = np.zeros((len(self.system.inputs), 1))
        return self._extended(np.zeros((0, 1)), np.zeros(0, int), fixed, (start, end, SCAN_POINTS), unused)

    def _extended(
        self,
        times: Array,
        crossings: Indices,
        indices: Sequence[int],
        grid: tuple[float, float, int],
        inputs: Array,
    ) -> tuple[Array, Indices]:
        """Inner crossings come first, so that their zeros help to find the narrow windows built on them."""
        for index in indices:
            name = self.system.crossings[index]
            if self.linear[index] and name in self.system.levels:
                zeros = _linear_passes(self._value(index, inputs), self.system.levels[name], *grid[:2])
            elif self.linear[index]:
                zeros = _linear_zero(self._gap(index, inputs), *grid[:2])
            else:
                zeros = self._scanned(index, np.linspace(*grid), times, inputs)
            zeros = zeros[~np.isnan(zeros).all(axis=1)]
            times = np.vstack([times, zeros])
            crossings = np.append(crossings, np.full(len(zeros), index))
        return times, crossings

    def _gap(self, index: int, inputs: Array) -> Callable[[Array], Array]:
        """As `_value`, but zero at each switch. Only a `floor` has levels and is not linear."""
        value = self._value(index, inputs)
        if self.system.crossings[index] in self.system.levels:
            return lambda times: np.sin(np.pi * value(times))
        return value

    def _value(self, index: int, inputs: Array) -> Callable[[Array], Array]:
        """A crossing as a function of times [..., sample]."""
        known = dict(zip(self.system.inputs, inputs, strict=True))
        name = self.system.crossings[index]
        zeros = np.zeros(inputs.shape[1])
        return lambda times: lower_all(self._needs[index], NUMPY, {TIME: times, **known})[name] + zeros

    def _scanned(self, index: int, grid: Array, known: Array, inputs: Array) -> Array:
        size = max(SCAN_NUMBERS // len(grid), 1)
        parts = []
        for first in range(0, inputs.shape[1], size):
            samples = slice(first, first + size)
            parts.append(_zeros(self._gap(index, inputs[:, samples]), grid, known[:, samples]))
        rows = max(map(len, parts))
        padded = [np.pad(part, ((0, rows - len(part)), (0, 0)), constant_values=np.nan) for part in parts]
        return np.hstack(padded)


def _linear_zero(gap: Callable[[Array], Array], start: float, end: float) -> Array:
    first, last = gap(np.array([[start], [end]]))
    with np.errstate(all="ignore"):
        slope = (last - first) / (end - start)
        time = start - first / slope
        # A second step removes the rounding error, so that `t < 43` switches at exactly 43.
        time = time - gap(time) / slope
    return np.where((start <= time) & (time <= end), time, np.nan)[None]


def _linear_passes(
    value: Callable[[Array], Array], levels: Sequence[float] | None, start: float, end: float
) -> Array:
    """When [row, sample] a linear `value` passes the `levels`, or else the whole numbers."""
    ends = np.nan_to_num(value(np.array([[start], [end]])), posinf=0.0, neginf=0.0)
    lowest = ends.min(axis=0)
    highest = ends.max(axis=0)
    if levels is not None:
        table = np.array(levels)
        passed = table[(table >= lowest.min()) & (table <= highest.max()), None]
    elif (count := (highest - lowest).max() + 1) <= MOST_SWITCHES:
        passed = np.ceil(lowest) + np.arange(count)[:, None]
    else:
        raise InputError(
            f"a floor(), mod() or `every` switches more than the limit of {MOST_SWITCHES:,} times by "
            f"t = {end:g}; lengthen its period, or end earlier"
        )
    with np.errstate(all="ignore"):
        slope = (ends[1] - ends[0]) / (end - start)
        times = start + (passed - ends[0]) / slope
        # A second step removes the rounding error, so that floor(t/7) switches at exactly 14.
        times = times + (passed - value(times)) / slope
    return np.where((start <= times) & (times <= end), times, np.nan)


def _zeros(gap: Callable[[Array], Array], grid: Array, known: Array) -> Array:
    """Where `gap` changes sign [row, sample], on a grid that has the `known` times too."""

    def refined(times: Array, more: Array) -> Array:
        return np.sort(np.vstack([times, np.where(np.isfinite(more), more, grid[0])]), axis=0)

    # A gap may jump at a known switch, and then its two sides are two points.
    aside = instant(grid[0], grid[-1]) / 4
    sides = np.clip(np.vstack([known - aside, known, known + aside]), grid[0], grid[-1])
    times = refined(np.repeat(grid[:, None], known.shape[1], axis=1), sides)
    times = refined(times, _turning_points(times, gap(times)))
    signs = np.sign(gap(times))
    changes = (signs[:-1] != signs[1:]) & ~np.isnan(signs[:-1] + signs[1:])
    left = _packed(times[:-1], changes)
    right = _packed(times[1:], changes)
    before = _packed(signs[:-1], changes)
    for _ in range(BISECTIONS if len(left) else 0):
        middle = (left + right) / 2
        unchanged = np.sign(gap(middle)) == before
        left = np.where(unchanged, middle, left)
        right = np.where(unchanged, right, middle)
    return right


def _turning_points(times: Array, values: Array) -> Array:
    """Vertices of parabolas through the extremes, where a window may hide between two grid points."""
    with np.errstate(all="ignore"):
        slopes = np.diff(values, axis=0) / np.diff(times, axis=0)
        middles = (times[:-1] + times[1:]) / 2
        vertices = middles[:-1] + np.diff(middles, axis=0) * slopes[:-1] / (slopes[:-1] - slopes[1:])
        return _packed(vertices, slopes[:-1] * slopes[1:] < 0)


def _packed(values: Array, chosen: Mask) -> Array:
    """The chosen entries of each column, moved to its top, above NaN."""
    rows, columns = np.nonzero(chosen)
    places = np.cumsum(chosen, axis=0)[rows, columns] - 1
    packed = np.full((places.max(initial=-1) + 1, values.shape[1]), np.nan)
    packed[places, columns] = values[rows, columns]
    return packed
