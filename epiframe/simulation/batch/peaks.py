"""The measures of many runs, on a grid that misses no peak beside an event or in a short season."""

from functools import partial
from typing import Any

import numpy as np

from epiframe.arrays import Array
from epiframe.simulation.batch.integrator import BatchIntegrator
from epiframe.simulation.over_time import PEAK_CANDIDATES, PEAK_GRID_POINTS, OverTime, peak_grid
from epiframe.simulation.switches import BESIDE, instant

# So many samples are followed on the grid of a single run, to see how narrow the waves are.
SCOUTS = 8
POINTS_A_WAVE = 8
# The states on the grid hold at most about this many numbers at once.
MOST_NUMBERS = 8_000_000


def horizon_values(
    over_time: OverTime, batch: BatchIntegrator, horizon: tuple[float, float], inputs: Array, points: int
) -> dict[str, Any]:
    """Those of `over_time` for `inputs[input, sample]`. `points` bracket the peak of an unforced model."""
    start, end = horizon
    system = batch.system
    if not (over_time.peaks and (system.jumps or system.crossings or system.drifts)):
        return over_time.horizon_values(
            partial(batch.values, start, inputs=inputs), peak_grid(start, end, points)
        )
    waves, needed = _scouted(over_time, batch, horizon, inputs)
    grid = peak_grid(start, end, max(points, needed))
    # Each candidate costs more runs than the grid does, and a lone wave has no rival.
    candidates = min(waves, PEAK_CANDIDATES)
    switches = batch.switch_times(start, end, inputs)
    size = max(MOST_NUMBERS // ((len(grid) + 2 * len(switches)) * len(system.states)), 1)
    parts = []
    for first in range(0, inputs.shape[1], size):
        part = slice(first, first + size)
        own = _around(grid, switches[:, part] if switches.shape[1] > 1 else switches)
        solve = partial(batch.values, start, inputs=inputs[:, part])
        parts.append(over_time.horizon_values(solve, own, candidates))
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}


def _scouted(
    over_time: OverTime, batch: BatchIntegrator, horizon: tuple[float, float], inputs: Array
) -> tuple[int, int]:
    """The most waves of a series, and the points that resolve them. A wave tops the middle of its range."""
    scouts = batch.values(horizon[0], np.linspace(*horizon, PEAK_GRID_POINTS), inputs[:, :SCOUTS])
    series = np.hstack([scouts[name] for name in over_time.peaks])
    is_high = series > (series.min(axis=0) + series.max(axis=0)) / 2
    waves = is_high[0] + (is_high[1:] & ~is_high[:-1]).sum(axis=0)
    widths = np.maximum(is_high.mean(axis=0), 1 / PEAK_GRID_POINTS)
    needed = min(POINTS_A_WAVE * (waves / widths).max(), PEAK_GRID_POINTS)
    return max(int(waves.max()), 1), int(needed)


def _around(grid: Array, switches: Array) -> Array:
    """The `grid` with both sides of the `switches` [row, sample]: [time], or [time, sample] if they move."""
    start, end = grid[[0, -1]]
    # Each row has its own margin, since a time that is there twice would bracket a peak on one side only.
    margins = BESIDE * instant(start, end) * np.linspace(1, 2, len(switches))[:, None]
    sides = np.clip(np.nan_to_num(np.vstack([switches - margins, switches + margins]), nan=end), start, end)
    if sides.shape[1] == 1:
        return np.union1d(grid, sides)
    return np.sort(np.vstack([np.tile(grid[:, None], sides.shape[1]), sides]), axis=0)
