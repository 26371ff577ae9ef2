"""A model as blocks: its diagram, equations and values."""

from collections.abc import Iterable

from epiframe.expressions import Expr, Number, substitute, to_text
from epiframe.expressions.tokens import family_of
from epiframe.expressions.typesetting import greek_letters
from epiframe.model.balance import movements
from epiframe.model.model import Model
from epiframe.results import Block, Diagram, Equations, Table, Text

LONGEST_LIST, MOST_BOXES, LONGEST_RATE = 40, 24, 20


def describe(model: Model) -> list[Block]:
    flows = {name: flow.rate for name, flow in model.flows.items()}
    facts = [
        model.title,
        f"Source: {model.source}" if model.source else "",
        f"Time is in {model.time_unit}s",
        f"Compartments are in {model.population_unit}" if model.population_unit else "",
        *(f"{group}: {', '.join(labels)}" for group, labels in model.groups.labels.items()),
    ]
    blocks: list[Block] = [Text(" ".join(f"{fact.rstrip('.')}." for fact in facts if fact)), *_diagram(model)]
    shown = _representatives(model.compartments)
    if len(shown) < len(model.compartments):
        blocks.append(Text("The equations of the first group stand for all; the saved result has every one."))
    blocks.append(
        Equations(
            "equations",
            "Equations",
            [(f"{name}'", to_text(substitute(model.rates[name], flows))) for name in shown],
        )
    )
    if model.definitions:
        blocks.append(
            Equations(
                "definitions",
                "Definitions",
                [(name, to_text(model.definitions[name])) for name in _representatives(model.definitions)],
            )
        )
    compartments = [
        (name, part.label, model.initial[name], name in model.infected)
        for name, part in model.compartments.items()
    ]
    parameters = [
        (name, part.label, model.values[name], _formula(part.value), part.unit)
        for name, part in model.parameters.items()
    ]
    controls = [
        (name, part.label, model.values[name], " to ".join(map(to_text, part.bounds or ())), part.unit)
        for name, part in model.controls.items()
    ]
    for name, columns, rows in (
        ("compartments", ("Compartment", "Meaning", "Initial value", "Infected"), compartments),
        ("parameters", ("Parameter", "Meaning", "Value", "Formula", "Unit"), parameters),
        ("controls", ("Control", "Meaning", "Default", "Bounds", "Unit"), controls),
    ):
        kept = [k for k in range(len(columns)) if any(row[k] != "" for row in rows)]
        if rows:
            blocks.append(
                Table(
                    name,
                    name.title(),
                    [columns[k] for k in kept],
                    [[row[k] for k in kept] for row in rows],
                    len(rows) > LONGEST_LIST,
                )
            )
    return blocks


def _formula(expr: Expr) -> str:
    return "" if isinstance(expr, Number) else to_text(expr)


def _representatives(names: Iterable[str]) -> list[str]:
    """All of a few names; of many, the first of each indexed family."""
    listed = list(names)
    first = {family_of(name): name for name in reversed(listed)}
    return listed if len(listed) <= 12 else [name for name in listed if name in first.values()]


def _diagram(model: Model) -> list[Block]:
    def family(name: str | None) -> str | None:
        return name and family_of(name)

    arrows: dict[tuple[str | None, str | None], dict[str, None]] = {}
    for name, flow in model.flows.items():
        arrows.setdefault((family(flow.source), family(flow.target)), {})[
            str(family(name))
            if "[" in name or len(greek_letters(to_text(flow.rate))) > LONGEST_RATE
            else to_text(flow.rate)
        ] = None
    for move in movements(model, with_flows=False):
        arrows.setdefault((family(move.source), family(move.target)), {})[to_text(move.rate.to_expr())] = None
    boxes = list(dict.fromkeys(str(family(name)) for name in model.compartments))
    labelled = [
        (source, target, " + ".join(rates)) for (source, target), rates in arrows.items() if source != target
    ]
    infected = [str(family(name)) for name in model.infected]
    if len(boxes) > MOST_BOXES:
        return []
    return [Diagram("diagram", "Compartments and flows; the infected are shaded", boxes, infected, labelled)]
