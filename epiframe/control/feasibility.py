"""Before a problem is called infeasible: how close can any policy come to meeting its constraints?"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from epiframe.collocation import DynamicProblem, Transcription
from epiframe.collocation.optimal import first_solution
from epiframe.collocation.refinement import CHECK_SAMPLES, Refiner
from epiframe.collocation.resimulation import Resimulation, Trajectory
from epiframe.control.guesses import Candidate, random_candidates
from epiframe.control.problem import ControlProblem
from epiframe.control.well_posed import shortfall
from epiframe.errors import InfeasibleError, NoSolutionError
from epiframe.expressions import Name
from epiframe.results import number

SLACK = "@slack"
FEASIBLE = 1e-5


def least_violation(
    problem: ControlProblem,
    transcribe: Callable[[DynamicProblem], Transcription],
    candidates: list[Candidate],
) -> Candidate:
    """A policy that meets the constraints, to start again from; or the error that says why none does."""
    elastic = _elastic(problem.dynamic)
    refiner = Refiner(transcribe(elastic), Resimulation(elastic), 1e-4, typical=1.0)
    attempts = []
    for candidate in [*candidates[:3], *random_candidates(problem, 1)]:
        try:
            iterate = first_solution(
                refiner,
                candidate.policy,
                np.append(candidate.inputs, candidate.violation + 0.1),
                stepwise=True,
            )
            run = problem.resimulation.run(iterate.policy, iterate.inputs[:-1], CHECK_SAMPLES, 1e-8)
        except NoSolutionError:
            continue
        if iterate.objective < FEASIBLE:
            return Candidate(iterate.policy, run.inputs, run.objective, run.violation)
        attempts.append((iterate, run))
    if not attempts or candidates[0].violation < FEASIBLE:
        return candidates[0]
    iterate, run = min(attempts, key=lambda attempt: attempt[0].objective)
    raise InfeasibleError(_explanation(problem, run), iterate)


def _elastic(dynamic: DynamicProblem) -> DynamicProblem:
    """Minimise the largest relative violation. An equality gives way on both sides."""
    slack = Name(SLACK)

    def relaxed(constraints: tuple, exempt: set[int]) -> tuple:
        eased = [
            item if row in exempt else replace(item, excess=item.excess - item.size * slack, equality=False)
            for row, item in enumerate(constraints)
        ]
        mirrored = [
            replace(item, excess=-item.excess - item.size * slack, equality=False)
            for item in constraints
            if item.equality
        ]
        return (*eased, *mirrored)

    # The ceilings of peaks would float free without the objective, so they keep a trace of it.
    ceilings = sum(Name(name) * (1e-7 / dynamic.path[row].size) for name, row in dynamic.peaks.items())
    return replace(
        dynamic,
        system=replace(dynamic.system, inputs={**dynamic.system.inputs, SLACK: 1.0}),
        bounds={**dynamic.bounds, SLACK: (0.0, np.inf)},
        objective=slack + ceilings,
        path=relaxed(dynamic.path, set(dynamic.peaks.values())),
        final=relaxed(dynamic.final, set()),
    )


def _explanation(problem: ControlProblem, run: Trajectory) -> str:
    dynamic, (heights, times) = problem.dynamic, run.worst
    implied = {item.text for item in problem.all_conditions if item.implied}
    lines = []
    for row, (constraint, violation) in enumerate(
        zip((*dynamic.path, *dynamic.final), run.violations, strict=True)
    ):
        if violation > run.violation / 2:
            when = "over the horizon"
            if row < len(dynamic.path):
                first = run.times[run.excess[row] > 0].min(initial=times[row, heights[row].argmax()])
                when = (
                    f"from t = {number(first, 4)}, worst at t = "
                    f"{number(times[row, heights[row].argmax()], 4)},"
                )
            hint = (
                " (a compartment; declare it with signed = true if it may be negative)"
                if constraint.text in implied
                else ""
            )
            lines.append(f"'{constraint.text}'{hint} fails {when} by {shortfall(violation, constraint.size)}")
    return (
        f"the problem is infeasible. Under the policy that comes closest, {', and '.join(lines)}. "
        f"Loosen {'one of these' if len(lines) > 1 else 'it'}, or widen the bounds of the controls"
    )
