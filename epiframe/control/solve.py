"""The `control` step: solve with the chosen backend, verify, and explain."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from epiframe.arrays import Array, Mask
from epiframe.collocation import Piecewise
from epiframe.collocation.checked import VIOLATION_ALLOWED
from epiframe.collocation.piecewise import times_in
from epiframe.collocation.resimulation import Trajectory
from epiframe.control import jumps, well_posed
from epiframe.control.admissible import broken_rules
from epiframe.control.by_collocation import CollocationSolver
from epiframe.control.caps import caps_of
from epiframe.control.events import (
    check_events,
    check_measures,
    event_times,
    pressed_against_the_end,
    refuse_impossible_events,
)
from epiframe.control.optimality_system import OptimalitySystem
from epiframe.control.pontryagin import Extremal
from epiframe.control.problem import ControlProblem
from epiframe.control.result import Alternative, ControlResult
from epiframe.control.rivals import baseline_proposal, best_in_sight
from epiframe.control.schedules import ScheduleScore, score
from epiframe.control.settings import ControlSettings
from epiframe.control.solver import ControlSolution, ControlSolver
from epiframe.control.suggestions import GUESS, label_of
from epiframe.control.verification import Verification, measured_run, rerun, switching_times, verified
from epiframe.errors import Faults, InputError, NoSolutionError, blaming
from epiframe.expressions import TIME
from epiframe.model import Model
from epiframe.registry import registry
from epiframe.results import Captions, number

# Above this residual of the minimum principle, the costates and the multipliers are not to be trusted.
LARGE_RESIDUAL = 1e-2
# A constraint within this share of its size binds, and a choice within this share of its range is at a limit.
BINDING = -1e-3
AT_A_LIMIT = 1e-5
# The two times at a jump are this share of an interval apart.
HAIR = 1e-7
# A smaller step of a control, as a share of its size, is the error of the mesh.
VISIBLE_STEP = 1e-4
ALTERNATIVE_SAMPLES = 9


@dataclass(frozen=True)
class Solved:
    solution: ControlSolution
    run: Trajectory
    baseline: Trajectory | None
    verification: Verification
    why_no_baseline: str = ""


def solve_verified(problem: ControlProblem, solver: ControlSolver) -> Solved:
    well_posed.check_start(problem)
    with blaming(solver.name):
        solution = solver.solve(problem, problem.settings.options)
        run = rerun(problem, solution.policy, solution.parameters)
    verification = verified(problem, solution, run)
    baseline, why_no_baseline = _baseline(problem, solution)
    best, run = best_in_sight(
        problem, solution, run, baseline, explored=isinstance(solver, CollocationSolver)
    )
    if best is not solution:
        verification = verified(problem, best, run)
    refuse_impossible_events(problem, run, optimised=True)
    return Solved(best, run, baseline, verification, why_no_baseline)


def _baseline(problem: ControlProblem, solution: ControlSolution) -> tuple[Trajectory | None, str]:
    """The run with everything at its default, or why there is none."""
    try:
        run = measured_run(problem, baseline_proposal(problem, solution.policy.edges).policy)
    except NoSolutionError:
        return None, "the model cannot be integrated"
    try:
        refuse_impossible_events(problem, run, optimised=False)
    except (InputError, NoSolutionError) as error:
        return None, str(error)
    return run, ""


class ControlPlan:
    """A control step whose settings have been checked against the model."""

    def __init__(
        self, model: Model, settings: ControlSettings, folder: Path, solver: ControlSolver | None = None
    ) -> None:
        with Faults() as faults:
            with faults.at("backend"):
                solver = solver or registry().get("control solver", settings.backend)
            with faults.at():
                _check_options(solver, settings.options)
            problem = self.problem = ControlProblem(model, settings, folder=folder)
            self.measures = problem.measuring(settings.measures, faults, "measures.")
            with faults.at("backend"):
                if solver is not None:
                    problem.refuse_lacking(solver.name, getattr(solver, "features", ()))
            unseen = check_events(problem)
            unseen += check_measures(self.measures, faults, "measures.")
            well_posed.check_peaks(problem)
            # A jump hides a control's influence, so it is the better explanation and comes first.
            jumping = jumps.check_jumps(problem)
            self.warnings = [*problem.warnings, *well_posed.check_influence(problem), *jumping]
            self.warnings += dict.fromkeys(unseen)
        assert solver is not None
        self.solver = solver

    def run(self) -> ControlResult:
        problem = self.problem
        solved = solve_verified(problem, self.solver)
        solution = solved.solution
        run = solved.run
        switches = switching_times(problem, solution)
        events = event_times(problem, run)
        doubled = np.concatenate([_steps_with_the_model(run), *switches.values(), *events.values()])
        kept, time = _plot_samples(run.times, doubled)
        objective = problem.sign * run.objective
        end = float(time[-1])
        prices = _shadow_prices(problem, solved)
        floors = [item.text for item in problem.all_conditions if item.implied and prices.get(item.text)]
        shown = {*(item.text for item in problem.conditions), *floors}
        schedules, unscored = _scores(problem, end, objective)

        def by_compartment(values: Array) -> dict[str, Array]:
            return dict(zip(problem.model.compartments, values, strict=False))

        def summed(values: Array) -> dict[str, Array]:
            return problem.model.summed_stages(by_compartment(values))

        costates = solution.costates.at(time) * _relevant(problem) if solution.costates else np.zeros(0)
        baseline = solved.baseline
        conditions = None
        if problem.controls:
            conditions = OptimalitySystem.of(problem, floors, _extremal(problem, solved))
        return ControlResult(
            backend=self.solver.name,
            solver=solution.solver,
            method=solution.method,
            status="solved" if solution.optimal else "not shown optimal",
            proved=solution.proved,
            goal=f"{'minimize' if problem.sign > 0 else 'maximize'} {problem.objective_text}",
            objective=objective,
            parameters=dict(solution.parameters),
            baseline_objective=problem.sign * baseline.objective if baseline else math.nan,
            baseline_violations=_violations(problem, baseline) if baseline else (),
            measures={
                name: measured_run(measure, solution.policy, solution.parameters).objective
                for name, measure in self.measures.items()
            },
            end=end,
            time=time,
            states=summed(run.states[:, kept]),
            controls=dict(zip(problem.controls, run.controls[:, kept], strict=True)),
            costates=by_compartment(costates),
            baseline_states=summed(_states_at(baseline, run.times)[:, kept]) if baseline else {},
            switches=switches,
            events=events,
            caps=caps_of(problem, run, kept, baseline),
            baseline_is_idle=_is_idle(problem),
            shadow_prices={text: price for text, price in prices.items() if text in shown},
            alternatives=tuple(_alternative(problem, other, objective) for other in solution.alternatives),
            schedules=schedules,
            pontryagin=conditions,
            verification=solved.verification,
            tolerance=problem.tolerance,
            seed=problem.seed,
            captions=Captions.of(problem.model),
            warnings=(*self.warnings, *solution.warnings, *_worries(problem, solved, floors), *unscored),
        )


def _check_options(solver: ControlSolver | None, options: Mapping[str, Any]) -> None:
    # A solver need not be a subclass, and may then lack the method.
    if solver is not None and hasattr(solver, "check_options"):
        with blaming(solver.name):
            solver.check_options(options)


def _is_idle(problem: ControlProblem) -> bool:
    """Whether the defaults mean that nothing is done. Of a constant, such as a start day, nobody can tell.

    Nor of an event, which may be a campaign or a lockdown of its own.
    """
    model = problem.model
    return not (problem.ranges or model.events) and not any(model.values[name] for name in model.controls)


def _relevant(problem: ControlProblem) -> Array:
    """A state that reaches no objective or constraint has a costate of zero, not the solver's 1e-8."""
    dynamic = problem.dynamic
    reached = dynamic.system.reach([dynamic.objective, *(item.excess for item in dynamic.constraints)])
    return np.array([[float(name in reached)] for name in dynamic.system.states])


def _extremal(problem: ControlProblem, solved: Solved) -> Extremal:
    run = solved.run
    states = problem.dynamic.system.states
    values: dict[str, Array | float] = {TIME: run.times, **solved.solution.parameters}
    values |= zip(states, run.states, strict=True)
    values |= zip(problem.controls, run.controls, strict=True)
    costates = solved.solution.costates
    return Extremal(values, dict(zip(states, costates.at(run.times), strict=False)) if costates else {})


def _steps_with_the_model(run: Trajectory) -> Array:
    """Where a control steps with a series, by too little to be a switch.

    Lines through one side only would be biased on every day, and a simulation of them would miss the optimum.
    """
    flags_change = np.diff(run.flags[..., 0], axis=1).any(axis=0)
    steps = np.abs(run.controls[:, 1:, 0] - run.controls[:, :-1, -1])
    sizes = np.abs(run.controls).max(axis=(1, 2), initial=0.0)
    is_visible = (steps > VISIBLE_STEP * sizes[:, None]).any(axis=0)
    return run.times[1:, 0][flags_change & is_visible]


def _plot_samples(samples: Array, jumps: Array) -> tuple[Mask, Array]:
    """Each edge once; at a jump twice, a hair apart, so that straight lines draw it upright."""
    times = samples.copy()
    kept = np.ones(times.shape, bool)
    kept[:-1, -1] = np.isin(times[:-1, -1], jumps)
    times[:-1, -1] -= HAIR * (times[:-1, -1] - times[:-1, 0])
    return kept, times[kept]


def _states_at(run: Trajectory, times: Array) -> Array:
    """The baseline has samples of its own where an optimised constant has moved a switch."""
    if np.array_equal(run.times, times):
        return run.states
    return Piecewise.fitting(np.append(run.times[:, 0], run.times[-1, -1]), run.states).at(times)


def _violations(problem: ControlProblem, run: Trajectory) -> tuple[str, ...]:
    """The constraints and the limits that the baseline breaks."""
    allowed = VIOLATION_ALLOWED * problem.tolerance
    constraints = zip(problem.dynamic.constraints, run.violations, strict=True)
    broken = [item.text for item, violation in constraints if violation > allowed]
    for name, values in zip(problem.controls, run.controls, strict=True):
        broken += [rule for rule, _ in broken_rules(problem, name, run.times.ravel(), values.ravel())]
    for name, (lower, upper) in problem.ranges.items():
        if not lower <= problem.defaults[name] <= upper:
            broken.append(f"the range of {name}")
    return tuple(broken)


def _alternative(problem: ControlProblem, other: ControlSolution, optimum: float) -> Alternative:
    fractions = np.linspace(0, 1, ALTERNATIVE_SAMPLES)
    switches = np.concatenate([[], *switching_times(problem, other).values()])
    kept, time = _plot_samples(times_in(other.policy.edges, fractions), switches)
    objective = problem.sign * other.objective
    controls = dict(zip(problem.controls, other.policy.sample(fractions)[:, kept], strict=True))
    return Alternative(
        objective, problem.sign * (objective - optimum), dict(other.parameters), time, controls
    )


def _scores(
    problem: ControlProblem, end: float, optimum: float
) -> tuple[dict[str, ScheduleScore], list[str]]:
    """The schedules that can be scored, and a warning for each suggestion that cannot be simulated."""
    failures = dict(problem.suggestions.failures)
    scores = {}
    for name, model in problem.suggestions.scheduled.items():
        if label_of(name) not in failures:
            try:
                scores[name] = score(problem, model, end, optimum)
            except NoSolutionError as error:
                failures[label_of(name)] = str(error)
    return scores, [
        f"{label} is {'not used' if label == GUESS else 'not scored'}, since it cannot be simulated: {reason}"
        for label, reason in failures.items()
    ]


def _shadow_prices(problem: ControlProblem, solved: Solved) -> dict[str, float]:
    """How the optimal objective changes as the right-hand side of each constraint rises by one."""
    multipliers = solved.solution.multipliers
    if multipliers is None:
        return {}
    run = solved.run
    excesses = np.concatenate([run.worst[0].max(axis=1), run.final_excess])
    noise = problem.tolerance * abs(run.objective)
    prices = {}
    for item, multiplier, excess in zip(problem.dynamic.constraints, multipliers, excesses, strict=True):
        binds = excess > BINDING and abs(multiplier) * item.size > noise
        prices[item.text] = -problem.sign * item.sense * multiplier if binds else 0.0
    if (solved.verification.minimum_principle_residual or 0.0) > LARGE_RESIDUAL:
        return {text: math.nan if price else 0.0 for text, price in prices.items()}
    return prices


def _worries(problem: ControlProblem, solved: Solved, floors: list[str]) -> list[str]:
    worries = [
        f"the policy is limited by {text}: the model alone would take this compartment below zero. "
        "If it may be negative, declare it with signed = true"
        for text in floors
    ]
    if solved.baseline is None:
        worries.append(f"there is no baseline: with the controls at their defaults, {solved.why_no_baseline}")
    if (residual := solved.verification.minimum_principle_residual or 0.0) > LARGE_RESIDUAL:
        worries.append(
            f"the minimum principle holds only to {residual:.1e} of the objective; "
            "the policy may not be optimal, its costates are unreliable, and no shadow price is given. "
            "Constraints that bind at once and say the same are one cause: move one a little"
        )
    worries += pressed_against_the_end(problem, solved.run)
    end = solved.run.times[-1, -1]
    earliest, latest = problem.ends
    if earliest < latest and min(end - earliest, latest - end) < AT_A_LIMIT * (latest - earliest):
        worries.append(
            f"the free end, {number(end)}, is at a limit of its range; widen the range unless that is meant"
        )
    return worries
