"""The functions over time: integral, final, peak, peak_time, cumulative and incidence."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiframe.arrays import Array
from epiframe.errors import InputError
from epiframe.expressions import (
    HORIZON_FUNCTIONS,
    SERIES_FUNCTIONS,
    TIME,
    Expr,
    Name,
    Operation,
    names,
    rewrite,
    to_text,
    walk,
)
from epiframe.expressions.tokens import without_label
from epiframe.model import Model
from epiframe.model.restated import refuse_restated

# What an optimiser can work with. The time of a peak may jump between summits, so it is only reported.
MEASURE_FUNCTIONS = ("integral", "final", "peak", "cumulative")
REPORTED_FUNCTIONS = (*MEASURE_FUNCTIONS, "peak_time")
# Peaks are bracketed on a grid. Its highest few are located exactly, since the grid may rank them wrongly.
PEAK_GRID_POINTS = 4001
PEAK_CANDIDATES = 3
# Each zoom narrows the bracket of a peak sixteenfold.
ZOOM_POINTS = 33
ZOOMS = 3
# As a share of the horizon: the first point of the grid after the start.
EARLIEST = 1e-6

# The states and outputs at times given as [time] or [time, sample].
Solver = Callable[[Array], Mapping[str, Array]]


class OverTime:
    """Replaces the functions over time in formulas by names, and remembers what each name stands for.

    An integral becomes one more state. `incidence(x)` becomes that state less its value one period
    earlier, which `earlier` names.
    """

    def __init__(self, model: Model) -> None:
        self.model = model
        self.integrals: dict[str, Expr] = {}
        self.earlier: dict[str, str] = {}
        self.finals: dict[str, Expr] = {}
        self.peaks: dict[str, Expr] = {}
        # For each peak_time(), the name of its peak.
        self.peak_times: dict[str, str] = {}

    def series(self, text: str, allowed: tuple[str, ...] = SERIES_FUNCTIONS) -> Expr:
        """A formula with a value at each time."""
        return self.replaced(self.model.parse(text, allowed))

    def measure(self, text: str) -> Expr:
        """A formula with one value for the horizon, in the names of `finals`, `peaks` and constants."""
        return self.as_measure(self.model.parse(text, REPORTED_FUNCTIONS))

    def derived(self, text: str) -> Expr:
        """As `measure`; but in a formula of parameters alone, each has its value before any event."""
        expr = self.model.parse(text, REPORTED_FUNCTIONS)
        if not _looks_over_time(expr):
            expr = self.model.forcing.as_written(expr)
        return self.as_measure(expr)

    def as_measure(self, expr: Expr, varying: Collection[str] = ()) -> Expr:
        expr = self.replaced(expr)
        for name in names(expr):
            if name in self.model.varying or name in self.integrals or name in varying:
                spoken = without_label(name, "now").removeprefix("@").replace("integral", "cumulative", 1)
                raise InputError(
                    f"'{spoken}' changes over time, but one number is needed here; "
                    f"write integral({spoken}), final({spoken}) or peak({spoken})"
                )
        return expr

    def replaced(self, expr: Expr) -> Expr:
        return rewrite(expr, self._replace)

    def _replace(self, node: Expr) -> Expr:
        if not isinstance(node, Operation) or node.operator not in HORIZON_FUNCTIONS + SERIES_FUNCTIONS:
            return node
        (inner,) = node.operands
        if not {*self.finals, *self.peaks, *self.peak_times, *self.earlier}.isdisjoint(names(inner)):
            raise InputError(
                f"of the functions over time, only cumulative() can stand inside {node.operator}()"
            )
        text = to_text(inner).replace("@integral", "cumulative")
        name = f"@{node.operator}({text})"
        if node.operator == "final":
            self.finals[name] = inner
            return Name(name)
        if node.operator in ("peak", "peak_time"):
            self.peaks[f"@peak({text})"] = inner
            if node.operator == "peak_time":
                self.peak_times[name] = f"@peak({text})"
            return Name(name)
        refuse_restated(self.model, inner, counts=node.operator != "integral")
        state = f"@integral({text})"
        self.integrals[state] = inner
        if node.operator == "integral":
            self.finals[f"@final({state})"] = Name(state)
            return Name(f"@final({state})")
        if node.operator == "incidence":
            self.earlier[f"@earlier({state})"] = state
            return Name(state) - Name(f"@earlier({state})")
        return Name(state)

    @property
    def outputs(self) -> dict[str, Expr]:
        """What a system must output for `horizon_values`."""
        return self.finals | self.peaks

    def horizon_values(self, solve: Solver, grid: Array, candidates: int = 1) -> dict[str, Any]:
        """The value of each final, peak and time of a peak.

        `grid` spans the horizon, finely enough to bracket every peak. The highest `candidates` among the
        local maxima on it are then located accurately.
        """
        coarse = solve(grid if self.peaks else grid[-1:])
        values = {name: coarse[name][-1] for name in self.finals}
        times = {}
        for name in self.peaks:
            series = coarse[name]
            highest = _Summit.among(grid, series)
            for top in _tops(series, candidates):
                highest = highest.or_higher(_zoom(solve, name, grid, top))
            values[name] = highest.value
            times[name] = np.where(np.isnan(highest.value), np.nan, highest.time)
        return values | {name: times[peak] for name, peak in self.peak_times.items()}


def _looks_over_time(expr: Expr) -> bool:
    return any(isinstance(node, Operation) and node.operator in REPORTED_FUNCTIONS for node in walk(expr))


@dataclass(frozen=True)
class _Summit:
    """The highest point of one series, or of each sample's."""

    value: Any
    time: Any

    @classmethod
    def among(cls, grid: Array, values: Array) -> "_Summit":
        return cls(values.max(axis=0), _times_at(grid, np.argmax(values, axis=0)))

    def or_higher(self, other: "_Summit") -> "_Summit":
        return _Summit(
            np.maximum(self.value, other.value), np.where(other.value > self.value, other.time, self.time)
        )


def _times_at(grid: Array, places: Any) -> Any:
    """The time at each sample's place, in a grid [time] or [time, sample]."""
    places = np.clip(places, 0, len(grid) - 1)
    return grid[places] if grid.ndim == 1 else grid[places, np.arange(grid.shape[1])]


def _tops(values: Array, count: int) -> list[Any]:
    """The places of the highest local maxima of [time], or of each sample in [time, sample]."""
    if count == 1:
        return [np.argmax(values, axis=0)]
    edge = np.full_like(values[:1], -np.inf)
    padded = np.concatenate([edge, values, edge])
    is_local = (values > padded[:-2]) & (values >= padded[2:])
    highest_first = np.argsort(np.where(is_local, -values, np.inf), axis=0, kind="stable")
    return list(highest_first[: min(count, is_local.sum(axis=0).max())])


def _zoom(solve: Solver, name: str, grid: Array, top: Any) -> _Summit:
    """The summit between the neighbours of the place `top`."""
    highest = _Summit(-np.inf, np.nan)
    for _ in range(ZOOMS):
        grid = np.linspace(_times_at(grid, top - 1), _times_at(grid, top + 1), ZOOM_POINTS)
        values = solve(grid)[name]
        top = np.argmax(values, axis=0)
        highest = highest.or_higher(_Summit.among(grid, values))
    return highest


def peak_grid(start: float, end: float, count: int) -> Array:
    """Even steps, and ever finer ones towards the start, where a fast outbreak may be over at once."""
    shares = np.union1d(np.linspace(0, 1, count), np.geomspace(EARLIEST, 1, count // 8))
    return np.clip(start + (end - start) * shares, start, end)


def series_scope(
    over_time: OverTime, solve: Solver, start: float, times: Array, period: float
) -> dict[str, Any]:
    """Time, states and outputs at `times`, and each integral one period earlier."""
    before = np.maximum(times - period, start) if over_time.earlier else times
    both = np.union1d(times, before)
    values = solve(both)
    scope = {name: series[np.searchsorted(both, times)] for name, series in values.items()}
    scope |= {name: values[state][np.searchsorted(both, before)] for name, state in over_time.earlier.items()}
    return scope | {TIME: times}
