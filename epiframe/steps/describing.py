"""The steps that describe a model as it is."""

from collections.abc import Mapping, Sequence
from typing import Any

from epiframe.model import Model
from epiframe.results import Block, Result
from epiframe.step import Context
from epiframe.steps.built_in import BuiltIn, epidemic, overlay, r0_of, with_families


class Simulate(BuiltIn):
    name = "simulate"
    title = "Simulation"
    summary = "The epidemic over time, with outputs and measures"
    order = 30
    package = "epiframe.simulation"
    settings_class = "SimulateSettings"
    result_class = "SimulationResult"
    finder = "of_simulation"
    key_figures = ("simulation", "states")
    _only_describes = True

    def plan(self, settings: Any, context: Context) -> Any:
        from epiframe.simulation import SimulationPlan

        return SimulationPlan(context.model, settings, context.folder, r0_of)

    def _drawable(self, settings: Any, model: Model) -> Sequence[str]:
        inputs = (*model.series, *model.forcing.switched)
        return with_families([*model.as_written.compartments, *inputs, *settings.outputs, *settings.schedule])

    def compared(self, results: Mapping[str, Any], model: Model) -> list[Block]:
        captions = next(iter(results.values())).captions
        runs = {}
        for scenario, result in results.items():
            curves = result._drawn
            runs[scenario] = (curves.time, {**epidemic(curves.states, model, captions), **curves.outputs})
        return [*overlay("simulation", "The epidemic in each scenario", runs, captions)]


class Analyze(BuiltIn):
    name = "analyze"
    title = "Analysis"
    summary = "R0, its sensitivity, equilibria, thresholds and bifurcations"
    order = 40
    package = "epiframe.analysis"
    settings_class = "AnalyzeSettings"
    result_class = "AnalysisResult"
    finder = "of_analysis"
    key_figures = ("sensitivity",)
    _only_describes = True
    details = ("The next generation", "Stability")

    def plan(self, settings: Any, context: Context) -> Any:
        from epiframe.analysis import AnalysisPlan

        return AnalysisPlan(context.model, settings)

    def run(self, plan: Any, context: Context) -> Result:
        return plan.run(context.results.get("simulate"))


class Sensitivity(BuiltIn):
    name = "sensitivity"
    title = "Global sensitivity"
    summary = "Which parameters matter across their ranges: PRCC or Sobol indices"
    order = 70
    package = "epiframe.sensitivity"
    settings_class = "SensitivitySettings"
    result_class = "SensitivityResult"
    finder = "of_sensitivity"
    key_figures = ("indices",)

    def plan(self, settings: Any, context: Context) -> Any:
        from epiframe.sensitivity import SensitivityPlan

        horizon = context.settings.get("simulate")
        at = getattr(context.settings.get("analyze"), "at", None)
        return SensitivityPlan(context.model, settings, horizon, context.folder, at)
