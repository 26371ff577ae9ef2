"""From a model's parts back to the tables of a model file."""

import math
from typing import Any

from epiframe.expressions import Expr, Number, to_text
from epiframe.model.parts import Compartment, Control, Flow, Parameter, Parts

_SECTIONS = (
    "compartments",
    "parameters",
    "controls",
    "definitions",
    "flows",
    "equations",
    "new_infections",
    "disease_free",
)


def to_table(parts: Parts) -> dict[str, Any]:
    """A table that needs no other file: values read from files are written out."""
    table = {key: getattr(parts, key) for key in ("name", "title", "source", "time_unit", "population_unit")}
    table["groups"] = {group: list(labels) for group, labels in parts.groups.labels.items()}
    table["indexed"] = {name: list(groups) for name, groups in parts.groups.families.items()}
    table["infected"] = list(parts.infected)
    for section in _SECTIONS:
        table[section] = {name: _entry(part) for name, part in getattr(parts, section).items()}
    return {key: value for key, value in table.items() if value}


def _formula(expr: Expr) -> float | str:
    return expr.value if isinstance(expr, Number) and math.isfinite(expr.value) else to_text(expr)


def _entry(part: Compartment | Parameter | Control | Flow | Expr) -> Any:
    if isinstance(part, Expr):
        return _formula(part)
    entry: dict[str, Any] = {}
    for field, value in vars(part).items():
        key = {"source": "from", "target": "to"}.get(field, field)
        if isinstance(value, tuple):
            entry[key] = [_formula(bound) for bound in value]
        elif isinstance(value, Expr):
            entry[key] = _formula(value)
        elif value or (field == "infection" and value is not None):
            entry[key] = value
    return entry
