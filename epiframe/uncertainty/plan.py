"""The `uncertainty` step."""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from epiframe import progress
from epiframe.analysis.doubts import without_endemic_state
from epiframe.analysis.reproduction import Reproduction, basic_reproduction
from epiframe.arrays import Array
from epiframe.errors import EpiframeError, InputError, NoSolutionError
from epiframe.expressions import needed
from epiframe.model import Model
from epiframe.results import Captions
from epiframe.results.blocks import listing
from epiframe.results.summary import Summary
from epiframe.simulation import SimulationPlan
from epiframe.simulation.outcomes import Outcomes, spreads
from epiframe.step import Context
from epiframe.stochastic import StochasticPlan
from epiframe.stochastic.ensemble import INFECTED
from epiframe.uncertainty import policies
from epiframe.uncertainty.drawn import Drawn
from epiframe.uncertainty.result import (
    AnalysisDraws,
    PolicyDraws,
    PolicyOutcome,
    RunDraws,
    ScenarioDraws,
    UncertaintyResult,
)
from epiframe.uncertainty.settings import UncertaintySettings
from epiframe.uncertainty.simulating import NEGATIVE, simulated
from epiframe.uncertainty.sources import Source, onset_of

REACHED = ("simulate", "analyze", "control", "stochastic")
R0 = "r0"
OBJECTIVE = "@objective"
SAME_R0 = 1e-9
# A robust policy is judged on at least this many draws.
FRESH = 2000
# An sd is usually a quarter of the 95% interval. At this many intervals, the tails have taken it over.
LONG_TAILED = 2


class UncertaintyPlan:
    def __init__(self, settings: UncertaintySettings, context: Context) -> None:
        self.source = Source(settings, context)
        if not any(step in context.settings for step in REACHED):
            raise InputError(f"has no step to carry its draws to; add one of {', '.join(REACHED)}")

    def run(self, context: Context) -> UncertaintyResult:
        return _Propagation(self.source, context).result()


class _Propagation:
    """Each part adds to `warnings`."""

    def __init__(self, source: Source, context: Context) -> None:
        self.source = source
        self.draws = draws = source.draws(context)
        self.context = context
        self.settings = context.settings
        self.onset = onset_of(context)
        self.drawn = Drawn.of(context.model, draws, onset=self.onset)
        self.warnings = list(draws.warnings)

    def result(self) -> UncertaintyResult:
        simulation, own = self._simulation()
        r0 = self._r0(self.drawn)
        analysis = None
        if r0 is not None:
            self.warnings += Outcomes({"R0": r0}, np.zeros(len(r0), bool)).undefined(["R0"], "draws")
            analysis = AnalysisDraws(Summary.of(r0), float(np.mean(r0[np.isfinite(r0)] > 1)))
            own.setdefault(R0, r0)
        summaries = {"R0": analysis.r0} if analysis else {}
        self.warnings += _long_tailed(summaries | dict(simulation.measures if simulation else {}))
        if self.context.scenarios and not own:
            self.warnings.append("the scenarios get no intervals; for those, give [simulate] some `measures`")
        strategies, acceptability = self._strategies()
        return UncertaintyResult(
            source=self.draws.source,
            samples=len(self.draws),
            seed=self.source.settings.seed,
            parameters={name: Summary.of(column) for name, column in self.draws.columns.items()},
            simulate=simulation,
            analyze=analysis,
            control=self._control(),
            strategies=strategies,
            acceptability=acceptability,
            stochastic=self._stochastic(),
            sweep=tuple(
                self._scenario(name, changes, own) for name, changes in self.context.scenarios if own
            ),
            captions=self._captions(),
            warnings=tuple(dict.fromkeys(self.warnings)),
        )

    def _captions(self) -> Captions:
        """The bands are on the clock of the runs that they surround."""
        runs = self.context.results.get("simulate") or self.context.results.get("stochastic")
        return runs.captions if runs else Captions.of(self.context.model)

    def _noted(self, outcomes: Outcomes, where: str, drawn: Drawn | None = None) -> None:
        self.warnings += [f"{where}: {text}" for text in (drawn.warnings if drawn else ())]
        if failed := int(outcomes.failed.sum()):
            self.warnings.append(
                f"{where}: {failed:,} of {len(outcomes.failed):,} draws could not be run and are left out, "
                f"which may bias the rest{outcomes.cause or without_endemic_state(self.context.model)}"
            )
        if negative := int(np.nansum(outcomes.measures.get(NEGATIVE, 0))):
            self.warnings.append(
                f"{where}: a compartment falls below zero in {negative:,} of {len(outcomes.failed):,} draws. "
                "Make its outflows stop when it is empty, or narrow the draws"
            )
        named = [name for name in outcomes.measures if not name.startswith("@")]
        self.warnings += [f"{where}: {text}" for text in outcomes.undefined(named, "draws")]

    def _simulation(self) -> tuple[RunDraws | None, dict[str, Array]]:
        """And the measures in each draw."""
        if "simulate" not in self.settings:
            return None, {}
        if "simulate" not in self.context.results:
            # Outside a study, no step has checked the simulation or given its warnings.
            context = self.context
            own = SimulationPlan(context.model, self.settings["simulate"], context.folder, basic_reproduction)
            self.warnings += own.warnings
        drawn, settings = self.drawn.begun(self.settings["simulate"])
        outcomes, plan = simulated(drawn, settings, self.context.folder, bands=True)
        self._noted(outcomes, "simulate", drawn)
        return _run_draws(outcomes, plan), {name: outcomes.measures[name] for name in plan.measures}

    @cached_property
    def _time_of_r0(self) -> float | None:
        """None unless `analyze` has an R0, and that is the ordinary one of the rates at some time."""
        result = self.context.results.get("analyze")
        if result is None or result.r0 is None or not np.isfinite(result.r0):
            return None
        time = self.context.plans["analyze"].time
        if np.isclose(Reproduction(self.context.model, time=time).value, result.r0, rtol=SAME_R0, atol=0):
            return float(time)
        self.warnings.append("R0 gets no interval, since it is periodic or follows events")
        return None

    def _r0(self, drawn: Drawn) -> Array | None:
        return None if self._time_of_r0 is None else drawn.reproduction_numbers(self._time_of_r0)

    def _scenario(self, name: str, changes: Any, own: dict[str, Array]) -> ScenarioDraws:
        values: dict[str, Array] = {}
        try:
            drawn = self._in_scenario(changes)
            with progress.stage(name):
                if "simulate" in self.settings:
                    outcomes, plan = simulated(
                        drawn, self.settings["simulate"], self.context.folder, bands=False
                    )
                    self._noted(outcomes, f"in '{name}'")
                    values |= {key: outcomes.measures[key] for key in plan.measures}
                if R0 in own and R0 not in values and (r0 := self._r0(drawn)) is not None:
                    values[R0] = r0
        except EpiframeError as error:
            self.warnings.append(f"the scenario '{name}' failed: {error}")
        return ScenarioDraws(
            name,
            measures={key: Summary.of(column) for key, column in values.items()},
            differences={key: Summary.of(column - own[key]) for key, column in values.items()},
        )

    def _in_scenario(self, changes: Any) -> Drawn:
        source, held = self.source.in_scenario(changes, self.context)
        if both := [key for key in held if key in self.draws.names]:
            self.warnings.append(f"a scenario that sets {', '.join(both)} has that in place of its draws")
        unmoved = [
            name
            for name in self.draws.names
            if name not in held and source.distributions.get(name) == self.source.distributions.get(name)
        ]
        self.warnings += _cut_loose(self.context.model, unmoved, held)
        # With the same seed, a distribution that has moved is drawn at the same quantiles.
        has_moved = source.distributions != self.source.distributions
        draws = source.draws(self.context) if has_moved else self.draws
        return replace(Drawn.of(source.model, draws, held, self.onset), past=self.draws.columns)

    def _control(self) -> PolicyDraws | None:
        result = self.context.results.get("control")
        if result is None:
            return None
        plan = self.context.plans["control"]
        if not self.settings["control"].robust:
            return PolicyDraws(**vars(self._policy(self.drawn, plan.problem, result)))
        fresh = self.source.fresh(self.context, max(len(self.draws), FRESH), result.draws)
        if fresh is None and not self.source.given:
            self.warnings.append(
                "the robust policy is judged on the draws that it was made for, since there are no others; "
                "take more draws, or lower `robust_draws`"
            )
        drawn = Drawn.of(self.context.model, fresh, onset=self.onset) if fresh else self.drawn
        robust = PolicyDraws(**vars(self._policy(drawn, plan.problem, result)), fresh=len(fresh or ()))
        try:
            return replace(robust, nominal=self._policy(drawn, plan.problem, plan.nominal.run()))
        except NoSolutionError as error:
            self.warnings.append(f"there is no policy for the study's own values to compare with: {error}")
        return robust

    def _policy(self, drawn: Drawn, problem: Any, policy: Any) -> PolicyOutcome:
        drawn, settings = policies.begun(drawn, self.settings["control"])
        limits = policies.limits(problem)
        formulas = {OBJECTIVE: problem.objective_text, **settings.measures}
        outcomes = policies.tried(drawn, problem.start, policy, formulas, limits)
        self._noted(outcomes, "control", drawn)
        sound = ~outcomes.failed
        return PolicyOutcome(
            objective=Summary.of(outcomes.measures[OBJECTIVE]),
            measures=outcomes.summaries(list(settings.measures)),
            breaks={own.text: float(np.mean(outcomes.measures[own.key][sound] > 0)) for own in limits},
        )

    def _strategies(self) -> tuple[Any, Any]:
        result = self.context.results.get("strategies")
        if result is None:
            return {}, None
        drawn, _ = policies.begun(self.drawn, self.settings["control"])
        start = self.context.plans["control"].problem.start
        found, acceptability, warnings = policies.compared(drawn, start, self.settings["strategies"], result)
        self.warnings += warnings
        return found, acceptability

    def _stochastic(self) -> RunDraws | None:
        """Each run takes the next draw, and so has both kinds of uncertainty."""
        if "stochastic" not in self.settings:
            return None
        drawn, settings = self.drawn.begun(self.settings["stochastic"])
        plan = StochasticPlan(drawn.model, settings, self.context.folder)
        drawn = drawn.together().within(plan.model)
        runs = max(settings.runs // drawn.count, 1) * drawn.count
        outcomes = plan.outcomes(drawn.names, drawn.rows[:, np.arange(runs) % drawn.count])
        self._noted(outcomes, "stochastic", drawn)
        outputs = {name: values for name, values in outcomes.outputs.items() if name != INFECTED}
        return _run_draws(replace(outcomes, outputs=outputs), plan.simulation)


def _cut_loose(model: Model, drawn: list[str], held: list[str]) -> Iterator[str]:
    """Draws replace a formula such as beta = "r*gamma", and with it what a scenario does through r."""
    initial = {name: part.initial for name, part in model.compartments.items()}
    for name in drawn:
        formula = initial.get(name, model.formulas.get(name))
        used = set() if formula is None else needed([formula], model.formulas)
        if inputs := [key for key in held if key in used]:
            yield (
                f"the draws of {name} take the place of its formula, so a scenario that sets "
                f"{listing(inputs)} leaves it as it is"
            )


def _long_tailed(summaries: Mapping[str, Summary]) -> Iterator[str]:
    for name, own in summaries.items():
        lower, upper = own.interval
        reach = upper - lower
        if reach > 0 and own.sd > LONG_TAILED * reach:
            yield f"the mean and sd of {name} come from a few extreme draws; quote its median and interval"


def _run_draws(outcomes: Outcomes, plan: Any) -> RunDraws:
    return RunDraws(
        measures=outcomes.summaries(list(plan.measures)),
        failed=int(outcomes.failed.sum()),
        time=plan.times,
        drawn=outcomes.drawn,
        states=spreads(plan.captions.summed(outcomes.states)),
        outputs=spreads(outcomes.outputs),
    )
