"""Separate modes among the draws, and optima of the fit that the draws have missed."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from epiframe.arrays import Array
from epiframe.posterior.density import Posterior

# Two groups are separate if the gap between them exceeds this many of their standard deviations together.
GAP = 1.5
# They are so too if the density between them falls this many times below that on both sides. It is read from
# the width of windows that hold this share of the draws, which chance alone moves by less than a factor of 3.
DEPTH = 5
WINDOW = 0.025
FEWEST_IN_A_WINDOW = 100
# A smaller group is a few draws from a tail.
LEAST_SHARE = 0.01
# An optimum with this share by Laplace's approximation must have draws within this many spreads of it,
# beyond the root of the number of unknowns.
WEIGHTY = 0.1
NEAR = 3


@dataclass(frozen=True)
class Mode:
    """`weight` is its share of the posterior."""

    weight: float
    mean: Mapping[str, float]


def modes(draws: Array, names: Sequence[str]) -> tuple[Mode, ...]:
    """From `draws` [draw, unknown], heaviest first."""
    groups = sorted(_groups(draws, max(int(LEAST_SHARE * len(draws)), 2)), key=len, reverse=True)
    return tuple(
        Mode(len(own) / len(draws), dict(zip(names, own.mean(axis=0).tolist(), strict=True)))
        for own in groups
    )


def _groups(draws: Array, least: int) -> Iterator[Array]:
    """Cut at a gap or a valley in any one unknown, for as long as there is one."""
    for column in draws.T if len(draws) >= 2 * least else ():
        ordered = np.sort(column)
        if cut := _gap(ordered, least) or _valley(ordered):
            yield from _groups(draws[column < ordered[cut]], least)
            yield from _groups(draws[column >= ordered[cut]], least)
            return
    yield draws


def _gap(ordered: Array, least: int) -> int | None:
    """The first place beyond the widest gap, if that is a real one."""
    gaps = np.diff(ordered)[least - 1 : len(ordered) - least]
    cut = least + int(gaps.argmax())
    return cut if gaps.max() > GAP * (ordered[:cut].std() + ordered[cut:].std()) else None


def _valley(ordered: Array) -> int | None:
    """The place where the draws are thinnest between two heaps, if they are much thinner there."""
    size = max(int(WINDOW * len(ordered)), FEWEST_IN_A_WINDOW)
    widths = ordered[size:] - ordered[:-size]
    # A chain that stands still gives a heap of no width, which is no mode.
    if not (widths.size and widths.all()):
        return None
    below = np.minimum.accumulate(widths)
    above = np.minimum.accumulate(widths[::-1])[::-1]
    depths = widths / np.maximum(below, above)
    first = int(depths.argmax())
    if depths[first] < DEPTH:
        return None
    return first + 1 + int(np.diff(ordered[first : first + size + 1]).argmax())


def missed_optima(posterior: Posterior, draws: Array) -> list[int]:
    """A check that does not depend on the sampler, whose chains may all agree in one mode."""
    weighty = np.flatnonzero(posterior.rough_weights > WEIGHTY).tolist()
    return [optimum for optimum in weighty if is_far(posterior, optimum, draws)]


def is_far(posterior: Posterior, optimum: int, values: Array) -> bool:
    """Whether all the `values` [point, unknown] lie outside the spread of one optimum."""
    return bool(posterior.distances(optimum, values).min() > np.sqrt(values.shape[1]) + NEAR)
