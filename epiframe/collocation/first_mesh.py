"""The first solution from a candidate, on a mesh that follows its epidemic."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from epiframe.arrays import Array
from epiframe.collocation.iterate import Candidate, Guess, Iterate
from epiframe.collocation.mesh import FOLLOWING, Edge, Mesh, following, usual_arcs
from epiframe.collocation.mesh_plan import CUT_MARGIN, highest_degree, is_large
from epiframe.collocation.optimality import Gap
from epiframe.collocation.piecewise import Piecewise, times_in
from epiframe.collocation.problem import DynamicProblem
from epiframe.collocation.refinement import Refiner
from epiframe.collocation.scaling import noticeable_change
from epiframe.errors import NoSolutionError

# (intervals, degree) of the first mesh. A linear control needs many cheap intervals to show its arcs.
SMOOTH_MESH = (8, 5)
LINEAR_MESH = (60, 3)
ROUGH_RTOL = 1e-6
ROUGH_ACCURACY = 2e-3
MOST_FIRST_INTERVALS = 300
# An explored objective is scaled by its own size, down to this share of a typical one.
CLOSE_SHARE = 1e-2
# As shares of the horizon: edges this near each other touch, and a switch is lifted this far over another.
TOUCHING = 1e-4
HOP = 1e-3
MOST_HOPS = 40
# A switch that keeps leaving the horizon and coming back outdates every mesh, without any gain.
MOST_FRUITLESS = 2
FIRST_LENIENCY = 100.0
# An edge moves by up to this share of an interval to meet a corner. Further would spoil the states.
SHIFT = 0.15


def first_solution(
    refiner: Refiner, candidate: Candidate, stepwise: bool = False, hops: int = MOST_HOPS
) -> Iterate:
    """With `stepwise`, every control is constant within an interval.

    On one mesh, a switch that moves with the inputs cannot pass another edge, or enter the horizon. The
    mesh is made anew for as long as that gains anything, but at most `hops` times.
    """
    problem = refiner.problem
    iterate = _solved(refiner, candidate, stepwise)
    fruitless = 0
    for _ in range(hops if problem.system.switches_move else 0):
        outdated = _is_outdated(problem, iterate)
        inputs = iterate.inputs if outdated else _lifted(problem, iterate, candidate.inputs)
        if inputs is None:
            break
        candidate = Candidate(iterate.policy, inputs, iterate.objective, 0.0)
        try:
            further = _solved(refiner, candidate, stepwise)
        except NoSolutionError:
            break
        gain = (iterate.objective - further.objective) / refiner.size(iterate.objective)
        fruitless = fruitless + 1 if gain < refiner.tolerance else 0
        if fruitless and (not outdated or fruitless > MOST_FRUITLESS):
            break
        iterate = further
    return iterate


def _solved(refiner: Refiner, candidate: Candidate, stepwise: bool) -> Iterate:
    problem = refiner.problem
    policy = candidate.policy
    stepped = (refiner.problem.linear | stepwise) & ~problem.held
    count, degree = LINEAR_MESH if stepped.any() else SMOOTH_MESH
    if candidate.trajectory and stepped.any():
        # The path has a corner at each of the candidate's steps, which only an edge can follow.
        steps = len(policy.edges) - 1
        count = steps * math.ceil(count / steps)
    degree = min(degree, highest_degree(problem))
    even = Mesh.even(problem, candidate.inputs, count, degree, usual_arcs(problem, stepped))

    if candidate.trajectory:
        path, costates = candidate.trajectory
        scale = max(abs(candidate.objective), CLOSE_SHARE * refiner.typical)

        def noticeable(edges: Array) -> Array:
            return noticeable_change(np.abs(_sampled(costates, edges)).max(axis=2), scale)

        mesh, states = following(
            even, partial(_sampled, path), ROUGH_ACCURACY, MOST_FIRST_INTERVALS, noticeable
        )
        if problem.is_smooth:
            gap = refiner.resimulation.principle.gap(
                policy.on(mesh.edges), states, costates.on(mesh.edges), candidate.inputs
            )
            mesh = _with_corners(mesh, gap)
        guess = Guess(candidate.inputs, states, policy, scale, close=True, costates=costates)
        if is_large(problem) and problem.free_form.any():
            # Its steps are dear, and this mesh is seldom the last. Rough multipliers can mislead a small one.
            guess = replace(guess, earlier=candidate.earlier)
            refiner = replace(refiner, limits=replace(refiner.limits, leniency=FIRST_LENIENCY))
        return refiner.solve(mesh, guess)

    def simulated(edges: Array) -> Array:
        return refiner.resimulation.states(policy.on(edges), candidate.inputs, len(FOLLOWING), ROUGH_RTOL)

    mesh, states = following(even, simulated, ROUGH_ACCURACY, MOST_FIRST_INTERVALS)
    rough = refiner.resimulation.along(policy.on(mesh.edges), candidate.inputs, states.sample(FOLLOWING))
    return refiner.solve(
        mesh, Guess(rough.inputs, states, policy, max(abs(rough.objective), refiner.typical))
    )


def _with_corners(mesh: Mesh, gap: Gap) -> Mesh:
    """With an edge where a control should join or leave a bound or a supply. That often saves a mesh."""
    edges = mesh.edges.copy()
    movable = np.append(~mesh.anchored, False)
    cuts = []
    for k, length in enumerate(np.diff(mesh.edges)):
        latest = 0.0
        for fraction in sorted(gap.corners(range(len(gap.loss)), k)):
            nearest = k + round(fraction)
            time = mesh.edges[k] + fraction * length
            if movable[nearest] and min(fraction, 1 - fraction) < SHIFT:
                edges[nearest] = time
                movable[nearest] = False
            elif latest + CUT_MARGIN < fraction < 1 - CUT_MARGIN:
                cuts.append(time)
            # Corners that follow each other closely are noise, and share the first one's edge.
            latest = fraction
    return mesh.moved(edges).cut_at(cuts)


def _sampled(functions: Piecewise, edges: Array) -> Array:
    values = functions.at(times_in(edges, FOLLOWING))
    values[..., -1] = functions.before(edges[1:])
    return values


def _is_outdated(problem: DynamicProblem, iterate: Iterate) -> bool:
    """Whether the switches and fixed times are no longer where the mesh has its edges for them."""
    mesh = iterate.mesh
    own = mesh.edges[:-1][mesh.anchored]
    wanted = Mesh.even(problem, iterate.inputs, 1, 1).edges[:-1]
    return len(own) != len(wanted) or bool(np.abs(own - wanted).max() > TOUCHING * (mesh.end - problem.start))


def _lifted(problem: DynamicProblem, iterate: Iterate, before: Array) -> Array | None:
    """Inputs a little further on the way from `before`, if a switch has been pressed against an edge."""
    mesh = iterate.mesh
    horizon = mesh.end - problem.start
    anchors = np.flatnonzero(mesh.anchored)
    is_switch = np.array([mesh.intervals[k].edge is Edge.SWITCH for k in anchors])
    pressed = np.diff(mesh.edges[[*anchors, -1]]) < TOUCHING * horizon
    waiting = problem.waiting(mesh.end, iterate.inputs)
    entering = [switch for switch in waiting if switch.time - mesh.end < TOUCHING * horizon]
    if not (entering or (pressed & (is_switch | np.append(is_switch[1:], False))).any()):
        return None
    inside = problem.switches.between(problem.start, mesh.end, iterate.inputs)
    gradients = np.array([switch.gradient for switch in inside + entering])
    travel = (iterate.inputs - before) * gradients.any(axis=0)
    fastest = np.abs(gradients @ travel).max()
    if not fastest:
        return None
    lower, upper = np.array([problem.bounds[name] for name in problem.system.inputs]).T
    return np.clip(iterate.inputs + HOP * horizon * travel / fastest, lower, upper)
