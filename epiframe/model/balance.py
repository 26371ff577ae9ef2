"""The terms of a model's rates, matched up into who moves where."""

from dataclasses import dataclass

from epiframe.expressions import Expr, Name
from epiframe.expressions.algebra import Algebra, Monomial, TooManyTerms, combined
from epiframe.model.model import Model


@dataclass(frozen=True)
class Movement:
    """A term that leaves `source` and arrives in `target`; None is outside the model."""

    source: str | None
    target: str | None
    rate: Monomial


def movements(model: Model, with_flows: bool) -> list[Movement]:
    """From the equations, multiplied out; `with_flows`, also from the births among the flows.

    Empty if too long.
    """
    algebra = Algebra(_named_rates(model), lambda _: True)
    terms: dict[str, list[Monomial]] = {name: [] for name in model.compartments}
    try:
        for name, equation in model.equations.items():
            terms[name] += algebra.terms(equation)
        for name, flow in model.flows.items():
            if with_flows and flow.source is None and flow.target is not None:
                terms[flow.target] += algebra.terms(Name(name))
    except (TooManyTerms, RecursionError):
        return []
    by_shape: dict[object, list[tuple[str, Monomial]]] = {}
    for name, own in terms.items():
        for term in combined(own):
            by_shape.setdefault(term.shape, []).append((name, term))
    return [movement for same in by_shape.values() for movement in _matched(same)]


def _named_rates(model: Model) -> dict[str, Expr]:
    return {
        name: expr
        for name, expr in model.formulas.items()
        if name in model.definitions or name in model.flows
    }


def _matched(same: list[tuple[str, Monomial]]) -> list[Movement]:
    """Losses are paired with gains of the same form, as far as their coefficients go."""
    factors = same[0][1].factors
    losses = {name: -term.coefficient for name, term in same if term.coefficient < 0}
    gains = {name: term.coefficient for name, term in same if term.coefficient > 0}
    found = []
    for source in losses:
        for target in gains:
            if (amount := min(losses[source], gains[target])) > 1e-12:
                found.append(Movement(source, target, Monomial(amount, factors)))
                losses[source], gains[target] = losses[source] - amount, gains[target] - amount
    found += [Movement(name, None, Monomial(left, factors)) for name, left in losses.items() if left > 1e-12]
    return found + [
        Movement(None, name, Monomial(left, factors)) for name, left in gains.items() if left > 1e-12
    ]
