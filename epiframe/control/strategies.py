"""The `strategies` step: every subset of the controls, optimised and ranked by cost-effectiveness."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations

import numpy as np

from epiframe.collocation import Piecewise
from epiframe.control.cost_effectiveness import TIE, rank
from epiframe.control.events import check_measures, pressed_against_the_end, refuse_impossible_events
from epiframe.control.problem import ControlProblem
from epiframe.control.settings import StrategiesSettings
from epiframe.control.solve import ControlPlan, solve_verified
from epiframe.control.strategies_result import StrategiesResult, Strategy
from epiframe.control.verification import measured_run
from epiframe.errors import Faults, InfeasibleError, InputError, NoSolutionError
from epiframe.expressions.tokens import family_of
from epiframe.parallel import run_all
from epiframe.results import Captions

MOST_CONTROLS = 8
# Cost and burden trade off along a flat optimum, so each needs a tighter tolerance than their sum.
TIGHTER = 10
TIGHTEST = 1e-10
# Less than this share of the burden, averted, is too little to divide a cost by.
NOTHING_AVERTED = 1e-2 * TIE
# For the strategy of doing nothing: the edges of its run, and the violation that counts as breaking.
IDLE_EDGES = 50
BROKEN = 1e-4


class StrategiesPlan:
    def __init__(self, control: ControlPlan, settings: StrategiesSettings) -> None:
        problem = control.problem
        self.model = problem.model
        self.solver = control.solver
        tolerance = max(problem.tolerance / TIGHTER, TIGHTEST)
        # A guess and a schedule are written for all the controls at once.
        self.control = problem.settings.model_copy(
            update={"tolerance": tolerance, "guess": {}, "schedules": {}}
        )
        self.controls = problem.controls
        with Faults() as faults:
            self.measures = problem.measuring({"cost": settings.cost, "burden": settings.burden}, faults)
            self.warnings = check_measures(self.measures, faults)
        # The members of an indexed control come and go together.
        self.families = list(dict.fromkeys(map(family_of, self.controls)))
        if not self.families:
            raise InputError("there is no control to choose among; declare some in the model")
        if len(self.families) > MOST_CONTROLS:
            raise InputError(
                f"{len(self.families)} controls give too many subsets; the limit is {MOST_CONTROLS}. "
                "Index them by a group"
            )

    def run(self) -> StrategiesResult:
        sizes = range(len(self.families) + 1)
        subsets = [subset for size in sizes for subset in combinations(self.families, size)]
        labels = ["+".join(subset) or "none" for subset in subsets]
        found = dict(zip(labels, run_all(self._strategy, subsets, "strategies"), strict=True))
        feasible = {name: item for name, item in found.items() if item.verdict != "infeasible"}
        if len(feasible) == 1:
            raise InfeasibleError(found[labels[-1]].note)

        nothing = found["none"]
        for name, place in rank({name: (item.cost, -item.burden) for name, item in feasible.items()}).items():
            averted = nothing.burden - found[name].burden
            measurable = abs(averted) > NOTHING_AVERTED * abs(nothing.burden)
            acer = (found[name].cost - nothing.cost) / averted if measurable else math.nan
            found[name] = replace(
                found[name], averted=averted, acer=acer, icer=place.icer, verdict=place.verdict
            )
        result = StrategiesResult.of(found)
        return replace(result, warnings=(*self.warnings, *result.warnings))

    def _strategy(self, subset: tuple[str, ...]) -> Strategy:
        whole = ControlProblem(self.model, self.control)
        defaults = np.array([self.model.values[name] for name in self.controls])
        chosen = [name for name in self.controls if family_of(name) in subset]
        if not chosen:
            edges = np.linspace(whole.start, whole.ends[1], IDLE_EDGES)
            try:
                return self._measured(whole, Piecewise.constant(edges, defaults), {}, chosen, "")
            except NoSolutionError as error:
                raise NoSolutionError(f"with the controls at their defaults, {error}") from None
        try:
            solution = solve_verified(ControlProblem(self.model, self.control, chosen), self.solver).solution
        except InfeasibleError as error:
            return Strategy(verdict="infeasible", note=str(error), captions=Captions.of(self.model))
        except NoSolutionError as error:
            raise NoSolutionError(f"with {'+'.join(subset)}, {error}", error.last_iterate) from None

        own = solution.policy
        coefficients = np.ones(own.coefficients.shape[1:]) * defaults[:, None, None]
        coefficients[[self.controls.index(name) for name in chosen]] = own.coefficients
        policy = Piecewise(own.edges, coefficients)
        return self._measured(whole, policy, solution.parameters, chosen, "; ".join(solution.warnings))

    def _measured(
        self,
        whole: ControlProblem,
        policy: Piecewise,
        constants: Mapping[str, float],
        chosen: list[str],
        note: str,
    ) -> Strategy:
        """`policy` has all the controls, of which the `chosen` ones were optimised."""
        run = measured_run(whole, policy, constants)
        refuse_impossible_events(whole, run, optimised=bool(chosen))
        if chosen:
            note = "; ".join(filter(None, [note, *pressed_against_the_end(whole, run)]))
        elif run.violation > BROKEN:
            note = "it breaks a constraint, and is ranked only as the point of reference"
        cost, burden = (
            measured_run(measure, policy, constants).objective for measure in self.measures.values()
        )
        controls = dict(zip(self.controls, run.controls, strict=True))
        infected = [list(self.model.compartments).index(name) for name in self.model.infected]
        return Strategy(
            objective=whole.sign * run.objective,
            cost=cost,
            burden=burden,
            note=note,
            time=run.times.ravel(),
            controls={name: controls[name].ravel() for name in chosen},
            parameters=dict(constants),
            infected=run.states[infected].sum(axis=0).ravel() if infected else None,
            captions=Captions.of(self.model),
        )
