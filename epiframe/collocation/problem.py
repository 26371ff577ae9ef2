"""The problem that fitting and control both become. It knows nothing of meshes or solvers."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np

from epiframe.expressions import Expr, Number, needed
from epiframe.results import Array
from epiframe.simulation.switches import Switches
from epiframe.simulation.symbolic import Symbolic
from epiframe.simulation.system import System


@dataclass(frozen=True)
class Constraint:
    """`excess` <= 0, or == 0. Violations are measured against `size`, and `text` is the user's wording.

    `sense` is -1 where the user wrote >=, so that `excess` is sense·(left − right).
    """

    excess: Expr
    size: float
    text: str
    equality: bool = False
    sense: int = 1


@dataclass(frozen=True)
class Term:
    """A part of the objective: the sum of `expr` over `times`.

    At the k-th time, each name in `data` has its k-th value, and each name in `earlier` is the
    given state at the k-th of its own times.
    """

    expr: Expr
    times: Array
    data: Mapping[str, Array]
    earlier: Mapping[str, tuple[str, Array]]


@dataclass(frozen=True)
class DynamicProblem:
    """Minimise `objective` at the end, plus the `terms`, over the system's controls and inputs.

    `path` constraints hold at all times and `final` ones at the end. Where the end is free,
    `free_end` names the input that stands for it. `peaks` maps an input to the path constraint that
    keeps it above its formula. `populations` are the states that their own rates keep from going negative.
    """

    system: System
    start: float
    end: float
    bounds: Mapping[str, tuple[float, float]]
    objective: Expr = field(default_factory=lambda: Number(0.0))
    terms: tuple[Term, ...] = ()
    path: tuple[Constraint, ...] = ()
    final: tuple[Constraint, ...] = ()
    populations: frozenset[str] = frozenset()
    free_end: str | None = None
    peaks: Mapping[str, int] = field(default_factory=dict)
    hold: float | None = None

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Compiled functions stay behind; another process makes its own.
        return type(self), tuple(getattr(self, item.name) for item in fields(self))

    @cached_property
    def symbolic(self) -> Symbolic:
        return Symbolic(self.system)

    @cached_property
    def switches(self) -> Switches:
        return Switches(self.symbolic)

    @cached_property
    def control_bounds(self) -> Array:
        """Rows of [lower, upper]."""
        return np.array([self.bounds[name] for name in self.system.controls]).reshape(-1, 2)

    @cached_property
    def mixed(self) -> list[int]:
        """The path constraints in which a control appears."""
        return [row for row, constraint in enumerate(self.path) if self.involves(constraint, self.system.controls)]

    def involves(self, constraint: Constraint, names: Any) -> bool:
        return not needed([constraint.excess], self.system.definitions).isdisjoint(names)

    def end_at(self, inputs: Array) -> float:
        return float(inputs[list(self.system.inputs).index(self.free_end)]) if self.free_end else self.end

    def fixed_times(self, end: float) -> Array:
        """The times inside the horizon at which something is observed or a held control may change."""
        times = [term.times for term in self.terms]
        times += [before for term in self.terms for _, before in term.earlier.values()]
        times += [self.start + self.hold * np.arange((end - self.start) / self.hold)] if self.hold else []
        margin = 1e-9 * (end - self.start)
        inside = np.unique(np.concatenate([[self.start], *times]))
        return inside[(np.diff(inside, prepend=self.start) > margin) & (inside < end - margin)]
