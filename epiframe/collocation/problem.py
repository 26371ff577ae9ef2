"""The problem that fitting and control both become. It knows nothing of meshes or solvers."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import casadi
import numpy as np

from epiframe.arrays import Array, Mask
from epiframe.collocation.events import TimedEvents
from epiframe.expressions import TIME, Expr, Number, dependents, names, needed, total
from epiframe.expressions.algebra import Algebra, to_expr
from epiframe.simulation.switches import Switch, Switches
from epiframe.simulation.symbolic import Symbolic
from epiframe.simulation.system import System

# Times closer than this share of the horizon need only one edge of a mesh.
SAME_TIME = 1e-9
# A capped state can cross its whole size in about this share of the horizon, which gives its rate a size.
CROSSING_TIME = 0.1


@dataclass(frozen=True)
class Constraint:
    """`excess` <= 0, or == 0. Violations are measured against `size`, and `text` is the user's wording.

    `sense` is -1 where the user wrote >=, so that `excess` is sense·(left − right). A path constraint holds
    at all times, unless it is given one time `at`, or holds `only_at_nodes`.
    """

    excess: Expr
    size: float
    text: str
    equality: bool = False
    sense: int = 1
    at: float | None = None
    only_at_nodes: bool = False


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

    `path` constraints hold along the way and `final` ones at the end. Where the end is free, `free_end`
    names the input that stands for it. `peaks` maps an input to the path constraint that keeps it above its
    formula. `populations` are the states that their own rates keep from going negative.

    `hold` keeps every control constant for that long at a stretch, and `decisions` gives a control its own
    times at which it may change. A held control in `pinned` has its value for each stretch already.
    `max_change` limits how much a control may change in a unit of time.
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
    decisions: Mapping[str, Array] = field(default_factory=dict)
    pinned: Mapping[str, Array] = field(default_factory=dict)
    max_change: Mapping[str, float] = field(default_factory=dict)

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
    def events(self) -> TimedEvents:
        return TimedEvents(self.symbolic, self.switches)

    @cached_property
    def control_bounds(self) -> Array:
        """Rows of [lower, upper]."""
        return np.array([self.bounds[name] for name in self.system.controls]).reshape(-1, 2)

    @cached_property
    def stretch_starts(self) -> dict[str, Array]:
        """For each held control, when each of its stretches begins. The first begins at the start."""
        starts = {}
        for name in self.system.controls:
            if name in self.decisions:
                starts[name] = np.append(self.start, self._inside(self.decisions[name], self.end))
            elif self.hold:
                times = np.arange(self.start, self.end, self.hold)
                starts[name] = np.append(self.start, self._inside(times, self.end))
        return starts

    @cached_property
    def held(self) -> Mask:
        return np.array([name in self.stretch_starts for name in self.system.controls], bool)

    @cached_property
    def free_form(self) -> Mask:
        """The controls that can take any value at any instant, so that the minimum principle binds them."""
        limited = np.array([name in self.max_change for name in self.system.controls], bool)
        return ~self.held & ~limited

    @cached_property
    def linear(self) -> Mask:
        """The controls in which every rate, and so the Hamiltonian, is linear. A fixed one has no arcs."""
        symbolic = self.symbolic
        weights = casadi.SX.sym("weights", symbolic.x.numel())
        slopes = casadi.gradient(casadi.dot(weights, symbolic.rates), symbolic.u)
        pairs = zip(slopes.elements(), symbolic.u.elements(), strict=True)
        flat = np.array([not casadi.depends_on(slope, control) for slope, control in pairs], bool)
        return flat & (np.diff(self.control_bounds)[:, 0] > 0)

    @cached_property
    def mixed(self) -> list[int]:
        """The constraints at all times in which a control appears."""
        return [
            row
            for row, constraint in enumerate(self.path)
            if constraint.at is None and self.involves(constraint, self.system.controls)
        ]

    @property
    def is_smooth(self) -> bool:
        """Whether there are controls, all of them curved and free, and no state is capped.

        The minimum principle then gives each control at every time, from costates that no cap has roughened.
        """
        curved = self.free_form & ~self.linear
        return bool(curved.size and curved.all()) and len(self.mixed) == len(self.path)

    @cached_property
    def tangencies(self) -> list[tuple[int, Constraint]]:
        """(row, condition) for each cap on a state that the controls reach only through another state.

        A trajectory can stay on such a cap only if it arrives level with it, so the condition is that the
        cap's rate of change is zero.
        """
        system = self.system
        caps = [row for row, item in enumerate(self.path) if row not in self.mixed and item.at is None]
        if not (system.controls and caps):
            return []
        smooth = {name: expr for name, expr in system.definitions.items() if name not in system.flags}
        algebra = Algebra(smooth)
        found = []
        for row in caps:
            cap = self.path[row]
            movers = [name for name in system.rates if algebra.depends(cap.excess, [name])]
            if any(algebra.depends(system.rates[name], system.controls) for name in movers):
                continue
            slopes = {name: to_expr(algebra.derivative(cap.excess, name)) for name in (*movers, TIME)}
            rate = total([slopes[TIME], *(slopes[name] * system.rates[name] for name in movers)])
            size = cap.size / (CROSSING_TIME * (self.end - self.start))
            found.append((row, Constraint(rate, size, "", equality=True)))
        return found

    @property
    def pointwise(self) -> list[Constraint]:
        """All that a transcription imposes at chosen points: the path constraints, then the tangencies."""
        return [*self.path, *(condition for _, condition in self.tangencies)]

    @property
    def constraints(self) -> tuple[Constraint, ...]:
        """The path constraints and then the final ones, which is the order of multipliers and violations."""
        return (*self.path, *self.final)

    def involves(self, constraint: Constraint, symbols: Iterable[str]) -> bool:
        return not needed([constraint.excess], self.system.definitions).isdisjoint(symbols)

    @cached_property
    def _initial(self) -> casadi.Function:
        return casadi.Function("initial", [self.symbolic.p], [self.symbolic.initial])

    @cached_property
    def open_initial_states(self) -> list[str]:
        """The states whose initial values depend on the inputs."""
        system = self.system
        moving = dependents(system.inputs, system.definitions)
        return [name for name, value in system.initial.items() if not moving.isdisjoint(names(value))]

    def initial_state(self, inputs: Array) -> Array:
        return self._initial(inputs).full().ravel()

    def position(self, name: str) -> int:
        """The place of an input among the inputs."""
        return list(self.system.inputs).index(name)

    def end_at(self, inputs: Array) -> float:
        return float(inputs[self.position(self.free_end)]) if self.free_end else self.end

    def waiting(self, end: float, inputs: Array) -> list[Switch]:
        """Of each crossing, the first switch after the end, if the inputs move it and it may be an event.

        A fit has none: its objective hardly notices an event that has only just entered the horizon.
        """
        if self.terms or not (self.events and self.system.switches_move):
            return []
        first: dict[int, Switch] = {}
        for switch in self.switches.between(end, end + (end - self.start), inputs):
            if switch.gradient.any():
                first.setdefault(switch.crossing, switch)
        return list(first.values())

    def fixed_times(self, end: float) -> Array:
        """The times inside the horizon of observations, conditions and the decisions of held controls."""
        times = [term.times for term in self.terms]
        times += [before for term in self.terms for _, before in term.earlier.values()]
        times.append(np.array([item.at for item in self.path if item.at is not None]))
        return self._inside(np.concatenate([*times, *self.stretch_starts.values()]), end)

    def _inside(self, times: Array, end: float) -> Array:
        """Those that are strictly inside the horizon, in order and each once."""
        margin = SAME_TIME * (end - self.start)
        times = np.unique(times[times > self.start])
        distinct = np.diff(times, prepend=self.start) > margin
        return times[distinct & (times < end - margin)]
