"""A dynamic problem on one mesh, scaled and with a first guess: all that a transcription needs."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np

from epiframe.arrays import Array, Indices, Mask
from epiframe.collocation.iterate import Guess, Iterate
from epiframe.collocation.layout import Layout
from epiframe.collocation.limits import NO_LIMITS, Limits
from epiframe.collocation.mesh import Edge, Mesh
from epiframe.collocation.nlp import (
    CLOSE_START,
    COLD_START,
    WARM_START,
    Links,
    Multipliers,
    NlpSolution,
    Variables,
    ipopt_accuracy,
)
from epiframe.collocation.piecewise import Piecewise
from epiframe.collocation.problem import Constraint, DynamicProblem
from epiframe.collocation.radau import radau
from epiframe.collocation.scaling import control_scales, input_scales, population_mask, state_scales

__all__ = [
    "DiscreteProblem",
    "Guess",
    "Iterate",
    "Multipliers",
    "NlpSolution",
    "Transcriber",
    "Transcription",
]

# Iterates may dip this far (in scaled units) below zero. A bound at zero itself would fight the
# vanishing tails of an epidemic; none at all lets IPOPT wander among negative populations.
GUARD = -0.01
# A rate such as B/(K + B) has a pole just below zero, which the usual guard may admit.
STRICT_GUARD = -1e-6
# As a share of the horizon. An interval of no length would make the equations singular.
SHORTEST_INTERVAL = 1e-7
# As shares of the horizon. An event after the end stays further from it than a solver may overstep, and its
# distance is scaled like the length of an ordinary interval at least.
CLEARANCE = 1e-6
LEAST_DISTANCE_SCALE = 1e-2
# A point is read this share of its interval inside it, where the costates jump at its edge.
INSIDE = 1e-9


class Transcription:
    """Writes a `DiscreteProblem` in a modelling library and solves it. One instance serves one problem.

    `features` says what it can do beyond that: "links" if it imposes `DiscreteProblem.links`,
    "jumps" if it follows timed events,
    "restatements" if it may be given the problem in other variables, such as logarithms or slacks, and
    "integrates" if it finds the states by steps of its own between the nodes.
    """

    solver: str
    features: frozenset[str] = frozenset()

    def __init__(self, problem: DynamicProblem) -> None:
        self.problem = problem

    def solve(self, discrete: "DiscreteProblem") -> NlpSolution:
        raise NotImplementedError


Transcriber = Callable[[DynamicProblem, Mapping[str, Any]], Transcription]


class DiscreteProblem:
    """A nonlinear program in the variables `states`, `coefficients` and `unknowns`.

    It minimises the objective over `objective_scale`. With each equation of a state divided by its scale at
    that node, and each constraint by its size, it is subject to:

    - at the first node, the state equals the system's initial value;
    - in each interval, `radau(degree).derivative @ real states = length · rates` at the collocation points;
    - each of `problem.pointwise` at its `path_points`, and the final constraints at the last point;
    - `length >= shortest` for each of the `stretchable` intervals;
    - where an event is `happening`, the interval and its left end have the state after it, not the node's;
    - the `links`, of which there are none unless the transcription lists them among its features.

    The unknowns are the system's inputs followed by the junction times. The edges are
    `mesh.edges + motion @ (unknowns − unknowns.guess)`.
    """

    def __init__(
        self,
        problem: DynamicProblem,
        mesh: Mesh,
        guess: Guess,
        tolerance: float,
        strict: bool = False,
        limits: Limits = NO_LIMITS,
    ) -> None:
        self.problem = problem
        self.mesh = mesh
        self.guess = guess
        self.tolerance = tolerance
        self.strict = strict
        self.limits = limits
        self.objective_scale = guess.objective_scale
        self.flags = problem.switches.flags(mesh.middles, guess.inputs)
        self._horizon = mesh.end - problem.start
        self.shortest = min(SHORTEST_INTERVAL * self._horizon, np.diff(mesh.edges).min() / 2)
        self._junctions = [k for k, interval in enumerate(mesh.intervals) if interval.edge is Edge.JUNCTION]

    def of(
        self, problem: DynamicProblem, mesh: Mesh | None = None, guess: Guess | None = None
    ) -> "DiscreteProblem":
        """The same for a restatement of the problem."""
        return DiscreteProblem(
            problem, mesh or self.mesh, guess or self.guess, self.tolerance, self.strict, self.limits
        )

    @cached_property
    def states(self) -> Variables:
        """Arrays [state, node]."""
        guess = self.guess.states
        values = (guess.before if self.problem.events else guess.at)(self.mesh.node_times)
        scale = state_scales(self.problem, self.mesh, self.guess, values)
        lower = np.full_like(values, -np.inf)
        lower[population_mask(self.problem)] = STRICT_GUARD if self.strict else GUARD
        return Variables(values / scale, lower, np.full_like(values, np.inf), scale)

    @cached_property
    def happening(self) -> Mask:
        """[event, interval]: whether one of the system's jumps happens at the interval's start."""
        return self.problem.events.happening(self.mesh.edges, self.guess.inputs)

    @cached_property
    def earlier_flags(self) -> Array:
        """[flag, point]: for `problem.events`. They are a point's own, except at an interval's left end."""
        own, earlier = self.problem.events.flags(self.mesh.edges, self.guess.inputs)
        flags = own[: len(earlier), self.mesh.points.interval]
        flags[:, self.mesh.first_points] = earlier
        return flags

    @cached_property
    def unknowns(self) -> Variables:
        bounds = [self.problem.bounds[name] for name in self.problem.system.inputs]
        bounds += [(self.problem.start, np.inf)] * len(self._junctions)
        lower, upper = np.array(bounds).reshape(-1, 2).T
        values = np.concatenate([self.guess.inputs, self.mesh.edges[self._junctions]])
        scale = input_scales(values, lower, upper)
        scale[len(self.guess.inputs) :] = self._horizon
        return Variables(values / scale, lower / scale, upper / scale, scale)

    @cached_property
    def motion(self) -> Array:
        """How each edge (rows) moves with each scaled unknown (columns)."""
        problem = self.problem
        mesh = self.mesh
        inputs = self.guess.inputs
        motion = np.zeros((len(mesh) + 1, len(self.unknowns.guess)))
        motion[self._junctions, len(inputs) + np.arange(len(self._junctions))] = 1
        if problem.free_end:
            motion[-1, problem.position(problem.free_end)] = 1
        if problem.system.crossings and len(inputs):
            for switch in problem.switches.between(problem.start, mesh.end, inputs):
                # The start and the end stay where they are, however near a switch comes.
                inner = np.abs(mesh.edges[1:-1] - switch.time)
                if inner.size:
                    motion[1 + np.argmin(inner), : len(inputs)] += switch.gradient

        # Loose edges keep their relative places between the others.
        anchors = [*np.flatnonzero(mesh.anchored), len(mesh)]
        for column in np.flatnonzero(motion.any(axis=0)):
            motion[:, column] = np.interp(mesh.edges, mesh.edges[anchors], motion[anchors, column])
        return motion * self.unknowns.scale

    @cached_property
    def stretchable(self) -> Indices:
        """The first interval after each anchored edge, if its length can change; the loose ones follow it."""
        return np.flatnonzero(self.mesh.anchored & np.diff(self.motion, axis=0).any(axis=1))

    @cached_property
    def layout(self) -> Layout:
        return Layout(self.problem, self.mesh)

    @cached_property
    def coefficients(self) -> Variables:
        """The Bernstein coefficients of all controls, in one vector."""
        lower, upper = self.layout.bounds
        guess = np.clip(self.layout.of(self.guess.policy), lower, upper)
        scale = control_scales(self.problem, self.guess.policy)[self.layout.owner]
        return Variables(guess / scale, lower / scale, upper / scale, scale)

    @cached_property
    def control_basis(self) -> tuple[Indices, Array]:
        """(which, weights), both [control, point, :]: the real control is Σ weights·coefficients[which]."""
        which, weights = self.layout.basis(self.mesh.points.interval, self.mesh.points.fraction)
        return which, weights * self.coefficients.scale[which]

    @cached_property
    def links(self) -> Links:
        """What keeps later events out of the horizon, and then the limits on how fast controls change.

        Each of those limits has one link for a rise, and one for a fall.
        """
        approach, room = self._waiting()
        pairs = (len(room), 2 if self.problem.system.controls else 0)
        which = [np.zeros(pairs, int)]
        weights = [np.zeros(pairs)]
        motion = [approach]
        for name, rate in self.problem.max_change.items():
            if name in self.problem.pinned:
                continue
            lengths = np.diff(np.column_stack([self.mesh.edges, self.motion]), axis=0)
            earlier, spans = self.layout.neighbours(name, lengths)
            # Each link is divided by the change that it allows, so that its upper bound is one.
            times = spans[:, :1]
            steps = self.coefficients.scale[earlier, None] / (rate * times) * np.array([-1, 1])
            which += [earlier[:, None] + np.arange(2)] * 2
            weights += [steps, -steps]
            motion += [-spans[:, 1:] / times] * 2
        moves = np.vstack(motion)
        allowed = np.append(room, np.ones(len(moves) - len(room)))
        return Links(np.vstack(which), np.vstack(weights), moves, allowed + moves @ self.unknowns.guess)

    def _waiting(self) -> tuple[Array, Array]:
        """How the switches after the end near it [switch, unknown], and how far they may, both scaled.

        The mesh has no edge for such an event, so the optimiser would pull it in without paying for it.
        """
        inputs = self.guess.inputs
        waiting = self.problem.waiting(self.mesh.end, inputs)
        gradients = np.zeros((len(waiting), len(self.unknowns.guess)))
        for row, switch in enumerate(waiting):
            gradients[row, : len(inputs)] = switch.gradient
        if not waiting:
            return gradients, np.zeros(0)
        approach = self.motion[-1] - gradients * self.unknowns.scale
        distances = np.array([switch.time - self.mesh.end for switch in waiting])
        room = np.maximum(distances - CLEARANCE * self._horizon, 0)
        scale = np.maximum(distances, LEAST_DISTANCE_SCALE * self._horizon)
        return approach / scale[:, None], room / scale

    @cached_property
    def path_points(self) -> list[tuple[Indices, Mask]]:
        """For each pointwise constraint: the points at which it is imposed, and where it is an equality."""
        imposed = []
        arrivals = []
        for row, constraint in enumerate(self.problem.path):
            chosen, equal, arriving = self._imposed(row, constraint)
            imposed.append((chosen, equal))
            arrivals.append(arriving)
        level = [arrivals[row] for row, _ in self.problem.tangencies]
        return imposed + [(points, np.ones(len(points), bool)) for points in level]

    def _imposed(self, row: int, constraint: Constraint) -> tuple[Indices, Mask, Indices]:
        """A path constraint's points, where it is an equality, and where the trajectory arrives on it."""
        problem = self.problem
        points = self.mesh.points
        if constraint.at is not None:
            chosen = np.array([self.mesh.point_at(constraint.at)])
            return chosen, np.array([constraint.equality]), chosen[:0]
        if constraint.only_at_nodes:
            return points.collocated, np.zeros(len(points.collocated), bool), points.collocated[:0]

        riding = np.array([constraint.equality or row in item.riding for item in self.mesh.intervals])
        # A left end repeats the point before it, unless something can jump there.
        flags_change = np.append(False, np.diff(self.flags, axis=1).any(axis=0))
        jumps = (flags_change & problem.involves(constraint, problem.system.flags)) | (row in problem.mixed)
        jumps |= self.happening.any(axis=0)
        entering = np.append(riding[1:] & ~riding[:-1] & ~jumps[1:], False)
        arrivals = np.flatnonzero(entering[points.interval] & (points.fraction == 1))
        jumps[0] |= self._open_at_start(constraint)
        if row in problem.mixed or constraint.equality:
            # Equalities at the collocation points leave a polynomial no freedom for one more.
            jumps &= ~riding

        chosen = np.flatnonzero((points.fraction > 0) | jumps[points.interval])
        equal = riding[points.interval] & (points.fraction > 0)
        equal[arrivals] = True
        return chosen, equal[chosen], arrivals

    def _open_at_start(self, constraint: Constraint) -> bool:
        """Whether the inputs can change a constraint at the start, directly or through the initial state."""
        problem = self.problem
        return problem.involves(constraint, [*problem.system.inputs, *problem.open_initial_states])

    @cached_property
    def multiplier_guess(self) -> Multipliers | None:
        """The multipliers of the earlier solution, carried over to this mesh."""
        earlier = self.guess.earlier
        if earlier is None:
            return None
        points = self.mesh.points
        lengths = np.diff(self.mesh.edges)[points.interval]
        times = self.mesh.point_times - INSIDE * lengths * (points.fraction - 0.5)
        scale = self.states.scale / self.objective_scale
        costates = earlier.costates.at(times[points.collocated])
        defects = -costates * points.weight[points.collocated] * scale[:, 1:]
        initial = -earlier.costates.coefficients[:, 0, 0] * scale[:, 0]

        sizes = np.array([item.size for item in self.problem.constraints]) / self.objective_scale
        path = [np.zeros(len(chosen)) for chosen, _ in self.path_points]
        for row, (accrued_times, sums) in enumerate(earlier.accrued):
            if self.problem.path[row].at is not None:
                path[row] += sizes[row] * sums[-1]
            else:
                so_far = np.interp(self.mesh.cell_ends[self.path_points[row][0]], accrued_times, sums)
                path[row] = sizes[row] * np.diff(so_far, prepend=0.0)
        final = (earlier.multipliers * sizes)[len(self.problem.path) :]
        return Multipliers(initial, defects, path, final)

    def ipopt_options(self) -> dict[str, Any]:
        inequalities = len(self.coefficients.guess) + sum(len(points) for points, _ in self.path_points)
        options = ipopt_accuracy(self.tolerance * self.limits.leniency, inequalities + len(self.links.upper))
        options |= self.limits.ipopt_options()
        if self.guess.earlier:
            return options | WARM_START
        return options | (CLOSE_START if self.guess.close else COLD_START)

    def read(self, solution: NlpSolution) -> Iterate:
        """A transcription's answer in real units, with the costates that its multipliers stand for."""
        problem = self.problem
        scale = self.objective_scale
        mesh = self.mesh.moved(self.mesh.edges + self.motion @ (solution.unknowns - self.unknowns.guess))
        unknowns = np.clip(solution.unknowns, self.unknowns.lower, self.unknowns.upper) * self.unknowns.scale
        coefficients = np.clip(solution.coefficients * self.coefficients.scale, *self.layout.bounds)

        inputs = unknowns[: len(self.guess.inputs)]
        states = (solution.states * self.states.scale)[:, mesh.points.node]
        states[:, mesh.first_points] = problem.events.states_after(
            mesh.edges, states[:, mesh.first_points], inputs
        )

        path = solution.multipliers.path[: len(problem.path)]
        sums = np.array([*(part.sum() for part in path), *solution.multipliers.final])
        accrued = [
            (
                np.append(problem.start, mesh.cell_ends[chosen]),
                np.cumsum([0.0, *part]) * scale / constraint.size,
            )
            for (chosen, _), part, constraint in zip(self.path_points, path, problem.path, strict=False)
        ]
        return Iterate(
            mesh=mesh,
            inputs=inputs,
            states=mesh.polynomials(states),
            policy=self.layout.policy(mesh.edges, coefficients),
            costates=Piecewise(mesh.edges, self.costates(solution).coefficients),
            objective=solution.objective * scale,
            multipliers=sums * scale / [item.size for item in problem.constraints],
            accrued=accrued,
        )

    def costates(self, solution: NlpSolution) -> Piecewise:
        """At a collocation point, −multiplier/weight, and at a left end by the discrete adjoint equation."""
        mesh = self.mesh
        points = mesh.points
        defects = solution.multipliers.defects * self.objective_scale / self.states.scale[:, 1:]
        costates = np.zeros((len(defects), len(points.node)))
        costates[:, points.collocated] = -defects / points.weight[points.collocated]
        from_left = np.concatenate([radau(degree).derivative[:, 0] for degree in mesh.degrees.tolist()])
        costates[:, mesh.first_points] = np.add.reduceat(defects * from_left, mesh.first_nodes[:-1], axis=1)
        return mesh.polynomials(costates)
