"""A model cut down to one calculation: the ODE that integrators and transcriptions work on."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from itertools import combinations
from typing import Any

from epiframe.expressions import (
    COMPARISONS,
    NUMPY,
    TIME,
    Expr,
    Name,
    Number,
    Operation,
    dependents,
    lower_all,
    names,
    needed,
    rewrite,
)
from epiframe.model import Model


@dataclass(frozen=True)
class System:
    """x' = rates(t, x, controls, inputs), from x = initial(inputs).

    `definitions` gives every other name, in dependency order, and `outputs` are those of them that the
    caller wants to see. Each condition on time alone is a definition of its own, listed in `flags`:
    held at its mid-stretch value, it makes the rates smooth right up to both ends of a stretch.
    Stretches end at the zeros of the definitions listed in `crossings`.
    """

    initial: Mapping[str, Expr]
    rates: Mapping[str, Expr]
    inputs: Mapping[str, float]
    controls: tuple[str, ...]
    definitions: Mapping[str, Expr]
    outputs: tuple[str, ...]
    flags: tuple[str, ...]
    crossings: tuple[str, ...]

    @classmethod
    def of(
        cls,
        model: Model,
        *,
        inputs: Mapping[str, float] | None = None,
        controls: Iterable[str] = (),
        integrals: Mapping[str, Expr] | None = None,
        outputs: Mapping[str, Expr] | None = None,
        only_for: Sequence[Expr] = (),
    ) -> "System":
        """`inputs` are the parameters left open, at their present values; `integrals` become states.

        Given `only_for`, the system keeps just the states and definitions that those formulas depend on.
        """
        inputs, integrals, outputs, controls = (
            dict(inputs or {}),
            integrals or {},
            outputs or {},
            tuple(controls),
        )
        initial = {name: part.initial for name, part in model.compartments.items()}
        initial |= dict.fromkeys(integrals, Number(0.0))
        rates = {**model.rates, **integrals}
        formulas = {name: expr for name, expr in model.formulas.items() if name not in (*inputs, *controls)}
        if only_for:
            formulas, initial, rates = _without_idle_terms(formulas, initial, rates)
        if kept := rates.keys() & needed(only_for, {**formulas, **rates}):
            initial, rates = (
                {name: expr for name, expr in part.items() if name in kept} for part in (initial, rates)
            )
        used = needed([*initial.values(), *rates.values(), *outputs.values(), *only_for], formulas)
        formulas = {name: expr for name, expr in formulas.items() if name in used} | dict(outputs)
        conditions = _TimeConditions(formulas, [*rates, *controls])
        for name, expr in formulas.items():
            conditions.definitions[name] = conditions.extracted(expr)
        rates = {name: conditions.extracted(expr) for name, expr in rates.items()}
        flags, crossings = tuple(conditions.flags.values()), tuple(conditions.crossings.values())
        return cls(initial, rates, inputs, controls, conditions.definitions, tuple(outputs), flags, crossings)

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.rates)

    def definitions_for(self, exprs: Iterable[Expr]) -> dict[str, Expr]:
        """The definitions that `exprs` need, in dependency order."""
        used = needed(exprs, self.definitions)
        return {name: expr for name, expr in self.definitions.items() if name in used}

    def reach(self, exprs: Iterable[Expr]) -> set[str]:
        """Every name that `exprs` depend on, also through the history of the states."""
        return needed(
            exprs,
            {**self.definitions, **{name: rate + self.initial[name] for name, rate in self.rates.items()}},
        )

    def evaluated(self, wanted: Iterable[str], values: Mapping[str, Any]) -> dict[str, Any]:
        """`values` (numbers or arrays), extended by the definitions `wanted`."""
        return lower_all(self.definitions_for(map(Name, wanted)), NUMPY, values)

    @property
    def switches_move(self) -> bool:
        """Whether the time of a switch depends on the inputs."""
        return not needed(map(Name, self.crossings), self.definitions).isdisjoint(self.inputs)

    @property
    def drifts(self) -> bool:
        """Whether time enters the rates other than through conditions."""
        smooth = {name: expr for name, expr in self.definitions.items() if name not in self.flags}
        return TIME in needed(self.rates.values(), smooth)


def _without_idle_terms(formulas: Mapping[str, Expr], *others: Mapping[str, Expr]) -> list[dict[str, Expr]]:
    """A product with a factor that is always zero is zero, and then depends on nothing."""
    zeros: set[Expr] = {Number(0.0)}

    def folded(node: Expr) -> Expr:
        if isinstance(node, Operation):
            idle = [not isinstance(operand, Operation) and operand in zeros for operand in node.operands]
            if (node.operator == "*" and any(idle)) or (node.operator in ("+", "neg") and all(idle)):
                return Number(0.0)
        return node

    simple = {}
    for name, expr in formulas.items():
        simple[name] = rewrite(expr, folded)
        zeros |= {Name(name)} if simple[name] in zeros else set()
    return [simple, *({name: rewrite(expr, folded) for name, expr in part.items()} for part in others)]


class _TimeConditions:
    """Gives a name to each condition on time alone, and to each expression whose zero is a switch or kink."""

    def __init__(self, formulas: Mapping[str, Expr], unknowns: Iterable[str]) -> None:
        self.dynamic = dependents(unknowns, formulas)
        self.timed = dependents([TIME], formulas)
        self.definitions: dict[str, Expr] = {}
        self.flags: dict[Expr, str] = {}
        self.crossings: dict[Expr, str] = {}

    def extracted(self, expr: Expr) -> Expr:
        return expr if self.timed.isdisjoint(names(expr)) else rewrite(expr, self._visit)

    def _visit(self, node: Expr) -> Expr:
        if not isinstance(node, Operation) or node.operator not in (*COMPARISONS, "min", "max", "abs"):
            return node
        operands = (*node.operands, Number(0.0)) if node.operator == "abs" else node.operands
        for left, right in combinations(operands[:20], 2):
            if self._of_time_alone(left - right):
                self._name(left - right, "crossing", self.crossings)
        if node.operator in COMPARISONS and self._of_time_alone(node):
            return Name(self._name(node, "flag", self.flags))
        return node

    def _of_time_alone(self, expr: Expr) -> bool:
        used = names(expr)
        return self.dynamic.isdisjoint(used) and not self.timed.isdisjoint(used)

    def _name(self, expr: Expr, kind: str, known: dict[Expr, str]) -> str:
        if expr not in known:
            known[expr] = f"@{kind}{len(known)}"
            self.definitions[known[expr]] = expr
            self.timed.add(known[expr])
        return known[expr]
