"""The `analyze` step."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from epiframe.analysis import doubts
from epiframe.analysis.bifurcation import Bifurcation, bifurcation
from epiframe.analysis.conditions import check_conditions
from epiframe.analysis.conservation import general_laws, simplest, total_as_written
from epiframe.analysis.cycle import check_period, first_period
from epiframe.analysis.effective import effective_reproduction
from epiframe.analysis.equilibria import Equilibrium, Landscape
from epiframe.analysis.periodic import PeriodicReproduction
from epiframe.analysis.reproduction import NoReproductionNumber, Reproduction
from epiframe.analysis.result import AnalysisResult, Effective, NextGeneration
from epiframe.analysis.scope import Scope, rates_depend_on_time
from epiframe.analysis.settings import AnalyzeSettings
from epiframe.analysis.settling import Fate
from epiframe.analysis.stages import spread_over_stages, summed_stages
from epiframe.analysis.strains import Strain, invasions
from epiframe.analysis.thresholds import Map, periodic_thresholds, r0_map, thresholds
from epiframe.arrays import Array
from epiframe.errors import Faults, InputError, located
from epiframe.expressions import Expr, evaluate, needed, to_text
from epiframe.expressions.tokens import family_of
from epiframe.model import Model
from epiframe.results import Captions, number
from epiframe.results.blocks import listing
from epiframe.simulation import SimulationResult
from epiframe.simulation.beginning import default_start
from epiframe.simulation.cautions import forcing_warnings
from epiframe.simulation.simulate import R0

if TYPE_CHECKING:
    from epiframe.analysis.symbolic.closed_forms import ClosedForms

# Beyond these sizes no formula would fit on a page, so none is tried.
MOST_INFECTED = 24
MOST_PARAMETERS = 200
# An index this small is zero but for rounding; that of a periodic R0 comes from differences, and is rougher.
NO_INDEX = 1e-12
NO_PERIODIC_INDEX = 1e-6


class AnalysisPlan:
    """An analysis whose settings have been checked against the model."""

    def __init__(self, model: Model, settings: AnalyzeSettings) -> None:
        self.settings = settings
        self.time = default_start(model) if settings.at is None else settings.at
        self.whole = model
        is_periodic = settings.period is not None and model.depends_on_time
        self.is_autonomous = settings.at is not None or not (is_periodic or rates_depend_on_time(model))
        self.period: float | None = None
        self.derived: dict[str, Expr] = {}
        with Faults() as faults:
            with faults.at("period"):
                self.period = self._checked_period(model)
            varied = self._checked_ranges(model, faults)
            for name, text in settings.derived.items():
                with faults.at(f"derived.{name}"):
                    self.derived[name] = _constant_formula(model.frozen(self.time), text)
            self.scope = Scope.of(model, self.time, varied)
            self.model = self.scope.split.model
            self.new_infections = self.scope.split.new_infections

    def _checked_period(self, model: Model) -> float | None:
        if self.settings.period is None:
            return None
        if self.settings.at is not None:
            raise InputError("cannot go with `at`, which freezes the rates; keep one of the two")
        period = model.value(self.settings.period)
        if period > 0 and not model.depends_on_time:
            return None
        check_period(model, first_period(model, self.time), period)
        return period

    def _checked_ranges(self, model: Model, faults: Faults) -> list[str]:
        """The names of the parameters that are given other values."""
        settings = self.settings
        asked: list[tuple[str, Mapping[str, Any]]] = [("thresholds", settings.thresholds)]
        asked += [("bifurcation", settings.bifurcation), *(("map", item) for item in settings.map)]
        for key, ranges in asked:
            for name in ranges:
                with faults.at(key):
                    model.check_adjustable(name)
            if key == "map" and len(_ranges_of(ranges)) != 2:
                faults.add("needs exactly two ranges, as in { beta = [0, 1], gamma = [0.1, 1] }", key)
            is_periodic_threshold = key == "thresholds" and settings.period is not None
            if ranges and not self.is_autonomous and not is_periodic_threshold:
                faults.add(
                    "needs constant rates, but these depend on time; freeze them with, say, at = 0", key
                )
        return [name for _, ranges in asked for name in ranges if name in model.adjustable]

    def run(self, along: SimulationResult | None = None) -> AnalysisResult:
        """The effective reproduction number is followed `along` a simulation, if there is one."""
        return _Analysis(self).result(along)


def _ranges_of(item: Mapping[str, Any]) -> dict[str, tuple[float, float]]:
    return {name: given for name, given in item.items() if isinstance(given, tuple)}


def _constant_formula(model: Model, text: str) -> Expr:
    with_r0 = model if R0 in model.symbols else model.with_values({R0: math.e}, allow_new=True)
    expr = with_r0.parse(text)
    if changing := [name for name in needed([expr], {}) if name in model.varying]:
        raise InputError(f"must be a constant, but '{changing[0]}' changes over time")
    return expr


class _Analysis:
    """One run of a plan. Each method gives some fields of the result, and may add warnings and notes."""

    def __init__(self, plan: AnalysisPlan) -> None:
        self.plan = plan
        self.settings = plan.settings
        self.model = plan.model
        self.names = list(self.model.adjustable)
        self.reproduction = Reproduction(self.model, self.names, plan.time, relative=True, scope=plan.scope)
        self.warnings = list(self.reproduction.warnings if plan.is_autonomous else plan.scope.warnings)
        self.notes: list[str] = []
        if plan.scope.counters:
            self.notes.append(
                f"No rate depends on {listing(plan.scope.counters)}, which may go on filling while the rest "
                "of the model is at equilibrium. The analysis is of the rest."
            )

    def result(self, along: SimulationResult | None) -> AnalysisResult:
        forms = self._closed_forms()
        fields: dict[str, Any] = {"thresholds": {}, "bifurcation": {}, "maps": ()}
        if self.plan.is_autonomous:
            fields |= self._r0()
            fields |= self._equilibria(forms)
            fields |= self._along_parameters()
        elif self.plan.period:
            fields |= self._periodic(self.plan.period)
        else:
            self._warn_of_changing_rates()
        known = {R0: fields.get("r0", math.nan), **self.model.values}
        result = AnalysisResult(
            **fields,
            compartments=tuple(self.model.compartments),
            r0_at_start=self.reproduction.at_start,
            r_initial=self.reproduction.initial,
            new_infections={name: to_text(expr) for name, expr in self.plan.new_infections.items()},
            derived={name: float(evaluate(expr, known)) for name, expr in self.plan.derived.items()},
            effective=self._effective(along) if along else None,
            notes=tuple(self.notes),
            captions=Captions.of(self.model),
            warnings=tuple(self.warnings),
        )
        return summed_stages(forms.added_to(result) if forms else result, self.model)

    def _closed_forms(self) -> "ClosedForms | None":
        if not (self.plan.is_autonomous and self.settings.symbolic_seconds):
            return None
        if len(self.model.infected) > MOST_INFECTED or len(self.names) > MOST_PARAMETERS:
            self.notes.append(
                f"No formulas are sought with more than {MOST_INFECTED} infected compartments or "
                f"{MOST_PARAMETERS} parameters."
            )
            return None
        from epiframe.analysis.symbolic.closed_forms import ClosedForms

        return ClosedForms(self.reproduction, self.settings.symbolic_seconds)

    def _warn_of_changing_rates(self) -> None:
        self.warnings.append(
            "the rates depend on time, so the model has no R0 and no equilibria in the usual sense. With the "
            f"rates of t = {self.plan.time:g} the reproduction number is "
            f"{number(self.reproduction.at_start)}. If they repeat, set `period`. To analyse the rates of "
            "one moment as if they lasted, set `at`"
        )

    def _without_r0(self, reason: NoReproductionNumber) -> dict[str, Any]:
        if self.settings.thresholds or self.settings.map:
            raise InputError(reason.faults) from None
        self.warnings.append(str(reason))
        return {}

    def _r0(self) -> dict[str, Any]:
        reproduction = self.reproduction
        if self.model.depends_on_time:
            self.warnings.append(
                f"the rates depend on time; everything here takes those of t = {self.plan.time:g} "
                "as if they lasted"
            )
        try:
            r0 = reproduction.value
        except NoReproductionNumber as reason:
            return self._without_r0(reason)
        free = reproduction.disease_free
        settles = free.fate is Fate.SETTLES
        conditions = check_conditions(reproduction)
        self.warnings += [
            f"condition {item.name} of van den Driessche and Watmough fails ({item.statement.lower()}), "
            "so R0 may not be a threshold; check the split"
            for item in conditions
            if not item.holds and (settles or item.name != "A5")
        ]
        indices = self._indices(reproduction.gradient(), r0)
        self._warn_of_missing_indices(indices)
        state = free.state if settles else free.state / free.state.sum()
        return {
            "r0": r0,
            "growth_rate": doubts.growth_rate(reproduction),
            "disease_free" if settles else "disease_free_shares": self._named(state),
            "next_generation": NextGeneration(
                self.model.infected, *reproduction.next_generation, (), (), tuple(conditions)
            ),
            "sensitivity": indices,
            "strains": tuple(self._strains()) if len(reproduction.strains) > 1 else (),
        }

    def _named(self, state: Array) -> dict[str, float]:
        return dict(zip(self.model.compartments, state.tolist(), strict=True))

    def _indices(self, gradient: Array, r0: float) -> dict[str, float]:
        """The inputs are relative changes, so the gradient is p·∂R0/∂p."""
        indices = gradient / r0 if r0 else np.full(len(gradient), math.nan)
        return dict(zip(self.names, np.where(np.abs(indices) < NO_INDEX, 0.0, indices).tolist(), strict=True))

    def _warn_of_missing_indices(self, indices: Mapping[str, float]) -> None:
        missing = [name for name, index in indices.items() if math.isnan(index)]
        if not missing or not self.reproduction.value:
            return
        cause = "any change would end the disease-free equilibrium"
        if len(self.reproduction.leaders) > 1:
            cause = "strains or groups tie for the largest reproduction number. Each has indices of its own"
        self.warnings.append(f"R0 has no sensitivity index for {listing(missing)}: {cause}")

    def _strains(self) -> Iterator[Strain]:
        for rows, r0 in self.reproduction.strains.items():
            members = tuple(self.model.infected[row] for row in rows)
            yield Strain(members, r0, self._indices(self.reproduction.strain_gradient(rows), r0))

    def _equilibria(self, forms: "ClosedForms | None") -> dict[str, Any]:
        field = self.reproduction.field
        free = self.reproduction.disease_free
        resting = free.state if free.fate is Fate.SETTLES else None
        known = np.zeros((0, len(free.state))) if resting is None else resting[None]
        landscape = Landscape(field, known, field.values[None])
        exact = forms.all_equilibria(landscape.laws) if forms else None
        states = landscape.search(
            field.values, known if exact is None else np.vstack([known, exact]), resting
        )
        equilibria = [landscape.described(state, field.values) for state in states]
        self.notes += _statements(equilibria, complete=exact is not None)
        if self.plan.whole.events:
            self.notes.append("The equilibria, and any total that is conserved, leave out the events.")
        initial = np.array(list(self.model.initial.values()))
        laws = simplest(general_laws(self.model, self.plan.time)) if len(landscape.laws) else landscape.laws
        return {
            "equilibria": tuple(equilibria),
            "equilibrium_search": "numerical" if exact is None else "exact",
            "conserved": {to_text(total_as_written(law, self.model)): float(law @ initial) for law in laws},
            "invasions": tuple(invasions(self.reproduction, equilibria)),
        }

    def _along_parameters(self) -> dict[str, Any]:
        varying = self.reproduction.varying
        return {
            "thresholds": self._thresholds(lambda name, limits: thresholds(varying([name]), *limits)),
            "bifurcation": {
                name: self._diagram(name, own) for name, own in self.settings.bifurcation.items()
            },
            "maps": tuple(map(self._map, self.settings.map)),
        }

    def _thresholds(self, find: Callable[[str, tuple[float, float]], list[float]]) -> dict[str, float]:
        lowest = {}
        for name, limits in self.settings.thresholds.items():
            with located(f"thresholds.{name}"):
                values = find(name, limits)
            lowest[name] = values[0]
            if len(values) > 1:
                self.warnings.append(
                    f"R0 crosses 1 at {name} = {', '.join(map(number, values))}; "
                    "the threshold given is the lowest"
                )
        return lowest

    def _map(self, item: Mapping[str, Any]) -> Map:
        ranges = _ranges_of(item)
        return r0_map(self.reproduction, ranges, {name: item[name] for name in item if name not in ranges})

    def _diagram(self, name: str, limits: tuple[float, float]) -> Bifurcation:
        lower, upper = limits
        diagram = bifurcation(self.reproduction.varying([name]), lower, upper)
        if not diagram.thresholds:
            self.warnings.append(
                f"R0 does not cross 1 from {name} = {lower:g} to {upper:g}, so the diagram has no "
                "direction; widen the range"
            )
        elif diagram.direction is None:
            cause = "the coefficient a is zero" if diagram.a == 0 else "the zero eigenvalue is not simple"
            self.warnings.append(f"at R0 = 1 {cause}, so the bifurcation in {name} has no direction")
        if not diagram.complete:
            self.warnings.append(f"continuation in {name} stalled, so a branch of the diagram is cut short")
        return diagram

    def _periodic(self, period: float) -> dict[str, Any]:
        whole = self.plan.whole
        start = first_period(whole, self.plan.time)
        periodic = PeriodicReproduction(self.plan.scope, whole, start, str(self.settings.period))
        try:
            r0 = periodic.value
        except NoReproductionNumber as reason:
            return self._without_r0(reason)
        if series := list(dict.fromkeys(map(family_of, whole.series))):
            self.warnings.append(
                f"the series {listing(series)} is taken to repeat its values from t = {start:g} to "
                f"{start + period:g}"
            )
            self.warnings += [
                text for text in forcing_warnings(whole, start, start + period) if "series" in text
            ]
        if not whole.events:
            self.notes.append(f"With F and V at their means, R0 would be {number(periodic.of_mean_rates)}.")
        self.notes.append(f"The disease-free state given is that at t = {start:g}, where a period starts.")
        initial = [part.initial for part in whole.compartments.values()]
        formulas = [*whole.rates.values(), *whole.forcing.formulas, *initial, *whole.disease_free.values()]
        used = needed(formulas, whole.formulas)
        indices = {name: periodic.index(name) if name in used else 0.0 for name in whole.adjustable}
        (state,), _ = periodic.cycle.at(np.array([periodic.cycle.start]))
        return {
            "r0": r0,
            "period": period,
            "growth_rate": periodic.growth_rate,
            "disease_free": self._named(state),
            "sensitivity": {
                name: 0.0 if abs(own) < NO_PERIODIC_INDEX else own for name, own in indices.items()
            },
            "thresholds": self._thresholds(lambda name, limits: periodic_thresholds(periodic, name, *limits)),
        }

    def _effective(self, along: SimulationResult) -> Effective:
        curves = along._drawn
        states = spread_over_stages(curves.states, self.model)
        if missing := [name for name in self.model.compartments if name not in states]:
            raise InputError(f"is a simulation of another model: it has no {listing(missing)}", "along")
        # A simulation reports the controls that follow a schedule among its outputs.
        changing = {name: curves.outputs[name] for name in self.model.controls if name in curves.outputs}
        changing |= {name: values for name, values in curves.series.items() if name in self.model.adjustable}
        return Effective(
            curves.time, effective_reproduction(self.plan.scope.split, curves.time, states, changing)
        )


def _statements(equilibria: list[Equilibrium], complete: bool) -> list[str]:
    """What can be said of the list of equilibria as a whole."""
    incomplete = "The search for equilibria was numerical, so it may be incomplete."
    if not equilibria:
        return ["The model has no equilibrium."] if complete else ["No equilibrium was found.", incomplete]
    if any(item.in_family for item in equilibria):
        family = (
            "The equilibria form a family (a continuum), of which one member is listed; "
            "where an outbreak ends depends on where it starts."
        )
        return [family] if complete else [family, incomplete]
    statements = ["Exact elimination shows that there are no other equilibria." if complete else incomplete]
    if any(item.stable is None for item in equilibria):
        statements.append(
            "An equilibrium has an eigenvalue with zero real part, so the linearisation does not "
            "decide its stability."
        )
    return statements
