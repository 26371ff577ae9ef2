"""Where R0 crosses one, along one parameter or over two."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from epiframe.analysis.periodic import PeriodicExcess, PeriodicReproduction
from epiframe.analysis.reproduction import Reproduction
from epiframe.arrays import Array
from epiframe.errors import InputError
from epiframe.results import number

MAP_POINTS = 61
# R0 is cheap in a batch, so a range is scanned finely, and each bracket narrowed 32-fold nine times.
SCAN_POINTS = 200
SECTIONS = 32
NARROWINGS = 9
# A periodic R0 takes an integration for each value.
PERIODIC_SCAN_POINTS = 16
# As a share of the range: the first value after its lower end.
NEAREST = 1e-10
# Where R0 is still further from 1 than this at the end of the search, it has jumped over 1.
CROSSED = 1e-6

Excess = Callable[[Array], Array]
"""For values of a parameter, something with the sign of R0 − 1."""


@dataclass(frozen=True)
class Map:
    """`r0[row of y, column of x]`, with the parameters `fixed` at other values than the model's."""

    x: str
    y: str
    x_values: Array
    y_values: Array
    r0: Array
    fixed: Mapping[str, float] = field(default_factory=dict)


def _scan(lower: float, upper: float, count: int) -> Array:
    """Even steps, and finer ones towards the lower end, where a wide range hides its small values."""
    return lower + (upper - lower) * np.union1d(
        np.linspace(0, 1, count), np.geomspace(NEAREST, 1, count // 4)
    )


def _zeros(excess: Excess, grid: Array, narrowed: Callable[[Excess, float, float], float]) -> list[float]:
    values = excess(grid)
    on_grid = grid[values == 0].tolist()
    # Where R0 is 1 along a whole stretch, its beginning stands for it.
    found = on_grid[:1] if len(on_grid) > 2 else on_grid
    for k in np.flatnonzero(values[:-1] * values[1:] < 0):
        zero = narrowed(excess, grid[k], grid[k + 1])
        # R0 may also jump over 1, as when any vaccination at all empties a closed population.
        if abs(excess(np.array([zero]))[0]) < CROSSED:
            found.append(zero)
    return sorted(found)


def _by_sections(excess: Excess, left: float, right: float) -> float:
    for _ in range(NARROWINGS):
        inner = np.linspace(left, right, SECTIONS + 1)
        is_above = excess(inner) >= 0
        after = max(int(np.argmax(is_above != is_above[0])), 1)
        left = inner[after - 1]
        right = inner[after]
    return float(left + right) / 2


def _by_brent(excess: Excess, left: float, right: float) -> float:
    from scipy.optimize import brentq

    return brentq(lambda value: excess(np.array([value]))[0], left, right, xtol=NEAREST * (right - left))


def crossings(reproduction: Reproduction, lower: float, upper: float) -> list[float]:
    """Every value of the one input at which R0 passes through 1."""
    grid = _scan(lower, upper, SCAN_POINTS)
    return _zeros(lambda values: reproduction.many(values[:, None]) - 1, grid, _by_sections)


def thresholds(reproduction: Reproduction, lower: float, upper: float) -> list[float]:
    """The `crossings`, or the error that says why there is none."""
    if found := crossings(reproduction, lower, upper):
        return found
    (name,) = reproduction.field.inputs
    values = reproduction.many(_scan(lower, upper, SCAN_POINTS)[:, None])
    if np.isnan(values).all():
        raise InputError(
            f"R0 is not defined anywhere from {name} = {lower:g} to {upper:g}; choose another range"
        )
    low = np.nanmin(values)
    high = np.nanmax(values)
    course = "jumps over 1" if low < 1 < high else f"stays between {number(low, 4)} and {number(high, 4)}"
    raise _no_threshold(name, lower, upper, course)


def periodic_thresholds(
    reproduction: PeriodicReproduction, name: str, lower: float, upper: float
) -> list[float]:
    excess = PeriodicExcess(reproduction, name)
    if found := _zeros(excess, _scan(lower, upper, PERIODIC_SCAN_POINTS), _by_brent):
        return found
    # An end of the range, such as a rate of zero, often has no R0, and hides no threshold.
    if inside := [value for value in excess.failures if lower < value < upper]:
        value = inside[-1]
        raise InputError(
            f"no threshold was found, but at {name} = {value:g} there is no R0 ({excess.failures[value]}). "
            f'Narrow the range; or if the period follows {name}, write it so, as in period = "{name}"'
        )
    raise _no_threshold(name, lower, upper, "does not pass through 1")


def _no_threshold(name: str, lower: float, upper: float, course: str) -> InputError:
    return InputError(
        f"there is no threshold in the range: from {name} = {lower:g} to {upper:g}, R0 {course}. "
        "Widen the range, or vary another parameter"
    )


def r0_map(
    reproduction: Reproduction, ranges: Mapping[str, tuple[float, float]], fixed: Mapping[str, float]
) -> Map:
    across, up = ranges
    x, y = (np.linspace(*limits, MAP_POINTS) for limits in ranges.values())
    columns = [axis.ravel() for axis in np.meshgrid(x, y)]
    columns += [np.full(x.size * y.size, value) for value in fixed.values()]
    r0 = reproduction.varying([across, up, *fixed]).many(np.column_stack(columns))
    return Map(across, up, x, y, r0.reshape(len(y), len(x)), fixed)
