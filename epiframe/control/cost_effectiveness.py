"""Dominance and incremental cost-effectiveness ratios."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from itertools import pairwise

# Two optimisations that reach the same policy agree in cost and in effect to about this, relatively.
TIE = 1e-4


@dataclass(frozen=True)
class Rank:
    verdict: str
    icer: float = math.nan


def rank(options: Mapping[str, tuple[float, float]]) -> dict[str, Rank]:
    """The verdict on each (cost, effect). Of options that tie, the one listed first stands.

    An option is dominated when another costs no more and does no less, and extendedly dominated when a
    mixture of two others does. An ICER compares with the next cheaper efficient option.
    """
    floors = [1e-3 * TIE * max(abs(option[axis]) for option in options.values()) for axis in (0, 1)]

    def order(first: str, second: str, axis: int) -> int:
        left, right = options[first][axis], options[second][axis]
        return (
            0 if math.isclose(left, right, rel_tol=TIE, abs_tol=floors[axis]) else 1 if left > right else -1
        )

    distinct: list[str] = []
    for name in options:
        if not any(order(name, other, 0) == order(name, other, 1) == 0 for other in distinct):
            distinct.append(name)
    standing = [
        name
        for name in distinct
        if not any(
            other != name and options[other][0] <= options[name][0] and options[other][1] >= options[name][1]
            for other in distinct
        )
    ]

    def icer(cheaper: str, dearer: str) -> float:
        return (options[dearer][0] - options[cheaper][0]) / (options[dearer][1] - options[cheaper][1])

    frontier: list[str] = []
    for name in sorted(standing, key=options.__getitem__):
        while len(frontier) > 1 and icer(*frontier[-2:]) > icer(frontier[-1], name) * (1 + 1e-9):
            frontier.pop()
        frontier.append(name)
    ranks = {name: Rank("extendedly dominated" if name in standing else "dominated") for name in options}
    ranks[frontier[0]] = Rank("efficient")
    return ranks | {
        dearer: Rank("efficient", icer(cheaper, dearer)) for cheaper, dearer in pairwise(frontier)
    }
