"""From a verified estimate to the result that a paper needs."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from epiframe.arrays import Array
from epiframe.data.cells import shown
from epiframe.errors import NoSolutionError
from epiframe.estimation import bands, quantities
from epiframe.estimation.basins import CLOSE
from epiframe.estimation.courses import R, courses
from epiframe.estimation.criteria import criteria
from epiframe.estimation.curvature import Optimum
from epiframe.estimation.draws import Sampler
from epiframe.estimation.estimate import Estimate
from epiframe.estimation.forecasts import Forecast, forecast
from epiframe.estimation.problem import FitProblem
from epiframe.estimation.residuals import Residuals
from epiframe.estimation.result import FitResult, LocalOptimum
from epiframe.estimation.settings import FitSettings
from epiframe.estimation.source import Source
from epiframe.estimation.tables import R0, noise_of
from epiframe.estimation.trials import TO_REPORT, why_not_finite, with_best_noise
from epiframe.estimation.uncertainty import NOT_FOUND, Derived, Key, Uncertainty, name_of, uncertainty
from epiframe.estimation.verdicts import IDENTIFIABLE
from epiframe.expressions import names
from epiframe.results import Captions, number
from epiframe.simulation import Integrator, System
from epiframe.simulation.cautions import forcing_warnings

# A run-in has settled if its last fifth changes no compartment by more than this share of the largest.
SETTLED = 1e-5


@dataclass(frozen=True)
class Summary:
    """Makes the results of one problem."""

    problem: FitProblem
    source: Source
    settings: FitSettings
    # Of a rival, no interval or band is shown, so none is warned of.
    is_rival: bool = False

    @cached_property
    def own(self) -> list[int]:
        """The unknowns that the user named, without the noise parameters that a loss added."""
        return [k for k, name in enumerate(self.problem.names) if name not in self.source.added.values()]

    @cached_property
    def own_values(self) -> Array:
        """The model's values, with the noise parameters that a loss added at their best."""
        problem = self.problem
        added = [problem.names.index(name) for name in self.source.added.values()]
        try:
            states = problem.evaluation.states(problem.values)
        except NoSolutionError:
            return problem.values
        return with_best_noise(problem, states, problem.values[None], added, TO_REPORT)[0]

    @property
    def end(self) -> float:
        """That of the forecast, up to which the derived quantities look."""
        return float(self.problem.evaluation.times[-1]) + self.settings.forecast

    @cached_property
    def formulas(self) -> dict[str, str]:
        """The user's derived quantities, and the noise that is given by a constant formula."""
        problem = self.problem
        texts = dict(self.settings.derived)
        for column, text in self.source.given.items():
            if set(names(problem.model.parse(text))) <= problem.model.values.keys():
                texts[noise_of(column)] = text
        return texts

    def _by_name(self, items: Any) -> dict[str, Any]:
        return {self.problem.names[k]: items[k] for k in self.own}

    def _quantities(self, values: Array) -> tuple[dict[str, quantities.Quantity], list[str]]:
        found = {
            name: quantities.quantity(self.problem, text, self.end, values)
            for name, text in self.formulas.items()
        }
        r0, warnings = quantities.reproduction_number(self.problem, values)
        return ({R0: r0} if r0 else {}) | found, warnings

    def evaluated(self) -> FitResult:
        """The likelihood and the curves at the model's own values."""
        problem = self.problem
        values = self.own_values
        objective = problem.loss(values)
        if not math.isfinite(objective):
            raise NoSolutionError(
                f"the loss is not finite at the model's values: {why_not_finite(problem, values)}"
            )
        residuals = Residuals.at(problem, values)
        residuals.refuse_impossible()
        found, warnings = self._quantities(values)
        derived = {
            name: Derived(float(item.many(values[None])[0]), NOT_FOUND) for name, item in found.items()
        }
        estimate = Estimate(values=values, objective=objective, evaluations=1, warnings=warnings)
        events = self._events(values)
        along = bands.along_curves(problem, self.settings.forecast, events)
        curves = bands.bare_curves(problem, values, along)
        ahead = bands.bare_curves(problem, values, self.source.ahead) if self.source.ahead else []
        intervals = np.full((len(values), 2), np.nan)
        result = self._described(estimate, residuals, intervals, derived, curves, ahead)
        return replace(
            result,
            status="evaluated",
            events=events,
            verdicts=dict.fromkeys(result.estimates, "not estimated"),
        )

    def estimated(self, backend: str, estimate: Estimate, seed: int) -> tuple[FitResult, Array | None]:
        """The result, and a better point than the estimate if a profile came upon one."""
        problem = self.problem
        settings = self.settings
        residuals = Residuals.at(problem, estimate.values)
        residuals.refuse_impossible()
        others = np.array(estimate.others, float).reshape(-1, len(problem.unknowns))
        optimum = Optimum(problem, estimate.values, estimate.objective, others)
        found, of_r0 = self._quantities(estimate.values)
        spread = uncertainty(optimum, found, settings.intervals, settings.resamples, self.own)
        off_bounds = np.array(spread.off_bounds)
        events = self._events(estimate.values)
        along = bands.along_curves(problem, settings.forecast, events)
        curves = bands.curves(optimum, along, spread.resampled, off_bounds)
        ahead = []
        if self.source.ahead:
            ahead = bands.curves(optimum, self.source.ahead, spread.resampled, off_bounds)
        result = self._described(estimate, residuals, spread.intervals, spread.derived, curves, ahead)
        optima = self._optima(optimum)
        verdicts = self._by_name(spread.verdicts)
        of_intervals = (*_without_bands(optimum, result.curves), *spread.warnings)
        over_time = courses(optimum, self.end, spread.resampled, with_r=R0 in found)
        result = replace(
            result,
            backend=backend,
            seed=seed,
            interval_method=settings.intervals,
            standard_errors=self._by_name(optimum.errors.tolist()),
            identifiable={name: verdict.kind == IDENTIFIABLE for name, verdict in verdicts.items()},
            verdicts={name: str(verdict) for name, verdict in verdicts.items()},
            profiles=self._by_name(spread.profiles) if spread.profiles else {},
            derived_profiles=spread.derived_profiles,
            profiled=self._row_names(optimum, spread.profiled),
            optima=optima,
            events=events,
            series={name: course for name, course in over_time.items() if name != R},
            r_effective=over_time.get(R),
            # A bare optimum, since what the first has worked out would travel with the result.
            _sampler=Sampler(replace(optimum), spread.resampled),
            warnings=(
                *result.warnings,
                *_of_the_optimum(optima, spread),
                *(item.as_warning(name) for name, item in verdicts.items() if item.kind != IDENTIFIABLE),
                *(() if self.is_rival else of_intervals),
                *residuals.doubts(estimate.objective),
                *of_r0,
            ),
        )
        return result, spread.better

    def _row_names(self, optimum: Optimum, keys: tuple[Key, ...]) -> tuple[str, ...]:
        """As the table of estimates has them."""
        noises = {name: noise_of(column) for column, name in self.source.added.items()}
        given = [name_of(optimum, key) for key in keys]
        return tuple(noises.get(name, name) for name in given)

    def _described(
        self,
        estimate: Estimate,
        residuals: Residuals,
        intervals: Array,
        derived: Mapping[str, Derived],
        curves: list[bands.FittedCurve],
        ahead: list[bands.FittedCurve],
    ) -> FitResult:
        """All that a result has whether or not its values were estimated."""
        problem = self.problem
        source = self.source
        values = estimate.values
        parameters = [
            Derived(float(value), tuple(row.tolist())) for value, row in zip(values, intervals, strict=True)
        ]
        noise = {column: parameters[problem.names.index(name)] for column, name in source.added.items()}
        noise |= {column: derived[noise_of(column)] for column in source.given if noise_of(column) in derived}
        named = self._by_name(parameters)
        time = _common_times(problem)
        aic, bic = criteria(problem, values, estimate.objective)
        fitted = problem.model.with_values(problem.named(values))
        start = problem.start_at(values)

        def by_column(arrays: list[Any]) -> dict[str, Array]:
            pairs = zip(problem.series, arrays, strict=True)
            return {
                series.name: _spread_out(time, series.times, own) for series, own in pairs if own is not None
            }

        return FitResult(
            backend="",
            solver=estimate.solver,
            method=estimate.method,
            status="solved",
            loss=", ".join(dict.fromkeys(series.loss for series in problem.series)),
            objective=estimate.objective,
            objective_at_values=problem.loss(self.own_values),
            estimates={name: item.value for name, item in named.items()},
            noise={column: item.value for column, item in noise.items()},
            noise_intervals={column: item.interval for column, item in noise.items()},
            interval_method="",
            intervals={name: item.interval for name, item in named.items()},
            standard_errors=dict.fromkeys(named, math.nan),
            identifiable={},
            verdicts={},
            profiles={},
            r0=derived.get(R0),
            derived={name: derived[name] for name in self.settings.derived},
            mmre=residuals.mean_relative_error,
            aic=aic,
            bic=bic,
            time=time,
            origin=source.origin,
            first_months=source.first_months,
            observed=by_column([series.values for series in problem.series]),
            trials=by_column([series.trials for series in problem.series]),
            fitted=by_column(residuals.fitted),
            residuals=by_column(residuals.standardised),
            curves={series.name: curve for series, curve in zip(problem.series, curves, strict=True)},
            forecasts=self._forecasts(ahead),
            evaluations=estimate.evaluations,
            history=np.array(estimate.history, float).reshape(-1, 2),
            seed=problem.seed,
            reading=source.reading,
            captions=Captions.of(problem.model),
            start=start,
            _onset=problem.onset,
            start_dates=self._dates(named.get(problem.onset)),
            warnings=(
                *problem.warnings,
                *forcing_warnings(fitted, start, self.end),
                *_unsettled(problem, values),
                *estimate.warnings,
            ),
        )

    def _events(self, values: Array) -> dict[str, Array]:
        problem = self.problem
        if not problem.model.events:
            return {}
        model = problem.model.with_values(problem.named(values))
        return Integrator(System.of(model)).event_times(model.events, problem.start_at(values), self.end)

    def _forecasts(self, curves: list[bands.FittedCurve]) -> dict[str, Forecast]:
        problem = self.problem
        source = self.source
        return {
            ahead.name: forecast(
                problem.series[k], ahead, source.dates, curves[k], problem.evaluation.looks_back(k)
            )
            for k, ahead in enumerate(source.ahead)
        }

    def _dates(self, onset: Derived | None) -> tuple[str, ...]:
        clock = self.source.clock
        if not (onset and clock and clock.origin):
            return ()
        times = (onset.value, *onset.interval)
        return tuple(shown(clock.date(time) or "") if math.isfinite(time) else "" for time in times)

    def _optima(self, optimum: Optimum) -> tuple[LocalOptimum, ...]:
        optima = [LocalOptimum(optimum.objective, 0.0, self._by_name(optimum.values.tolist()))]
        for values in optimum.others:
            objective = self.problem.loss(values)
            drop = (objective - optimum.objective) / optimum.per_unit
            if drop <= CLOSE or objective - optimum.objective <= self.problem.negligible(objective):
                optima.append(
                    LocalOptimum(objective, 0.0 if optimum.is_exact else drop, self._by_name(values.tolist()))
                )
        return (optima[0], *sorted(optima[1:], key=lambda item: item.objective))


def _of_the_optimum(optima: tuple[LocalOptimum, ...], spread: Uncertainty) -> list[str]:
    warnings = []
    if spread.better is not None:
        warnings.append("a profile found a better fit than the estimate; raise `starts`, and trust neither")
    if len(optima) > 1:
        warnings.append(
            f"{len(optima)} distinct optima fit nearly as well as each other (the second is "
            f"{number(max(optima[1].drop, 0.0), 2)} lower in log-likelihood); see `optima`"
        )
    return warnings


def _without_bands(optimum: Optimum, curves: Mapping[str, bands.FittedCurve]) -> Iterator[str]:
    if not (optimum.undetermined.any() and math.isfinite(optimum.quantile)):
        return
    for name, curve in curves.items():
        times = curve.time[np.isnan(curve.lower) & np.isfinite(curve.mean)]
        if len(times):
            yield (
                f"from t = {number(times[0], 4)} to {number(times[-1], 4)}, estimates that fit just as "
                f"well give other values of '{name}'. Its curve there is one of many, and has no band"
            )


def _unsettled(problem: FitProblem, values: Array) -> list[str]:
    if not problem.at_rest:
        return []
    system = System.of(problem.model, inputs=problem.named(values))
    states = Integrator(system).states(problem.start, np.array([problem.start / 5, 0.0]), values)
    earlier, last = states[[system.states.index(name) for name in problem.at_rest]].T
    changes = np.abs(last - earlier)
    if changes.max() <= SETTLED * np.abs(last).max():
        return []
    return [
        f"at these values, {problem.at_rest[int(np.argmax(changes))]} has not reached a steady state by the "
        "end of its run-in, so the objective is not that of a preequilibrated model. Set the nominal values "
        "nearer to the estimates, or narrow the bounds"
    ]


def _common_times(problem: FitProblem) -> Array:
    """The times of all series; a time appears as often as any one series repeats it."""
    times = np.unique(np.concatenate([series.times for series in problem.series]))
    repeats = [
        np.bincount(np.searchsorted(times, series.times), minlength=len(times)) for series in problem.series
    ]
    return np.repeat(times, np.max(repeats, axis=0))


def _spread_out(time: Array, own_times: Array, values: Array) -> Array:
    """A series' values at the common times, with NaN where it has none."""
    replicate = np.arange(len(own_times)) - np.searchsorted(own_times, own_times)
    spread = np.full(len(time), np.nan)
    spread[np.searchsorted(time, own_times) + replicate] = values
    return spread
