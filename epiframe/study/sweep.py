"""A sweep: the study's steps once for each scenario, resumably."""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path

from epiframe.errors import EpiframeError
from epiframe.expressions.tokens import family_of
from epiframe.model import Model
from epiframe.parallel import attempt_all
from epiframe.simulation.beginning import beginning
from epiframe.step import Context
from epiframe.study.checkpoints import Checkpoints
from epiframe.study.scenarios import Scenario, swept_names
from epiframe.study.sequence import in_order, run_steps
from epiframe.study.study import Study
from epiframe.study.sweep_result import ScenarioResult, SweepResult


def run_sweep(
    study: Study, prepared: Context, base: Context, folder: Path | None
) -> tuple[SweepResult, list[str]]:
    """The result, and any trouble with the checkpoints in `folder`.

    `prepared` is the context after the steps that prepare the model, and `base` that after all of them.
    """
    shared = study.context if study.refits else _for_travel(prepared, study)
    checkpoints = Checkpoints(folder, study, shared.model) if folder else None
    known = [
        _as_base(scenario, shared.model, base) or (checkpoints.load(scenario) if checkpoints else None)
        for scenario in study.scenarios
    ]
    pending = [scenario for scenario, result in zip(study.scenarios, known, strict=True) if result is None]

    def keep(position: int, result: ScenarioResult) -> None:
        if checkpoints:
            checkpoints.save(pending[position], result)

    outcomes = attempt_all(partial(_run_scenario, shared), pending, "scenarios", keep)
    errors = [outcome for outcome in outcomes if isinstance(outcome, EpiframeError)]
    if len(errors) == len(study.scenarios):
        raise errors[0]
    fresh = map(_or_failed, pending, outcomes)
    result = SweepResult.of([result or next(fresh) for result in known], prepared.model)
    return result, list(checkpoints.warnings if checkpoints else ())


def idle_names(study: Study, model: Model) -> list[str]:
    """A warning for each swept parameter that nothing depends on, once `model` has the fit's estimates."""
    swept = {name: None for scenario in study.scenarios for name in swept_names(scenario.changes, model)}
    used = study.names_in_use(model)
    in_use = {family_of(name) for name in swept if name in used or name in model.compartments}
    idle = dict.fromkeys(family_of(name) for name in swept if family_of(name) not in in_use)
    return [
        f"sweep: nothing depends on {name}, so changing it changes no result. If a parameter should follow "
        "from it, see that this is neither estimated nor set under `parameters`"
        for name in idle
    ]


def undone_events(study: Study, base: Context) -> Iterator[str]:
    """A warning for each scenario that would lift a lockdown by giving a parameter its first value.

    With `from_fit` that has no effect. The step itself cannot say so, since it gets the study's own model.
    """
    model = base.model
    if model.calibration is None or not model.forcing.switched:
        return
    for step in base.results:
        settings = base.settings[step]
        if not getattr(settings, "from_fit", False):
            continue
        present = beginning(model, settings).model.values
        for scenario in study.scenarios:
            swept = swept_names(scenario.changes, model)
            for name in model.forcing.switched:
                first = model.values[name]
                if name in swept and scenario.applied(model).values[name] == first != present[name]:
                    yield (
                        f"sweep: {family_of(name)} = {first:g} has no effect, because an event has changed "
                        "it before the start, and from_fit keeps that value. To undo the event, add one that "
                        "sets it back at a time that the scenario gives"
                    )


def _for_travel(context: Context, study: Study) -> Context:
    """Without the plans that no scenario needs, which may be large and are sent to every worker."""
    wanted = {name for step in study.steps if not step.prepares for name in step.needs}
    plans = {name: plan for name, plan in context.plans.items() if name in wanted}
    return replace(context, plans=plans, scenarios=())


def _as_base(scenario: Scenario, model: Model, base: Context) -> ScenarioResult | None:
    """The study's own results, if the scenario changes nothing."""
    for name, settings in scenario.settings.items():
        if name not in base.results or settings is not base.settings[name]:
            return None
    if scenario.applied(model).to_dict() != model.to_dict():
        return None
    return ScenarioResult(
        scenario.name, scenario.changes, {name: base.results[name] for name in scenario.settings}
    )


def _run_scenario(shared: Context, scenario: Scenario) -> ScenarioResult:
    changed = scenario.applied(shared.model)
    context = replace(shared, given_model=changed, settings={**shared.settings, **scenario.settings})
    context = run_steps(in_order(scenario.settings), context, checked={})
    # A parameter that the scenario's own fit has estimated follows no formula any more.
    estimated = {
        name: context.model.values[name]
        for name, parameter in changed.parameters.items()
        if context.model.parameters.get(name, parameter) != parameter
    }
    before = shared.model.with_values(estimated) if estimated else shared.model
    return ScenarioResult(
        name=scenario.name,
        parameters=scenario.changes,
        steps={name: context.results[name] for name in scenario.settings},
        derived=scenario.derived(before),
        warnings=tuple(scenario.remarks(before)),
    )


def _or_failed(scenario: Scenario, outcome: ScenarioResult | EpiframeError) -> ScenarioResult:
    if isinstance(outcome, EpiframeError):
        return ScenarioResult(scenario.name, scenario.changes, {}, str(outcome))
    return outcome
