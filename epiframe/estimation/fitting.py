"""The `fit` step: estimate with the chosen backend, verify, and say how far the estimates can be trusted."""

import math
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

from epiframe import progress
from epiframe.data import DataSettings
from epiframe.errors import Faults, InputError, blaming
from epiframe.estimation.beliefs import series_called, with_priors, with_smoothing
from epiframe.estimation.estimate import Estimate
from epiframe.estimation.estimator import Estimator, LocalEstimator
from epiframe.estimation.from_data import problem_from_data
from epiframe.estimation.problem import FitProblem
from epiframe.estimation.result import FitResult, Ranked
from epiframe.estimation.settings import FitSettings, Rival
from epiframe.estimation.source import Source
from epiframe.estimation.summary import Summary
from epiframe.estimation.verification import best_estimate, improved, with_others
from epiframe.model import Model
from epiframe.model.dating import on_ruler
from epiframe.registry import find_model, registry
from epiframe.simulation.over_time import OverTime

# How often a fit goes on from a better point that its profiles came upon.
MOST_RESTARTS = 2
LONGEST_FORECAST = 1000
_DESCRIBING_THE_PROBLEM = {
    *DataSettings.model_fields,
    *("data", "period", "observe", "estimate", "loss", "trials", "noise", "weights", "rivals"),
} - {"decimal", "date_order", "encoding"}


class FitPlan:
    """A fit whose settings and data have been read and checked."""

    def __init__(
        self, model: Model | None, settings: FitSettings, folder: Path, estimator: Estimator | None = None
    ) -> None:
        self.settings = settings
        self.rivals = {}
        with Faults() as faults:
            with faults.at("backend"):
                estimator = estimator or registry().get("estimator", settings.estimator)
            if estimator:
                self.estimator = estimator
                with faults.at():
                    check_options(estimator, settings.options)
            problem, self.source = _problem(model, settings, folder)
            problem = with_smoothing(with_priors(problem, settings.priors), settings.smooth)
            self.model = on_ruler(model or problem.model, self.source.ruler)
            self.problem = replace(
                problem, starts=settings.starts, seed=settings.seed, from_values=settings.from_values
            )
            self.warnings = problem.warnings
            self._check(faults)
            if estimator and not self.only_evaluates:
                with faults.at("backend"):
                    self.estimator = self._able(estimator)
            for name, rival in settings.rivals.items():
                with faults.at(f"rivals.{name}"):
                    self.rivals[name] = self._rival(rival, folder)
        self.summary = Summary(self.problem, self.source, settings)

    @property
    def only_evaluates(self) -> bool:
        return self.settings.evaluate or not self.problem.unknowns

    def _check(self, faults: Faults) -> None:
        problem = self.problem
        for name, text in self.settings.derived.items():
            with faults.at(f"derived.{name}"):
                OverTime(problem.model).derived(text)
        span = max(float(problem.evaluation.times[-1]) - problem.start, 1.0)
        if self.settings.forecast > LONGEST_FORECAST * span:
            faults.add(
                f"is more than {LONGEST_FORECAST:,} times the {span:g} that the data span; shorten it",
                "forecast",
            )
        if self.only_evaluates:
            return
        # Each term of a roughness ties values together, as one more observation would.
        ties = sum(term.smoothing > 0 for term in problem.evaluation.penalties.terms)
        if problem.count + ties < len(problem.unknowns) and self.settings.petab is None:
            faults.add(f"{_too_few(problem)}; add data, or fix some parameters", "estimate")
        for name in problem.idle:
            faults.add(
                "affects nothing that is observed, so no data can fix it; remove it", f"estimate.{name}"
            )

    def _able(self, estimator: Estimator) -> Estimator:
        """The default backend gives way to shooting for a problem that it cannot take."""
        settings = self.settings
        is_chosen = settings.backend or settings.options or estimator.name != settings.estimator
        # The optimum of a loss with corners lies on one, where IPOPT uses up its iterations.
        if not (is_chosen or all(series.law.smooth for series in self.problem.series)):
            return registry().get("estimator", "shooting")
        try:
            check_problem(estimator, self.problem)
        except InputError:
            if is_chosen:
                raise
            return registry().get("estimator", "shooting")
        return estimator

    def _rival(self, rival: Rival, folder: Path) -> "FitPlan":
        model = self.model if rival.model is None else find_model(rival.model, folder)
        changes: dict[str, Any] = {"rivals": {}, "derived": {}, "intervals": "wald"}
        if rival.estimate:
            changes["priors"] = {
                key: text for key, text in self.settings.priors.items() if key in rival.estimate
            }
        changes["smooth"] = {
            key: weight for key, weight in self.settings.smooth.items() if series_called(model, key)
        }
        if rival.loss:
            changes["noise"] = {}
        changes |= {
            key: value for key in ("observe", "estimate", "loss", "noise") if (value := getattr(rival, key))
        }
        plan = FitPlan(
            model.with_values(rival.parameters, rival.initial, allow_new=True),
            self.settings.model_copy(update=changes),
            folder,
        )
        _check_comparable(self.problem, plan.problem)
        plan.summary = replace(plan.summary, is_rival=True)
        return plan

    def run(self) -> FitResult:
        result = self.summary.evaluated().of_model(self.model) if self.only_evaluates else self._fitted()
        if not self.rivals:
            return result
        fits = {self.model.name or "this model": result}
        warnings = list(result.warnings)
        for name, plan in self.rivals.items():
            with progress.stage(name):
                rival = plan.run()
            fits[name if name not in fits else f"{name} (rival)"] = rival
            # What is wrong with the data is wrong for every model, and is said once.
            warnings += [f"rival {name}: {text}" for text in rival.warnings if text not in result.warnings]
        return replace(result, ranking=_ranking(fits), warnings=tuple(warnings))

    def _fitted(self) -> FitResult:
        """A profile is a search too. If it comes upon a better fit, a local estimator goes on from there."""
        problem = self.problem
        estimator = self.estimator
        options = self.settings.options
        estimate = best_estimate(problem, estimator, options)
        result, better = self.summary.estimated(estimator.name, estimate, problem.seed)
        for _ in range(MOST_RESTARTS):
            if better is None or not isinstance(estimator, LocalEstimator):
                break
            seen = replace(
                estimate,
                values=better,
                objective=problem.loss(better),
                method="from a point that a profile found to be better than the search's",
                warnings=(),
            )
            estimate = with_others(problem, improved(problem, estimator, options, seen), estimate)
            result, better = self.summary.estimated(estimator.name, estimate, problem.seed)
        return result.of_model(self.model)

    def result(self, backend: str, estimate: Estimate, seed: int) -> FitResult:
        return self.summary.estimated(backend, estimate, seed)[0].of_model(self.model)


def check_options(estimator: Estimator, options: Mapping[str, Any]) -> None:
    """An estimator of the first release may have no such method."""
    if check := getattr(estimator, "check_options", None):
        with blaming(estimator.name):
            check(options)


def check_problem(estimator: Estimator, problem: FitProblem) -> None:
    if check := getattr(estimator, "check_problem", None):
        with blaming(estimator.name):
            check(problem)


def _problem(model: Model | None, settings: FitSettings, folder: Path) -> tuple[FitProblem, Source]:
    if settings.petab is None:
        if model is None:
            raise InputError("a fit needs a model, or a `petab` problem")
        return problem_from_data(model, settings, folder)
    clashing = sorted(settings.model_fields_set & _DESCRIBING_THE_PROBLEM)
    if model is not None:
        clashing.insert(0, "model")
    if clashing:
        raise InputError(
            f"a PEtab problem brings its own model and data; remove {', '.join(clashing)}", "petab"
        )
    problem: FitProblem = registry().get("format", "petab").read_fit(folder / str(settings.petab))
    warnings = [
        f"{name} affects nothing that is observed, and keeps its nominal value" for name in problem.idle
    ]
    problem = replace(problem, unknowns=[item for item in problem.unknowns if item.name not in problem.idle])
    # Someone else has posed this problem, and its likelihood is wanted even so.
    if problem.count < len(problem.unknowns) and not settings.evaluate:
        warnings.append(f"{_too_few(problem)}, so the data cannot fix them")
    return replace(problem, warnings=[*problem.warnings, *warnings]), Source()


def _too_few(problem: FitProblem) -> str:
    return (
        f"there are fewer data points ({problem.count}) than parameters to estimate "
        f"({len(problem.unknowns)}, noise included)"
    )


def _check_comparable(own: FitProblem, rival: FitProblem) -> None:
    """Information criteria compare likelihoods of the same data."""
    if _observations(rival) != _observations(own):
        raise InputError(
            "must observe the same columns and rows as the fit, or AIC and BIC cannot be compared", "observe"
        )
    for problem in (rival, own):
        if problem.penalised:
            raise InputError(
                f"the {problem.series[0].loss} is no likelihood, so it gives no AIC or BIC; choose "
                "another loss"
            )
    is_weighted = any((series.weighting != 1).any() for series in own.series)
    if is_weighted and own.is_likelihood != rival.is_likelihood:
        raise InputError(
            "a weight is an inverse variance under least squares, but counts an observation that many times "
            "under a likelihood, so AIC and BIC cannot be compared. Give both a likelihood, or leave out "
            "`weights`",
            "loss",
        )


def _observations(problem: FitProblem) -> dict[str, int]:
    return {series.name: len(series.times) for series in problem.series}


def _ranking(fits: dict[str, FitResult]) -> dict[str, Ranked]:
    best = min(result.aic for result in fits.values())
    support = {name: math.exp((best - result.aic) / 2) for name, result in fits.items()}
    return {
        name: Ranked(
            objective=result.objective,
            aic=result.aic,
            bic=result.bic,
            delta_aic=result.aic - best,
            weight=support[name] / sum(support.values()),
            estimates=result.estimates,
        )
        for name, result in sorted(fits.items(), key=lambda item: item[1].aic)
    }
