"""Sums of products, for derivatives and term-by-term reasoning in the author's own names and order.

SymPy would reorder the terms, lose the names of definitions, and take longer to import than a
control study takes to solve.
"""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass

from epiframe.expressions.tree import Expr, Name, Number, Operation, call, names, total

MOST_TERMS = 20_000


class TooManyTerms(Exception):
    """Multiplying out has passed `MOST_TERMS`."""


@dataclass(frozen=True)
class Monomial:
    """`coefficient` times each factor to its power. A factor is any formula that was not multiplied out."""

    coefficient: float
    factors: tuple[tuple[Expr, float], ...] = ()

    def __mul__(self, other: "Monomial") -> "Monomial":
        powers = dict(self.factors)
        for factor, power in other.factors:
            powers[factor] = powers.get(factor, 0) + power
        return Monomial(
            self.coefficient * other.coefficient, tuple(item for item in powers.items() if item[1])
        )

    @property
    def shape(self) -> frozenset[tuple[Expr, float]]:
        """What like terms share."""
        return frozenset(self.factors)

    def to_expr(self) -> Expr:
        size = abs(self.coefficient)
        above = [factor if power == 1 else factor**power for factor, power in self.factors if power > 0]
        below = [factor if power == -1 else factor**-power for factor, power in self.factors if power < 0]
        if 0 < size < 1 and 1 / size in (2, 3, 4):
            below.insert(0, Number(1 / size))
        elif size != 1:
            above.insert(0, Number(float(f"{size:.15g}")))
        operands = [*(above or [Number(1.0)]), *(call("inv", factor) for factor in below)]
        product = call("*", *operands) if len(operands) > 1 else operands[0]
        return -product if self.coefficient < 0 else product


Terms = list[Monomial]
MINUS = Monomial(-1.0)


def atom(expr: Expr, power: float = 1.0) -> Monomial:
    return Monomial(1.0, ((expr, power),) if power else ())


def to_expr(terms: Terms) -> Expr:
    return total(term.to_expr() for term in terms)


def combined(terms: Iterable[Monomial]) -> Terms:
    """Like terms added up, in the order of their first appearance."""
    like: dict[frozenset[tuple[Expr, float]], list[Monomial]] = {}
    for term in terms:
        like.setdefault(term.shape, []).append(term)
    if len(like) > MOST_TERMS:
        raise TooManyTerms
    sums = [(sum(term.coefficient for term in same), same[0]) for same in like.values()]
    return [
        Monomial(value, first.factors) for value, first in sums if abs(value) > 1e-14 * abs(first.coefficient)
    ]


def times(left: Terms, right: Terms) -> Terms:
    if len(left) * len(right) > MOST_TERMS:
        raise TooManyTerms
    return combined(first * second for first in left for second in right)


class Algebra:
    """`opens(formula)` says whether to multiply out a sum, or to look behind the name of a definition."""

    def __init__(
        self, definitions: Mapping[str, Expr], opens: Callable[[Expr], bool] = lambda _: False
    ) -> None:
        self.definitions, self.opens = definitions, opens
        self._opened: dict[str, Terms] = {}
        self._derivatives: dict[tuple[str, str], Terms] = {}
        self._reach: dict[str, frozenset[str]] = {}
        for name, expr in definitions.items():
            self._reach[name] = frozenset([name]).union(
                *(self._reach.get(used, [used]) for used in names(expr))
            )

    def depends(self, expr: Expr, on: Iterable[str]) -> bool:
        sources = set(on)
        return any(not sources.isdisjoint(self._reach.get(name, [name])) for name in names(expr))

    def terms(self, expr: Expr) -> Terms:
        if isinstance(expr, Number):
            return [Monomial(expr.value)] if expr.value else []
        if isinstance(expr, Name):
            if expr.name not in self.definitions or not self.opens(expr):
                return [atom(expr)]
            if expr.name not in self._opened:
                self._opened[expr.name] = self.terms(self.definitions[expr.name])
            return self._opened[expr.name]
        assert isinstance(expr, Operation)
        operator, operands = expr.operator, expr.operands
        if operator == "+":
            return combined(term for operand in operands for term in self.terms(operand))
        if operator == "neg":
            return times([MINUS], self.terms(operands[0]))
        if operator == "*":
            product = [Monomial(1.0)]
            for operand in operands:
                factor = self.terms(operand)
                product = times(
                    product, factor if len(factor) < 2 or self.opens(operand) else [atom(operand)]
                )
            return product
        if operator == "inv":
            return self._power(operands[0], -1.0)
        if operator == "^" and isinstance(operands[1], Number):
            return self._power(operands[0], operands[1].value)
        return [atom(expr)]

    def _power(self, base: Expr, exponent: float) -> Terms:
        inner = self.terms(base)
        if len(inner) != 1 or not exponent.is_integer() or abs(exponent) > 20:
            return [atom(base, exponent)]
        factors = tuple((factor, power * exponent) for factor, power in inner[0].factors if exponent)
        return [Monomial(inner[0].coefficient ** exponent, factors)]

    def derivative(self, expr: Expr, variable: str) -> Terms:
        """The partial derivative, with the chain rule applied through definitions."""
        if not self.depends(expr, [variable]):
            return []
        return combined(
            piece
            for term in self.terms(expr)
            for factor, power in term.factors
            if self.depends(factor, [variable])
            for piece in times([term * Monomial(power, ((factor, -1.0),))], self._inner(factor, variable))
        )

    def _inner(self, factor: Expr, variable: str) -> Terms:
        if isinstance(factor, Name):
            key = (factor.name, variable)
            if factor.name != variable and key not in self._derivatives:
                self._derivatives[key] = self.derivative(self.definitions[factor.name], variable)
            return self._derivatives.get(key, [Monomial(1.0)])
        assert isinstance(factor, Operation)
        operator, (first, *rest) = factor.operator, factor.operands
        if operator in ("+", "*", "neg", "inv") or (operator == "^" and isinstance(rest[0], Number)):
            return self.derivative(factor, variable)
        if operator == "if":
            branches = [to_expr(self.derivative(branch, variable)) for branch in rest]
            return (
                self.terms(branches[0])
                if branches[0] == branches[1]
                else [atom(call("if", first, *branches))]
            )
        if operator in ("min", "max"):
            other = call(operator, *rest) if len(rest) > 1 else rest[0]
            return self._inner(
                call("if", call("<" if operator == "min" else ">", first, other), first, other), variable
            )
        if operator == "^":
            by_base = times(self.terms(rest[0] * first ** (rest[0] - 1)), self.derivative(first, variable))
            return by_base + times(
                self.terms(factor * call("log", first)), self.derivative(rest[0], variable)
            )
        return times(self.terms(_SLOPES[operator](first)), self.derivative(first, variable))


_SLOPES: dict[str, Callable[[Expr], Expr]] = {
    "exp": lambda x: call("exp", x),
    "log": lambda x: 1 / x,
    "sqrt": lambda x: 0.5 / call("sqrt", x),
    "sin": lambda x: call("cos", x),
    "cos": lambda x: -call("sin", x),
    "tanh": lambda x: 1 - call("tanh", x) ** 2,
    "abs": lambda x: call("if", call("<", x, 0), -1, 1),
}
