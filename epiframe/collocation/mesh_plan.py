"""Ways to change a mesh."""

from collections import defaultdict
from dataclasses import replace

import numpy as np

from epiframe.collocation.discrete import SHORTEST_INTERVAL
from epiframe.collocation.mesh import Edge, Interval, Mesh


class MeshPlan:
    """The changes to make to a mesh."""

    def __init__(self, mesh: Mesh, highest: int) -> None:
        self.old, self.highest = mesh, highest
        self.cuts: dict[int, list[float]] = defaultdict(list)
        self.raised: set[int] = set()

    def __bool__(self) -> bool:
        return bool(self.cuts or self.raised)

    def bisect(self, k: int) -> None:
        self.cut(k, self.old.edges[k : k + 2].mean())

    def cut(self, k: int, time: float) -> None:
        left, right = self.old.edges[k : k + 2]
        margin = 0.002 * (right - left)
        time = time if left + margin < time < right - margin else (left + right) / 2
        if all(abs(time - other) > 10 * margin for other in self.cuts[k]):
            self.cuts[k].append(time)

    def surround(self, k: int, time: float, excess: float) -> None:
        """An overshoot falls with the square of the spacing, and moves once nodes are put in its way."""
        left, right = self.old.edges[k : k + 2]
        reach = (right - left) * np.clip(0.5 / np.sqrt(excess), 0.02, 0.25)
        for place in time + reach * np.array([-3, -1, 1, 3]):
            if left + reach / 2 < place < right - reach / 2:
                self.cut(k, place)

    def improve(self, k: int, excess: float) -> None:
        """Raise the order where that can close an error `excess` times too large; else halve the interval."""
        interval = self.old.intervals[k]
        if interval.degree + 2 <= self.highest and not interval.riding:
            self.raised.add(k)
        if k not in self.raised or excess > 300:
            self.bisect(k)

    def mesh(self) -> Mesh:
        intervals: list[Interval] = []
        for k, interval in enumerate(self.old.intervals):
            improved = replace(interval, degree=interval.degree + 2) if k in self.raised else interval
            intervals += [improved, *map(improved.from_time, sorted(self.cuts.get(k, ())))]
        return Mesh(tuple(intervals), self.old.end)


def without_collapsed(mesh: Mesh) -> Mesh:
    """The mesh without the arcs that the optimiser has shrunk to nothing."""
    starts = [k for k, interval in enumerate(mesh.intervals) if interval.edge is not Edge.LOOSE]
    kept: list[Interval] = []
    inherited = None
    for first, after in zip(starts, [*starts[1:], len(mesh)], strict=True):
        opening = inherited or mesh.intervals[first]
        movable = any(item.edge is Edge.JUNCTION for item in (opening, *mesh.intervals[after : after + 1]))
        if movable and mesh.edges[first + 1] - mesh.edges[first] < 20 * SHORTEST_INTERVAL * (
            mesh.end - mesh.edges[0]
        ):
            # Of the two edges that meet, the one that cannot move survives.
            inherited = opening if opening.edge is not Edge.JUNCTION else None
            continue
        kept += [
            mesh.intervals[first].from_time(opening.start, opening.edge),
            *mesh.intervals[first + 1 : after],
        ]
        inherited = None
    return Mesh(tuple(kept), mesh.end)
