"""The rules that a model's names and values must meet."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from graphlib import CycleError, TopologicalSorter
from typing import TYPE_CHECKING

from epiframe.errors import Faults, InputError, unknown
from epiframe.expressions import (
    HORIZON_FUNCTIONS,
    SERIES_FUNCTIONS,
    TIME,
    Expr,
    Number,
    Operation,
    evaluate,
    names,
    walk,
)
from epiframe.expressions.tokens import without_label
from epiframe.model.parts import Parts

if TYPE_CHECKING:
    from epiframe.model.model import Model


def check_model(model: "Model", faults: Faults) -> None:
    """Adds to `faults` all that is wrong with a model that has just been read or changed."""
    for place, expr, _ in placed_formulas(model):
        with faults.at(place):
            check_formula(expr, model.symbols)
    # With a cycle no name has a value, but plain numbers can still be checked.
    varying: Collection[str] = ()
    values: Mapping[str, float] = {}
    with faults.at():
        varying = model.varying
        values = model.values
    for place, expr, constant in placed_formulas(model):
        if constant:
            with faults.at(place):
                check_constant(expr, varying)
    for name, event in model.events.items():
        for key, expr in event.timing():
            if model.forcing.live(expr) != expr:
                message = 'depends on a parameter that an event changes; use when = "t >= ..." instead'
                faults.add(message, f"events.{name}.{key}")
    check_values(model, values, faults)


def placed_formulas(parts: Parts) -> Iterator[tuple[str, Expr, bool]]:
    """Every formula with its key, and whether it must be constant in time."""
    for name, compartment in parts.compartments.items():
        yield f"compartments.{name}", compartment.initial, True
    for name, parameter in parts.parameters.items():
        yield f"parameters.{name}", parameter.value, True
        yield from ((f"parameters.{name}.bounds", bound, True) for bound in parameter.bounds or ())
    for name, control in parts.controls.items():
        yield f"controls.{name}.default", control.default, True
        yield from ((f"controls.{name}.bounds", bound, True) for bound in control.bounds or ())
    for name, flow in parts.flows.items():
        yield f"flows.{name}.rate", flow.rate, False
    for section in ("definitions", "equations", "new_infections", "disease_free"):
        for name, expr in getattr(parts, section).items():
            yield f"{section}.{name}", expr, section == "disease_free"
    for name, series in parts.series.items():
        formulas = dict.fromkeys(value for value in series.values if not isinstance(value, Number))
        yield from ((f"series.{name}.values", value, True) for value in formulas)
    for name, event in (parts.unstaged or parts).events.items():
        yield from ((f"events.{name}.{key}", expr, True) for key, expr in event.timing())
        yield from ((f"events.{name}.set.{key}", expr, False) for key, expr in event.changes.items())
        if event.when is not None:
            yield f"events.{name}.when", event.when, False


def check_formula(expr: Expr, known: Collection[str], over_time: Collection[str] = ()) -> None:
    """Every name is known, and functions over time appear only where they are allowed."""
    with Faults() as faults:
        misspelt = [name for name in names(expr) if name not in known]
        for name in misspelt[:10]:
            faults.add(unknown("name", name, known))
        refused = {*HORIZON_FUNCTIONS, *SERIES_FUNCTIONS}.difference(over_time)
        for node in walk(expr):
            if isinstance(node, Operation) and node.operator in refused:
                advice = f"use {' or '.join(over_time)}" if over_time else "it belongs in a study's steps"
                faults.add(f"{node.operator}() cannot be used here; {advice}")


def in_dependency_order(formulas: Mapping[str, Expr], parts: Parts) -> dict[str, Expr]:
    graph = {name: [used for used in names(expr) if used in formulas] for name, expr in formulas.items()}
    try:
        return {name: formulas[name] for name in TopologicalSorter(graph).static_order()}
    except CycleError as error:
        cycle = error.args[1][::-1]
        sections = ("parameters", "controls", "definitions", "flows", "series")
        places = (f"{key}.{name}" for name in cycle for key in sections if name in getattr(parts, key))
        message = f"is defined through itself, in the cycle {' -> '.join(cycle)}; give one of these a value"
        raise InputError(message, next(places)) from None


def check_constant(expr: Expr, varying: Collection[str]) -> None:
    for name in names(expr):
        if name in varying:
            cause = "time" if name == TIME else f"'{without_label(name, 'now')}', which changes over time"
            raise InputError(
                f"must be a constant, but depends on {cause}; a changing rate goes in definitions"
            )


def check_values(parts: Parts, values: Mapping[str, float], faults: Faults) -> None:
    """Values are finite, bounds are in order and no population starts below zero.

    A formula that needs a name missing from `values` is skipped: that fault is reported elsewhere.
    """

    def value(expr: Expr) -> float | None:
        return float(evaluate(expr, values)) if all(name in values for name in names(expr)) else None

    for place, expr, constant in placed_formulas(parts):
        number = value(expr) if constant and not isinstance(expr, Number) else None
        inputs_are_finite = number is not None and all(math.isfinite(values[name]) for name in names(expr))
        if number is not None and inputs_are_finite and not math.isfinite(number):
            faults.add(
                f"comes out as {number}; look for a division by zero, or a log or root of a negative", place
            )
    for name, compartment in parts.compartments.items():
        if compartment.shared and getattr(compartment.initial, "name", None) not in parts.parameters:
            faults.add(
                "is `shared`, so its initial value must be the name of a parameter", f"compartments.{name}"
            )
        if (value(compartment.initial) or 0) < 0 and not compartment.signed:
            message = f"the initial value {value(compartment.initial):g} is negative; make it zero or more"
            faults.add(message, f"compartments.{name}")
    for name, event in parts.events.items():
        period = None if event.every is None else value(event.every)
        if period is not None and period <= 0:
            faults.add(f"must be above zero, but is {period:g}", f"events.{name}.every")
    _check_bounds(parts, value, faults)


def _check_bounds(parts: Parts, value: Callable[[Expr], float | None], faults: Faults) -> None:
    for section in ("parameters", "controls"):
        for name, part in getattr(parts, section).items():
            if part.bounds is None:
                continue
            lower, upper = map(value, part.bounds)
            if lower is not None and upper is not None and lower > upper:
                faults.add(
                    f"the lower bound {lower:g} is above the upper bound {upper:g}; write [lower, upper]",
                    f"{section}.{name}.bounds",
                )
