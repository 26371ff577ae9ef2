"""One policy for all draws: the best on average or in the worst case, with constraints held in every draw."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np

from epiframe.arrays import Array
from epiframe.control import ControlPlan, ControlResult, ControlSettings
from epiframe.control.caps import Cap, worst_of
from epiframe.draws import Draws
from epiframe.errors import InfeasibleError, InputError, NoSolutionError
from epiframe.expressions import Expr, Operation, call, to_text, total
from epiframe.model.changing import cut_loose
from epiframe.results import Captions
from epiframe.simulation.over_time import MEASURE_FUNCTIONS
from epiframe.step import Context
from epiframe.uncertainty import policies
from epiframe.uncertainty.drawn import Drawn
from epiframe.uncertainty.replicas import Replicas
from epiframe.uncertainty.sources import Source, onset_of
from epiframe.uncertainty.wording import Wording

# The problem grows with each draw. With n of them, about one fresh draw in n + 1 breaks a binding constraint.
USUAL_DRAWS = 30
MOST_DRAWS = 500


class RobustPlan:
    """`nominal` is the same problem at the study's own values."""

    def __init__(self, settings: ControlSettings, context: Context) -> None:
        if "uncertainty" not in context.settings:
            raise InputError("needs draws; add an [uncertainty] table", "robust")
        self.settings = settings
        self.plain = settings.model_copy(update={"robust": None})
        self.nominal = ControlPlan(context.model, self.plain, context.folder)
        self.problem = self.nominal.problem
        self.source = Source(context.settings["uncertainty"], context)
        if stocks := [name for name in self.problem.ranges if name in context.model.compartments]:
            raise InputError(
                f"cannot choose the initial value of {stocks[0]}; make that a parameter", "robust"
            )
        if max(map(len, self.source.given.values()), default=0) > MOST_DRAWS:
            raise InputError(f"takes at most {MOST_DRAWS} draws; shorten the lists under `draws`", "robust")

    @property
    def count(self) -> int:
        table = self.source.settings
        is_stated = "samples" in table.model_fields_set and table.samples <= MOST_DRAWS
        return self.settings.robust_draws or (table.samples if is_stated else USUAL_DRAWS)

    def run(self, context: Context) -> ControlResult:
        draws = self.source.draws(context, self.count)
        self._check_scenarios(draws, context)
        onset = onset_of(context)
        chosen = [*self.problem.ranges, *self.problem.controls]
        model = cut_loose(context.model, chosen)
        drawn, settings = policies.begun(Drawn.of(model, draws, chosen, onset), self.plain)
        replicas = Replicas(drawn)
        key = "minimize" if self.problem.sign > 0 else "maximize"
        measures = {name: to_text(self._mean(text, replicas)) for name, text in settings.measures.items()}
        settings = settings.model_copy(update={key: self._objective(replicas), "measures": measures})
        wording = Wording(replicas, self.problem.conditions, draws)
        try:
            result, excused = self._excusing(wording, settings, context)
        except NoSolutionError as error:
            raise wording.failure(error) from None
        except InputError as error:
            # A backend that refuses the copies mostly refuses the problem itself, and then says so just once.
            with suppress(NoSolutionError):
                self.nominal.run()
            raise wording.refusal(error) from None
        warnings = [*draws.warnings, *drawn.warnings]
        if excused:
            warnings.append(
                f"the constraints were dropped in {excused} of the {drawn.count} draws, the dearest first; "
                "another choice of draws might do a little better"
            )
        return self._on_average(result, wording, warnings)

    def _check_scenarios(self, draws: Draws, context: Context) -> None:
        """The draws would overrule a scenario's value, and so give every scenario the same policy."""
        for name, changes in context.scenarios:
            _, held = self.source.in_scenario(changes, context)
            if drawn := [key for key in held if key in draws.names]:
                raise InputError(
                    f"draws {drawn[0]}, so the scenario '{name}' cannot set it. Give the model a factor on "
                    f"{drawn[0]}, and sweep that",
                    "robust",
                )

    def _excusing(
        self, wording: Wording, settings: ControlSettings, context: Context
    ) -> tuple[ControlResult, int]:
        """The result, and in how many draws it need not keep the constraints.

        Draws are dropped one at a time by their shadow prices; see Campi and Garatti, J. Optim. Theory Appl.
        148 (2011) 257-280.
        """
        count = len(wording.draws)
        kept = list(range(count))
        # Rounded first, or a product such as 0.07 * 100 would come to one draw more.
        fewest = math.ceil(round(settings.robust_share * count, 9))
        while True:
            subject_to = tuple(dict.fromkeys(text for draw in kept for text in wording.constraints[draw]))
            plan = _planned(wording.replicas, settings.model_copy(update={"subject_to": subject_to}), context)
            try:
                result = plan.run()
            except InfeasibleError as error:
                # There are no prices without a policy. The draws that the closest one fails go first.
                hopeless = wording.blamed(error)[: len(kept) - fewest]
                if not hopeless:
                    raise
                kept = [draw for draw in kept if draw not in hopeless]
                continue
            prices = [
                sum(abs(result.shadow_prices.get(text, 0.0)) for text in wording.own_constraints(draw))
                for draw in kept
            ]
            if len(kept) <= fewest or not max(prices) > 0:
                return result, count - len(kept)
            del kept[int(np.argmax(prices))]

    def _copies(self, text: str, replicas: Replicas) -> list[Expr]:
        formula = replicas.original.parse(text, MEASURE_FUNCTIONS)
        return [replicas.renamed(formula, k) for k in range(len(replicas.names))]

    def _mean(self, text: str, replicas: Replicas) -> Expr:
        copies = self._copies(text, replicas)
        if all(isinstance(copy, Operation) and copy.operator == "integral" for copy in copies):
            # One more state, and not one for each draw.
            integrands = [copy.operands[0] for copy in copies if isinstance(copy, Operation)]
            return call("integral", total(integrands) / len(copies))
        return total(copies) / len(copies)

    def _objective(self, replicas: Replicas) -> str:
        text = self.problem.objective_text
        copies = list(dict.fromkeys(self._copies(text, replicas)))
        if len(copies) == 1:
            return to_text(copies[0])
        if self.settings.robust == "mean":
            return to_text(self._mean(text, replicas))
        return to_text(call("max" if self.problem.sign > 0 else "min", *copies))

    def _worst_caps(self, caps: Mapping[str, Cap], wording: Wording) -> dict[str, Cap]:
        """For each constraint, the draw that comes nearest to its limit at each time."""
        worst = {}
        for condition in self.problem.conditions:
            if copies := [cap for text, cap in caps.items() if wording.as_written(text) == condition.text]:
                worst[condition.text] = worst_of(copies, self.problem, condition)
        return worst

    def _on_average(self, result: ControlResult, wording: Wording, warnings: list[str]) -> ControlResult:
        """In the names of the model itself. A costate or a shadow price is that of a change in all draws."""
        replicas = wording.replicas
        model = replicas.original
        count = len(replicas.names)

        def summed(series: Mapping[str, Array]) -> dict[str, Any]:
            names = model.compartments if series else ()
            return {
                name: np.sum([series[copies[name]] for copies in replicas.names], axis=0) for name in names
            }

        def mean(series: Mapping[str, Array]) -> dict[str, Any]:
            return {name: values / count for name, values in model.summed_stages(summed(series)).items()}

        prices: dict[str, float] = {}
        for text, price in result.shadow_prices.items():
            own = wording.as_written(text)
            prices[own] = prices.get(own, 0.0) + price
        warnings = [*self.nominal.warnings, *warnings, *wording.all_as_written(result.warnings)]
        verb = result.goal.split()[0]
        kind = "mean" if self.settings.robust == "mean" else "worst case"
        return replace(
            result,
            goal=f"{verb} the {kind}, over {count} draws, of {self.problem.objective_text}",
            states=mean(result.states),
            baseline_states=mean(result.baseline_states),
            costates=summed(result.costates),
            shadow_prices=prices,
            baseline_violations=wording.all_as_written(result.baseline_violations),
            schedules={
                name: replace(score, violations=wording.all_as_written(score.violations))
                for name, score in result.schedules.items()
            },
            caps=self._worst_caps(result.caps, wording),
            draws=count,
            pontryagin=None,
            captions=Captions.of(model),
            warnings=tuple(dict.fromkeys(warnings)),
        )


def _planned(replicas: Replicas, settings: ControlSettings, context: Context) -> ControlPlan:
    try:
        return ControlPlan(replicas.model, settings, context.folder)
    except InputError as error:
        # These keys have passed for the model itself, so they can only lack a name that now has copies.
        keys = [fault.place.split(".")[0] for fault in error.faults]
        if own := [key for key in keys if key in ("guess", "schedules")]:
            message = "reads the state, but a robust policy is the same in all draws; write it in t alone"
            raise InputError(message, own[0]) from None
        raise
