"""From a `fit` table and its data to an estimation problem."""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from epiframe.arrays import Mask
from epiframe.data import Clock
from epiframe.errors import Faults, InputError, located, unknown
from epiframe.estimation.dating import in_step
from epiframe.estimation.loss import Loss
from epiframe.estimation.problem import FitProblem, Series, Unknown
from epiframe.estimation.rows import SAME_TIME, Rows, read_table
from epiframe.estimation.settings import SINCE_PREVIOUS, FitSettings
from epiframe.estimation.source import Source
from epiframe.expressions import names, needed, parse
from epiframe.model import Model
from epiframe.model.changing import cut_loose
from epiframe.model.dating import on_ruler
from epiframe.model.indexing import members
from epiframe.registry import registry
from epiframe.simulation.over_time import OverTime

# Bounds this many times apart are searched on a log scale.
WIDE_RANGE = 100
_REQUIRED = {"data": '"cases.csv"', "observe": '{ cases = "I" }', "estimate": "{ beta = [0, 5] }"}


def problem_from_data(model: Model, settings: FitSettings, folder: Path) -> tuple[FitProblem, Source]:
    with Faults() as faults:
        for key, example in _REQUIRED.items():
            if settings.lacks(key) and not (key == "estimate" and settings.evaluate):
                faults.add(f"is required, as in {key} = {example}", key)
        onset = _onset(model, settings, faults)
        model = _with_own_parameters(model, settings, onset)
        unknowns = _unknowns(model, settings, faults)
        model = cut_loose(model, [item.name for item in unknowns])
        looks_back = _check_formulas(model, settings, faults)
        _check_losses(settings, faults)
        if settings.data is None or not settings.observe or not (unknowns or settings.evaluate):
            # The reasons are among the faults already, and nothing more can be checked.
            raise InputError([])
        reading = settings.model_copy(update={"start": None}) if onset else settings
        table, file = read_table(reading, folder, model.time_unit)
        if model.origin and table.dated and table.start is None and not onset:
            table, file = read_table(
                settings.model_copy(update={"start": model.origin}), folder, model.time_unit
            )

    is_regular = settings.period != SINCE_PREVIOUS
    period = settings.period if is_regular else None
    clock = Clock.of(
        table.stamps, model.time_unit, table.start, period, is_regular and any(looks_back.values())
    )
    clock, of_dates = in_step(clock, model)
    model = on_ruler(model, clock.ruler)
    start = min([clock.start, *(item.lower for item in unknowns if item.name == onset)])
    rows = Rows(table, clock, settings, start if table.previous is None else clock.time(table.previous))
    with located(file=file):
        series, skipped, warnings = _series(rows, looks_back, start)

    added = {}
    for k, own in enumerate(series):
        if own.law.noise and own.name not in settings.noise:
            model, noise = _with_noise(model, own)
            unknowns.append(noise)
            added[own.name] = noise.name
        series[k] = replace(own, noise=(added | settings.noise).get(own.name, "1"))
    warnings = [*table.reading.warnings, *table.unit_warnings(model.time_unit), *of_dates, *warnings]
    problem = FitProblem(model, unknowns, series, start, warnings=warnings, onset=onset)
    _check_onset(problem)

    ahead = rows.ahead()
    return problem, Source(
        reading=replace(table.reading, skipped=(*table.reading.skipped, *skipped)),
        clock=clock,
        added=added,
        given=settings.noise,
        ahead=[_to_come(ahead.series(own.name, own.noise), own) for own in series if len(ahead.times)],
        dates=ahead.dates,
    )


def _onset(model: Model, settings: FitSettings, faults: Faults) -> str:
    """The unknown that `start` names, if it names one."""
    start = settings.start
    if start in settings.estimate:
        return str(start)
    if start in model.adjustable:
        faults.add(f"names the parameter {start}; list it under `estimate` too, or give a time", "start")
        raise InputError([])
    return ""


def _with_own_parameters(model: Model, settings: FitSettings, onset: str) -> Model:
    """The start and the noise are no part of the model, so their unknowns need not be declared in it."""
    used = {onset}
    for column, text in settings.noise.items():
        with located(f"noise.{column}"):
            used.update(names(parse(text, model.groups)))
    middles = {}
    for name, (lower, upper) in settings.estimate.items():
        if name in used and name not in model.symbols:
            middles[name] = math.sqrt(lower * upper) if _is_wide(lower, upper) else (lower + upper) / 2
    return model.with_values(middles, allow_new=True) if middles else model


def _is_wide(lower: float, upper: float) -> bool:
    return 0 < lower * WIDE_RANGE <= upper


def _unknowns(model: Model, settings: FitSettings, faults: Faults) -> list[Unknown]:
    found = {}
    for key, (lower, upper) in settings.estimate.items():
        with faults.at(f"estimate.{key}"):
            for name in (member.name for member in members(key, model.groups)):
                if name in model.compartments:
                    raise InputError(
                        f"is a compartment. To estimate its initial value, declare {name}0 under parameters "
                        f'and set initial.{name} = "{name}0"'
                    )
                model.check_adjustable(name)
                found[name] = Unknown(name, lower, upper, log=_is_wide(lower, upper))
    return list(found.values())


def _check_formulas(model: Model, settings: FitSettings, faults: Faults) -> dict[str, bool]:
    """Returns whether each column counts what happened during a period."""
    looks_back = {}
    for column, text in settings.observe.items():
        with faults.at(f"observe.{column}"):
            over_time = OverTime(model)
            over_time.series(text)
            looks_back[column] = bool(over_time.earlier)
    for column, text in settings.noise.items():
        with faults.at(f"noise.{column}"):
            if not names(model.parse(text)) and model.value(text) <= 0:
                raise InputError("must be above zero")
    return looks_back


def _check_losses(settings: FitSettings, faults: Faults) -> None:
    by_column = isinstance(settings.loss, dict)
    tables = ["loss"] if by_column else []
    for key in (*tables, "trials", "noise", "weights"):
        for column in getattr(settings, key):
            if settings.observe and column not in settings.observe:
                faults.add(unknown("observed column", column, settings.observe), key)
    losses: list[Loss] = []
    for column in settings.observe:
        with faults.at(f"loss.{column}" if by_column else "loss"):
            if by_column and column not in settings.loss:
                raise InputError("is required: a table of losses needs one for each observed column")
            losses.append(registry().get("loss", settings.loss_of(column)))
            _check_keys_of(losses[-1], column, settings, faults)
    if len({loss.name for loss in losses}) > 1:
        for loss in losses:
            if not loss.likelihood:
                faults.add(
                    f'{loss.name} is no likelihood, so it cannot be added to another loss; try "normal"',
                    "loss",
                )


def _check_keys_of(loss: Loss, column: str, settings: FitSettings, faults: Faults) -> None:
    if loss.trials and column not in settings.trials:
        faults.add(f'is required by the {loss.name} loss, as in trials = {{ {column} = "tested" }}', "trials")
    if column in settings.trials and not loss.trials:
        faults.add(f'the {loss.name} loss has no trials; use loss = "binomial"', f"trials.{column}")
    if column in settings.noise and not loss.noise:
        faults.add(f"the {loss.name} loss has no noise parameter; remove this", f"noise.{column}")


def _series(
    rows: Rows, looks_back: Mapping[str, bool], start: float
) -> tuple[list[Series], list[str], list[str]]:
    """The series, the rows that they skip, and warnings."""
    found = []
    skipped = []
    warnings = []
    with Faults() as faults:
        for column in looks_back:
            series = rows.series(column)
            kept = ~np.isnan(series.values)
            for reason, left_out in rows.left_out(series, looks_back[column], start).items():
                skipped += [f"row {number}: {reason}" for number in rows.numbers[left_out & kept]]
                # Positives without trials are a fault, and stay to be named as one.
                kept &= ~left_out | (series.law.trials & (series.values > series.sizes))
            rows.check(replace(series, values=np.where(kept, series.values, np.nan)), faults)
            if not kept.any():
                faults.add(f"column '{column}' has no values in the rows that are used")
            if looks_back[column]:
                warnings += rows.period_warnings(series, kept, start)
            if series.law.counts and (series.values[kept] % 1).any():
                warnings.append(
                    f"'{column}' is not all whole numbers, but the {series.loss} loss is for counts"
                )
            found.append(_only(series, kept))
    return found, skipped, warnings


def _only(series: Series, kept: Mask) -> Series:
    arrays: dict[str, Any] = {
        key: value[kept] for key, value in vars(series).items() if isinstance(value, np.ndarray)
    }
    return replace(series, **arrays)


def _to_come(ahead: Series, past: Series) -> Series:
    """A report that has not been made is taken to have the usual trials and weight."""
    weights = np.where(ahead.weighting > 0, ahead.weighting, np.median(past.weighting))
    if ahead.trials is None:
        return replace(ahead, weights=weights)
    known = ahead.trials > 0
    trials = np.where(known, ahead.trials, np.median(past.sizes).round())
    return replace(ahead, values=np.where(known, ahead.values, np.nan), trials=trials, weights=weights)


def _with_noise(model: Model, series: Series) -> tuple[Model, Unknown]:
    law = series.law
    size = (float(np.abs(series.values).max()) or 1.0) if law.noise_has_units else 1.0
    lower, upper = (size * bound for bound in law.noise_range)
    name = next(name for k in count(1) if (name := f"noise_{k}") not in model.symbols)
    middle = math.sqrt(lower * upper) if lower > 0 else (lower + upper) / 2
    return model.with_values({name: middle}, allow_new=True), Unknown(name, lower, upper, log=lower > 0)


def _check_onset(problem: FitProblem) -> None:
    """Before its start a model has no state. It has no new cases either, so those may be observed."""
    if not problem.onset:
        return
    latest = problem.upper[problem.names.index(problem.onset)]
    model = problem.model
    if model.endemic or any(event.at_start for event in model.events.values()):
        raise InputError("cannot be estimated for an endemic start, or with an event `at_start`", "start")
    for series, part in zip(problem.series, problem.evaluation.parts, strict=True):
        reads_state = not needed([part.mean], model.formulas).isdisjoint(model.compartments)
        if reads_state and latest > series.times[0] + SAME_TIME:
            raise InputError(
                f"may be as late as {latest:g}, but '{series.name}' observes the state at t = "
                f"{series.times[0]:g}. Lower the upper bound to that",
                f"estimate.{problem.onset}",
            )
