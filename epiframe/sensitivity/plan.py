"""The `sensitivity` step: sample, evaluate through the batch engine, and apportion."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from epiframe.analysis.reproduction import Reproduction
from epiframe.analysis.scope import rates_depend_on_time
from epiframe.arrays import Array
from epiframe.errors import Faults, InputError, NoSolutionError, unknown
from epiframe.expressions import names, needed
from epiframe.model import Model
from epiframe.results import Captions
from epiframe.results.blocks import listing
from epiframe.sensitivity.inputs import Inputs
from epiframe.sensitivity.methods import METHODS, Method
from epiframe.sensitivity.outcomes import Measures, ReproductionNumbers, Series
from epiframe.sensitivity.result import Indices, OverTimeIndices, SensitivityResult
from epiframe.sensitivity.settings import SensitivitySettings
from epiframe.simulation import SimulateSettings, SimulationPlan
from epiframe.simulation.failures import first_cause
from epiframe.simulation.over_time import OverTime
from epiframe.simulation.simulate import R0, uses_r0

MOST_RUNS = 20_000_000
MOST_SAMPLES_OVER_TIME = 50_000
# A regression needs some samples to spare, beyond one for each input.
SPARE_SAMPLES = 10
# With fewer of the samples left than this, the indices would describe another range.
LEAST_KEPT = 0.5
# An outcome that varies by less than this share of itself is a constant with integration error.
CONSTANT = 1e-9


class SensitivityPlan:
    """`horizon` is the study's simulation, whose measures `of` may name.

    The runs begin as that simulation does, and follow its schedule, whose file is looked for in `folder`.
    `at` is the time at which the study's analysis freezes the rates, and so R0 does here.
    """

    def __init__(
        self,
        model: Model,
        settings: SensitivitySettings,
        horizon: SimulateSettings | None,
        folder: Path = Path(),
        at: float | None = None,
    ) -> None:
        self.at = at
        self.settings = settings
        self.horizon = horizon
        self.captions = Captions.of(model)
        self.warnings: list[str] = []
        # R0 is one more input of the runs. `of = "r0"` means R0 even if the model has such a name.
        self.r0_name = R0
        while self.r0_name in model.symbols:
            self.r0_name += "_"
        self.formulas = {name: self._formula(name) for name in settings.of}
        with Faults() as faults:
            self.inputs = Inputs(model, settings, faults)
            self._check_samples(faults)
            series = self._series_formula(model)
            self.uses_r0 = self.r0_name in self.formulas.values()
            self.uses_r0 |= uses_r0(model, [*self.formulas.values(), series or ""])
            self._prepare_runs(folder)
            with faults.at("of"):
                self.measures = self._checked_measures()
                self.reproduction = self._checked_reproduction() if self.uses_r0 else None
            with faults.at("over_time"):
                self.series = self._checked_series(series) if series else None

    def _formula(self, outcome: str) -> str:
        if self.horizon and outcome in self.horizon.measures:
            return self.horizon.measures[outcome]
        return self.r0_name if outcome.lower() == R0 else outcome

    def _series_formula(self, model: Model) -> str | None:
        asked = self.settings.over_time
        if asked:
            return self.horizon.outputs.get(asked, asked) if self.horizon else asked
        if self.horizon and self.settings.method == "prcc":
            return " + ".join(model.as_written.infected) or None
        return None

    def _check_samples(self, faults: Faults) -> None:
        count = len(self.inputs.names)
        if self.settings.samples < count + SPARE_SAMPLES or self.settings.samples * (count + 2) > MOST_RUNS:
            faults.add(
                f"must exceed the number of parameters by {SPARE_SAMPLES}, and times that number stay below "
                f"{MOST_RUNS:,}",
                "samples",
            )

    def _prepare_runs(self, folder: Path) -> None:
        """Settles the `model` that is run, and its `columns`: the sampled parameters, and then R0."""
        self.model = self.inputs.model
        self.simulation = None
        if self.horizon:
            timing = self.horizon.model_copy(update={"outputs": {}, "measures": {}})
            self.simulation = SimulationPlan(self.model, timing, folder)
            self.model = self.simulation.model
        # With from_fit, a sample must not undo what an event of the fitted past did to a parameter.
        given = self.inputs.model
        self.overtaken = [
            name for name in given.forcing.switched if self.model.values[name] != given.values[name]
        ]
        # A control that follows a schedule is no longer a parameter.
        is_open = set(self.model.adjustable).difference(self.overtaken)
        self.sampled = [k for k, name in enumerate(self.inputs.parameters) if name in is_open]
        self.columns = tuple(self.inputs.parameters[k] for k in self.sampled)
        if self.uses_r0:
            self.model = self.model.with_values({self.r0_name: 1.0}, allow_new=True)
            self.columns += (self.r0_name,)

    def _checked_measures(self) -> Measures:
        over_time = OverTime(self.model)
        for text in self.formulas.values():
            if text.isidentifier() and text not in self.model.symbols:
                known = self.horizon.measures if self.horizon else {}
                raise InputError(unknown("measure", text, [R0, *known]))
            if not names(over_time.measure(text)):
                raise InputError("is a constant")
        formulas = tuple(self.formulas.values())
        if not over_time.outputs:
            return Measures(self.model, self.columns, 0.0, 0.0, formulas)
        simulation = self._needed_simulation()
        return Measures(self.model, self.columns, simulation.start, simulation.end, formulas)

    def _checked_series(self, formula: str) -> Series:
        OverTime(self.model).series(formula)
        if self.settings.method != "prcc":
            raise InputError('is for method = "prcc"')
        simulation = self._needed_simulation()
        return Series(self.model, self.columns, simulation.start, simulation.end, formula, simulation.period)

    def _needed_simulation(self) -> SimulationPlan:
        """The simulation, whose warnings now concern this step too."""
        if self.simulation is None:
            raise InputError("a measure needs a horizon; add a [simulate] table with an end")
        self.warnings = [*self.simulation.warnings, *self._not_varied(), *self._overruled()]
        return self.simulation

    def _not_varied(self) -> Iterator[str]:
        """All runs share one horizon, whatever the inputs that it is written in."""
        model = self.inputs.model
        for key in ("start", "end"):
            text = getattr(self.horizon, key)
            used = needed([model.parse(text)], model.formulas) if text else set()
            if varied := [name for name in self.inputs.names if name in used]:
                yield (
                    f"`{key}` takes {listing(varied)} at the study's own value, and is the same in every run"
                )

    def _overruled(self) -> Iterator[str]:
        """Warns of the inputs that reach the model as it was given, but not the runs."""
        before = _in_effect(self.inputs.model)
        after = _in_effect(self.model)
        for name, parameter in zip(self.inputs.names, self.inputs.parameters, strict=True):
            if parameter not in self.model.adjustable:
                yield f"{name} follows the schedule, so its sampled value has no effect on the runs"
            elif parameter in self.overtaken:
                yield (
                    f"{name} has no effect on the runs, because an event has changed it before the start, "
                    "and from_fit keeps that value. To vary it from then on, give the model a factor"
                )
            elif parameter in before and parameter not in after:
                assert self.horizon is not None
                cause = (
                    "from_fit takes the state from the fit" if self.horizon.from_fit else "of the schedule"
                )
                yield f"{name} has no effect on the runs, because {cause}"

    def _checked_reproduction(self) -> Reproduction:
        if self.at is None and rates_depend_on_time(self.inputs.model):
            raise InputError(
                "the rates depend on time, so there is no R0; give a measure, such as peak(I), or in a study "
                "freeze the rates with `at` under [analyze]"
            )
        reproduction = Reproduction(self.inputs.model, self.inputs.parameters, self.at or 0.0)
        _ = reproduction.value
        return reproduction

    def run(self) -> SensitivityResult:
        method = METHODS[self.settings.method](self.inputs.names, self.settings.seed)
        rows = self.inputs.drawn(method.design(self.settings.samples))
        columns = rows[:, self.sampled]
        warnings = [*self.warnings, *self.inputs.warnings(rows)]
        if self.reproduction:
            numbers = ReproductionNumbers(self.inputs.model, self.inputs.parameters, self.at or 0.0)
            columns = np.hstack([columns, numbers.of_all(rows)])
            warnings += self.reproduction.warnings
        outcomes = self.measures.of_all(columns)

        failed = ~np.isfinite(outcomes).all(axis=1)
        cause = self._cause(columns[failed])
        kept = _kept(failed, method, cause)
        if failed.any():
            warnings.append(
                f"{failed.sum()} of {len(rows)} runs failed and are left out, which may bias the indices"
                f"{cause}"
            )
        found = {
            name: self._indices(method, name, rows[kept], values)
            for name, values in zip(self.formulas, outcomes[kept].T, strict=True)
        }
        first = self.settings.of[0]
        return SensitivityResult(
            **vars(found[first]),
            outcomes=found,
            over_time=self._over_time(rows[kept], columns[kept]),
            method=self.settings.method,
            of=first,
            inputs={name: str(distribution) for name, distribution in self.inputs.distributions.items()},
            samples=len(rows) // method.runs_per_sample,
            runs=len(rows),
            failed=int(failed.sum()),
            seed=self.settings.seed,
            captions=self.captions,
            warnings=tuple(warnings),
        )

    def _cause(self, failed: Array) -> str:
        """Why the runs [run, column] failed."""
        measures = self.measures
        if not len(failed) or measures.end == measures.start:
            return ""
        first = dict(zip(self.columns, failed[0].tolist(), strict=True))
        return first_cause(self.model, first, measures.start, measures.end)

    def _indices(self, method: Method, name: str, rows: Array, values: Array) -> Indices:
        if np.ptp(values) <= CONSTANT * np.abs(values).max():
            reasons = "".join(f" ({warning})" for warning in self.warnings[-1:])
            raise InputError(
                f"{name} does not change with these parameters{reasons}; choose others", "ranges"
            )
        return method.indices(rows, values)

    def _over_time(self, rows: Array, columns: Array) -> OverTimeIndices | None:
        if self.series is None:
            return None
        from epiframe.sensitivity.prcc import prcc

        values = self.series.of_all(columns[:MOST_SAMPLES_OVER_TIME])
        whole = np.isfinite(values).all(axis=1)
        if whole.sum() <= len(self.inputs.names) + 2:
            raise NoSolutionError(
                f"only {whole.sum()} runs could follow {self.series.formula} over time; narrow the ranges"
            )
        curves = prcc(rows[:MOST_SAMPLES_OVER_TIME][whole], values[whole])
        by_name = dict(zip(self.inputs.names, curves, strict=True))
        label = self.settings.over_time or "all infected"
        return OverTimeIndices(self.series.formula, self.series.times, by_name, int((~whole).sum()), label)


def _in_effect(model: Model) -> set[str]:
    """Every name on which a run depends."""
    initial = (part.initial for part in model.compartments.values())
    return needed([*model.rates.values(), *model.forcing.formulas, *initial], model.formulas)


def _kept(failed: Any, method: Method, cause: str) -> Any:
    """Which runs belong to a sample none of whose runs failed."""
    whole = ~failed.reshape(-1, method.runs_per_sample).any(axis=1)
    if whole.mean() < LEAST_KEPT:
        raise NoSolutionError(
            f"{failed.sum()} of {len(failed)} samples failed, too many for indices to mean anything; "
            f"narrow the ranges{cause}"
        )
    return np.repeat(whole, method.runs_per_sample)
