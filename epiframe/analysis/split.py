"""Which terms are new infections, and where the infected came from."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from epiframe.errors import InputError
from epiframe.expressions import NUMPY, TIME, Expr, Name, Number, Operation, evaluate, lower_all, names, total
from epiframe.expressions.algebra import Algebra, Monomial, TooManyTerms
from epiframe.model import Model


@dataclass(frozen=True)
class Inflow:
    """A term that adds to an infected compartment. `source` is None where nobody moves, as in shedding."""

    rate: Expr
    source: str | None
    new: bool


class Split:
    def __init__(self, model: Model) -> None:
        if not model.infected:
            raise InputError(
                "analysis needs to know the infected compartments; "
                'add a list to the model or the study, such as infected = ["E", "I"]'
            )
        self.model, self.infected = model, model.infected
        self.healthy = [name for name in model.compartments if name not in self.infected]
        self.algebra = Algebra(model.formulas, self._opens)
        self.inflows: dict[str, list[Inflow]] = {name: [] for name in self.infected}
        for flow in model.flows.values():
            if flow.target in self.inflows:
                new = flow.source in self.healthy if flow.infection is None else flow.infection
                self.inflows[str(flow.target)].append(Inflow(flow.rate, flow.source, new))
        try:
            for name in self.infected:
                self.inflows[name] += self._inflows_of_equation(name)
        except (TooManyTerms, RecursionError):
            if not model.new_infections:
                raise InputError(
                    "the equations are too long to search for new infections; "
                    "state them under `new_infections`"
                ) from None

    @cached_property
    def new_infections(self) -> dict[str, Expr]:
        """The rate of new infections in each infected compartment."""
        stated = self.model.new_infections
        for name in stated:
            if name not in self.infected:
                raise InputError(
                    f"'{name}' has new infections but is not listed under `infected`; add it there"
                )
        terms = {name: [item.rate for item in inflows if item.new] for name, inflows in self.inflows.items()}
        if not stated and not any(terms.values()):
            # With no susceptibles in the model, infection is whatever the infected add without losing it
            # themselves.
            terms = {
                name: [
                    item.rate for item in inflows if item.source is None and self._is_infectious(item.rate)
                ]
                for name, inflows in self.inflows.items()
            }
            if not any(terms.values()):
                raise InputError(
                    "no term looks like a new infection; check `infected`, mark a flow with infection "
                    "= true, or give `new_infections`"
                )
        return {name: stated.get(name, total(own)) for name, own in terms.items()}

    @property
    def remarks(self) -> list[str]:
        return [
            f"what the infected add to {name} without leaving their own compartment (births, or "
            "shedding) is counted as a transition; "
            "mark it with infection = true, or under `new_infections`, to count it as infection"
            for name, inflows in self.inflows.items()
            if name not in self.model.new_infections
            and any(
                item.source is None and not item.new and self._is_infectious(item.rate) for item in inflows
            )
            and any(item.new for own in self.inflows.values() for item in own)
        ]

    @cached_property
    def origins(self) -> dict[str, Mapping[str, float]]:
        """For each infected compartment, the shares of its members that came from each uninfected one."""
        origins: dict[str, Mapping[str, float]] = {}
        while True:
            found = {}
            for name in (name for name in self.infected if name not in origins):
                shares: dict[str, float] = {}
                for inflow in self.inflows[name]:
                    sources = (
                        {inflow.source: 1.0}
                        if inflow.source in self.healthy
                        else origins.get(str(inflow.source), {})
                    )
                    for source, share in sources.items():
                        shares[str(source)] = shares.get(str(source), 0.0) + share * (
                            abs(self._value(inflow.rate)) + 1e-200
                        )
                if shares:
                    found[name] = {
                        source: round(share / sum(shares.values()), 12) for source, share in shares.items()
                    }
            if not found:
                return origins
            origins |= found

    def without_infection(self, name: str) -> Expr:
        """Where a compartment starts on the way to the disease-free state."""
        if name in self.infected:
            return Number(0.0)
        return self.model.disease_free.get(name) or self._returned(name)

    def _returned(self, name: str) -> Expr:
        """An uninfected compartment's initial value once the infected are back."""
        compartments = self.model.compartments
        back = [
            (compartments[other].initial, shares[name])
            for other, shares in self.origins.items()
            if shares.get(name)
        ]
        return total(
            [
                compartments[name].initial,
                *(initial if share == 1 else share * initial for initial, share in back),
            ]
        )

    @cached_property
    def _scope(self) -> Mapping[str, float]:
        """The initial state, with a trace of infection everywhere."""
        trace = 1e-6 * (max(self.model.initial.values()) or 1.0)
        state = {
            name: np.float64(value + trace * (1 if name in self.infected else 1e-9))
            for name, value in self.model.initial.items()
        }
        return lower_all(self.model.formulas, NUMPY, {TIME: np.float64(0), **state})

    def _value(self, expr: Expr) -> float:
        return float(np.nan_to_num(evaluate(expr, self._scope)))

    def _is_infectious(self, expr: Expr) -> bool:
        return self.algebra.depends(expr, self.infected)

    def _opens(self, expr: Expr) -> bool:
        """Sums of constants stay whole, and so does a remainder such as N − I, which stands for the
        susceptibles.
        """
        formula = self.model.formulas.get(expr.name, expr) if isinstance(expr, Name) else expr
        return self.algebra.depends(expr, self.model.compartments) and not is_remainder(
            formula, self.algebra, self.infected
        )

    def _people(self, term: Monomial) -> list[Expr]:
        """The factors above the line that count people, each as often as its power."""
        return [
            factor
            for factor, power in term.factors
            if power > 0 and self.algebra.depends(factor, self.model.compartments)
            for _ in range(min(int(np.ceil(power)), 2))
        ]

    def _inflows_of_equation(self, name: str) -> list[Inflow]:
        """A gain in which two groups of people meet, one of them infected, is a new infection."""
        terms = self.algebra.terms(self.model.equations[name]) if name in self.model.equations else []
        gains = [term for term in terms if (self._value(term.to_expr()) or term.coefficient) > 0]
        contacts = {
            frozenset(self._people(term))
            for term in gains
            if len(self._people(term)) > 1 and self._is_infectious(term.to_expr())
        }
        inflows = []
        for term in terms:
            people = self._people(term)
            sources = [own for own in self.healthy if Name(own) in people]
            # A loss of the same form, as in beta*S*I - u*beta*S*I, is part of the same infection.
            if frozenset(people) in contacts and (term in gains or sources):
                reinfected = (
                    [own for own in self.infected if Name(own) in people]
                    if set(people) <= set(map(Name, self.infected))
                    else []
                )
                source = next(iter(sources or reinfected), None) or self._hidden_source(term)
                inflows.append(
                    Inflow(term.to_expr(), source, not self.model.new_infections and not reinfected)
                )
            elif term in gains:
                inflows.append(Inflow(term.to_expr(), self._donor(term, name), False))
        return inflows

    def _hidden_source(self, term: Monomial) -> str | None:
        """As in S^0.9 or min(S, K)."""
        return next(
            (
                own
                for own in self.healthy
                for factor in self._people(term)
                if own in names(factor) and not self._is_infectious(factor)
            ),
            None,
        )

    def _donor(self, term: Monomial, receiver: str) -> str | None:
        """The infected compartment whose own equation loses what this term gains."""
        constants = {name for name in names(term.to_expr()) if name in self.model.values}
        for name in self.infected:
            if self._people(term) == [Name(name)] and name != receiver:
                losses = [
                    own.to_expr()
                    for own in self.algebra.terms(self.model.rates[name])
                    if Name(name) in self._people(own)
                ]
                if not constants or any(self.algebra.depends(loss, constants) for loss in losses):
                    return name
        return None


def is_remainder(expr: Expr, algebra: Algebra, infected: tuple[str, ...]) -> bool:
    """Whether `expr` is something uninfected less the infected, as in N − I or 1 − I/N."""
    if not isinstance(expr, Operation) or expr.operator != "+":
        return False
    taken = [term for term in expr.operands if isinstance(term, Operation) and term.operator == "neg"]
    kept = [term for term in expr.operands if term not in taken]
    return (
        bool(kept)
        and any(algebra.depends(term, infected) for term in taken)
        and not any(algebra.depends(term, infected) for term in kept)
    )
