"""The slips that papers make: legal, but seldom meant."""

import re
from collections import Counter
from collections.abc import Collection

from epiframe.expressions import Name, Number, names, needed, to_text
from epiframe.expressions.tokens import family_of
from epiframe.model.balance import Movement, movements
from epiframe.model.model import Model
from epiframe.model.positivity import can_go_negative

_DEATH = re.compile(r"(?i)^(mu|μ|d|delta|δ|m)(_?\w{0,2}|\d+)$|death|mortal")


def slips(model: Model, used_elsewhere: Collection[str] = ()) -> list[str]:
    ranges = {
        name: tuple(
            bound.value if isinstance(bound, Number) else model.value(bound) for bound in control.bounds
        )
        for name, control in model.controls.items()
        if control.bounds
    }
    found = [
        (
            f"{name} can go negative: its rate may be below zero while it is empty. "
            f"Make each outflow proportional to {name}"
        )
        for name in can_go_negative(model, ranges)  # type: ignore[arg-type]
    ]
    sources = [
        *model.rates.values(),
        *(part.initial for part in model.compartments.values()),
        *model.disease_free.values(),
        *map(Name, used_elsewhere),
    ]
    sources += [bound for control in model.controls.values() for bound in control.bounds or ()]
    used = needed(sources, model.formulas)
    for kind, declared in (("parameter", model.parameters), ("control", model.controls)):
        families = {family_of(name) for name in declared if name in used}
        found += [
            f"the {kind} {name} is unused; use it or remove it"
            for name in dict.fromkeys(family_of(name) for name in declared)
            if name not in families
        ]
    found += [
        f"{name} never changes: no flow or equation mentions it"
        for name, rate in model.rates.items()
        if rate == Number(0.0) and name not in model.equations
    ]
    for name, parameter in model.parameters.items():
        lower, upper = (
            bound.value if isinstance(bound, Number) else model.value(bound)
            for bound in parameter.bounds or (parameter.value,) * 2
        )
        if not lower <= model.values[name] <= upper:
            found.append(
                f"{name} = {model.values[name]:g} lies outside its own bounds, {lower:g} to {upper:g}"
            )
    return found + _unbalanced(model)


def _unbalanced(model: Model) -> list[str]:
    moves = movements(model, with_flows=True)
    lost = [move for move in moves if move.target is None]
    shared = Counter(_constants(model, move) for move in moves if move.source)
    return [
        f"the term {to_text(move.rate.to_expr())} leaves {move.source} and never arrives in another "
        "compartment. "
        "If it is no death or removal, add it where it should arrive"
        for move in lost
        if not _is_death(model, move, shared)
    ]


def _constants(model: Model, move: Movement) -> frozenset[str]:
    return frozenset(name for name in names(move.rate.to_expr()) if name in model.values)


def _is_death(model: Model, move: Movement, shared: Counter[frozenset[str]]) -> bool:
    """In proportion to its own compartment, uncontrolled, and at a rate that others share or that is named
    like one.
    """
    constants = _constants(model, move)
    if [name for name in names(move.rate.to_expr()) if name in model.compartments] != [
        move.source
    ] or constants & set(model.controls):
        return False
    return (
        not constants
        or shared[constants] > 1
        or any(_DEATH.search(name) or _DEATH.search(model.labels.get(name, "")) for name in constants)
    )
