"""The check that every control solver's answer must pass, whoever wrote the solver."""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from epiframe.arrays import Array, subdivided
from epiframe.collocation import Piecewise
from epiframe.collocation.checked import CHECK_SAMPLES, NEGLIGIBLE, VIOLATION_ALLOWED, check_tolerance
from epiframe.collocation.problem import SAME_TIME
from epiframe.collocation.resimulation import Trajectory
from epiframe.collocation.scaling import control_scales
from epiframe.control.admissible import fault_of
from epiframe.control.guesses import constant_candidates, typical_objective
from epiframe.control.problem import ControlProblem
from epiframe.control.solver import ControlSolution
from epiframe.errors import NoSolutionError
from epiframe.results import number

# A run is sampled at about this many times, and at most so often in one interval.
PLOT_POINTS = 500
MOST_SAMPLES = 128
# With so many intervals, the samples of the search's own checks are about right for a plot too.
USUAL_INTERVALS = range(24, 199)
# A control switches if it jumps by these shares of its range: at a junction, and anywhere else.
JUMP_AT_JUNCTION = 0.01
JUMP_ELSEWHERE = 0.25
# A policy's own mesh may be blind to a peak. On so many intervals the samples show where it is.
PEAK_INTERVALS = 100


@dataclass(frozen=True)
class Verification:
    """All relative. `minimum_principle_residual` is ∫ (H − min over u of H) dt, over the objective."""

    objective_error: float
    constraint_violation: float
    minimum_principle_residual: float | None


def rerun(
    problem: ControlProblem, policy: Piecewise, constants: Mapping[str, float] | None = None
) -> Trajectory:
    """The accurate trajectory under `policy`, with the optimised `constants`."""
    inputs = problem.inputs(policy.edges[-1], constants or {})
    policy = with_needed_edges(problem, policy, inputs)
    intervals = len(policy.edges) - 1
    if problem.dynamic.path or intervals in USUAL_INTERVALS:
        samples = max(CHECK_SAMPLES, min(PLOT_POINTS // intervals, MOST_SAMPLES) + 1)
    else:
        samples = int(np.clip(PLOT_POINTS // intervals, 2, MOST_SAMPLES)) + 1
    return problem.resimulation.run(policy, inputs, samples, check_tolerance(problem.tolerance))


def measured_run(
    problem: ControlProblem, policy: Piecewise, constants: Mapping[str, float] | None = None
) -> Trajectory:
    """As `rerun`, for a policy whose mesh was not refined for this problem's peaks."""
    if not problem.dynamic.peaks:
        return rerun(problem, policy, constants)
    edges = policy.edges
    horizon = edges[-1] - edges[0]
    parts = np.ceil(PEAK_INTERVALS * np.diff(edges) / horizon).astype(int)
    edges = subdivided(edges, parts)
    run = rerun(problem, policy.on(edges), constants)

    # A short outbreak in a long horizon has few samples. So each around its top becomes an edge.
    heights, _ = run.worst
    tops = [heights[row].argmax() for row in problem.dynamic.peaks.values()]
    return rerun(problem, policy.on(np.union1d(edges, run.times[tops, 1:-1])), constants)


def with_needed_edges(problem: ControlProblem, policy: Piecewise, inputs: Array) -> Piecewise:
    """The same policy, with an edge at every switch of the model and at the time of every condition."""
    start, end = policy.edges[[0, -1]]
    times = [switch.time for switch in problem.dynamic.switches.between(start, end, inputs)]
    times += [item.at for item in problem.dynamic.path if item.at is not None and item.at < end]
    missing = [time for time in times if np.abs(policy.edges - time).min() > SAME_TIME * (end - start)]
    return policy.on(np.union1d(policy.edges, missing)) if missing else policy


def objective_size(problem: ControlProblem, objective: float) -> float:
    """An optimum of zero has no size of its own to measure errors against."""
    return max(abs(objective), NEGLIGIBLE * typical_objective(constant_candidates(problem)))


def verified(problem: ControlProblem, solution: ControlSolution, run: Trajectory) -> Verification:
    difference = abs(solution.objective - run.objective)
    size = abs(run.objective)
    if not difference < problem.tolerance * size / 2:
        size = objective_size(problem, run.objective)
    if fault := _fault(problem, solution, run, difference / size):
        raise NoSolutionError(
            f"the answer of '{problem.settings.backend}' failed verification: {fault}. Try another backend",
            solution,
        )
    return Verification(difference / size, run.violation, _residual(problem, solution, run, size))


def _fault(problem: ControlProblem, solution: ControlSolution, run: Trajectory, error: float) -> str:
    if not run.violation <= VIOLATION_ALLOWED * problem.tolerance:
        broken = problem.dynamic.constraints[int(np.argmax(run.violations))]
        return f"it breaks '{broken.text}' by {number(100 * run.violation, 3)}%"
    if not error <= problem.tolerance:
        return (
            f"it claims the objective {number(problem.sign * solution.objective, 9)}, but re-simulation "
            f"gives {number(problem.sign * run.objective, 9)}"
        )
    return fault_of(problem, solution.policy, solution.parameters)


def _residual(
    problem: ControlProblem, solution: ControlSolution, run: Trajectory, size: float
) -> float | None:
    costates = solution.costates
    if (
        costates is None
        or len(costates.coefficients) != len(run.states)
        or not problem.dynamic.free_form.any()
    ):
        return None
    edges = np.append(run.times[:, 0], run.times[-1, -1])
    states = Piecewise.fitting(edges, run.states)
    gap = problem.resimulation.principle.gap(
        solution.policy.on(edges), states, costates.on(edges), run.inputs
    )
    return max(float(gap.loss.sum()), 0.0) / size


def switching_times(problem: ControlProblem, solution: ControlSolution) -> dict[str, Array]:
    """Where each control jumps."""
    policy = solution.policy
    inner = policy.edges[1:-1]
    jumps = np.abs(policy.coefficients[:, 1:, 0] - policy.coefficients[:, :-1, -1])
    least = np.where(np.isin(inner, solution.junctions), JUMP_AT_JUNCTION, JUMP_ELSEWHERE)
    scales = control_scales(problem.dynamic, policy)
    return {
        name: inner[jump > least * scale]
        for name, jump, scale in zip(problem.controls, jumps, scales, strict=True)
    }
