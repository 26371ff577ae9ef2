"""A model in SymPy's symbols, and SymPy's answers as formulas that an author would print."""

from collections import Counter
from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import sympy

from epiframe.expressions import (
    TIME,
    Expr,
    Name,
    Number,
    Operation,
    Target,
    call,
    evaluate,
    lower,
    lower_all,
    names,
    rewrite,
    to_text,
    walk,
)
from epiframe.model import Model

_PLAIN = {"exp": sympy.exp, "log": sympy.log, "sin": sympy.sin, "cos": sympy.cos, "tanh": sympy.tanh}
_PLAIN |= {"abs": sympy.Abs, "min": sympy.Min, "max": sympy.Max}


def exact(value: float) -> Any:
    return sympy.Rational(repr(float(value)))


def _power(base: Any, exponent: Any) -> Any:
    # An exact huge power would fill the memory in one step that no time limit can interrupt.
    awkward = exponent.is_Rational and (abs(exponent) > 50 or exponent.q > 12)
    return base ** (sympy.Float(exponent) if awkward else exponent)


SYMPY = Target(
    exact,
    _PLAIN
    | {"sqrt": sympy.sqrt, "^": _power, "and": sympy.And, "or": sympy.Or}
    | {"if": lambda condition, then, otherwise: sympy.Piecewise((then, condition), (otherwise, True))},
)


class Bridge:
    """With `numeric`, parameters are exact numbers; otherwise symbols."""

    def __init__(self, model: Model, time: float, numeric: bool = False) -> None:
        self.model = model
        self.states = [sympy.Symbol(name, real=True) for name in model.compartments]
        constants = () if numeric else (*model.parameters, *model.controls)
        symbols = {name: sympy.Symbol(name, real=True) for name in constants}
        self.numbers = {symbols[name]: model.values[name] for name in constants}
        known = {TIME: exact(time), **symbols, **dict(zip(model.compartments, self.states, strict=True))}
        # Conditions on constants are settled, so that only the branch in force is shown.
        self._constants = {**model.values, TIME: time}
        self.scope = lower_all(
            {name: rewrite(expr, self._settled) for name, expr in model.formulas.items()}, SYMPY, known
        )
        self.rates = [self(rate) for rate in model.rates.values()]

    def _settled(self, node: Expr) -> Expr:
        if (
            isinstance(node, Operation)
            and node.operator == "if"
            and all(name in self._constants for name in names(node.operands[0]))
        ):
            return node.operands[1 if evaluate(node.operands[0], self._constants) else 2]
        return node

    def __call__(self, expr: Expr) -> Any:
        return lower(rewrite(expr, self._settled), SYMPY, self.scope)

    def value(self, formula: Any, more: Mapping[Any, float] | None = None) -> complex:
        numbers = {
            symbol: sympy.Float(value, 30) for symbol, value in {**self.numbers, **(more or {})}.items()
        }
        result = sympy.sympify(formula).xreplace(numbers).evalf(20)
        return complex(result) if result.is_number and result.is_finite else complex("nan")

    def text(self, formula: Any, more: Mapping[Any, float] | None = None) -> str:
        """Factored, with every bracket positive, in the order in which the model declares its names."""
        return to_text(_Printer(self, more or {}).tree(formula))


@lru_cache(maxsize=1000)
def tidy(formula: Any) -> Any:
    """Factored, and with common factors drawn out inside the sums that remain."""
    coefficient, *factors = _factors(sympy.factor(formula))
    for k, factor in enumerate(factors):
        # Factoring clears the decimals from a sum, which can leave whole numbers of fifteen digits.
        base, power = factor.as_base_exp()
        largest = max(abs(term.as_coeff_Mul()[0]) for term in sympy.Add.make_args(base))
        if base.is_Add and power.is_Integer and largest > 1e9:
            factors[k], coefficient = (base / largest) ** power, coefficient * largest**power
    return sympy.Mul(
        *([coefficient] if coefficient != 1 else []),
        *(_collected(factor) for factor in factors),
        evaluate=False,
    )


def _factors(formula: Any) -> list[Any]:
    coefficient, rest = formula.as_coeff_Mul()
    return [coefficient, *(sympy.Mul.make_args(rest) if rest != 1 else ())]


def _collected(formula: Any) -> Any:
    if formula.is_Pow:
        return sympy.Pow(_collected(formula.base), formula.exp, evaluate=False)
    if not formula.is_Add or not 2 < len(formula.args) < 40:
        return formula
    counts = Counter(
        factor for term in formula.args for factor in sympy.Mul.make_args(term) if factor.is_Symbol
    )
    common, count = max(counts.items(), key=lambda item: (item[1], item[0].name), default=(None, 0))
    if count < 2:
        return formula
    inside = sympy.Add(*(term for term in formula.args if common in sympy.Mul.make_args(term)))
    return sympy.Add(tidy(inside), tidy(formula - inside), evaluate=False) if inside != formula else formula


class _Printer:
    def __init__(self, bridge: Bridge, more: Mapping[Any, float]) -> None:
        self.bridge, self.more = bridge, more
        self.order = {name: k for k, name in enumerate(bridge.model.symbols)}

    def _rank(self, expr: Expr) -> tuple[bool, int, list[int]]:
        return (
            not isinstance(expr, Number),
            sum(isinstance(node, Operation) and node.operator == "+" for node in walk(expr)),
            [self.order.get(name, -1) for name in names(expr)],
        )

    def tree(self, formula: Any) -> Expr:
        negative, expr = self._signed(sympy.sympify(formula))
        return -expr if negative else expr

    def _signed(self, formula: Any) -> tuple[bool, Expr]:
        """(whether a minus sign stands in front, what follows it)"""
        if formula.is_Symbol:
            return False, Name(formula.name)
        if formula.is_Add:
            return self._sum(formula, flip=False)
        if formula.is_Mul or formula.is_Pow or formula.is_Number:
            return self._product(formula)
        for name, function in _PLAIN.items():
            if isinstance(formula, function):
                return False, call(name, *map(self.tree, formula.args))
        raise NotImplementedError(formula)

    def _sum(self, formula: Any, flip: bool) -> tuple[bool, Expr]:
        terms = [self._signed(term) for term in _summands(formula)]
        flip = (flip and self.bridge.value(formula, self.more).real < 0) or all(
            negative for negative, _ in terms
        )
        ordered = sorted(
            ((negative != flip, expr) for negative, expr in terms),
            key=lambda term: (term[0], self._rank(term[1])),
        )
        return flip, call("+", *(-expr if negative else expr for negative, expr in ordered))

    def _product(self, formula: Any) -> tuple[bool, Expr]:
        negative = False
        above: list[Expr] = []
        below: list[Expr] = []
        for factor in _multiplicands(formula):
            if factor.is_Number:
                negative ^= bool(factor < 0)
                simple = factor.is_Rational and (factor.q <= 12 or (abs(factor.p) == 1 and factor.q < 1e12))
                top, bottom = (
                    (abs(factor.p), factor.q) if simple else (float(f"{abs(float(factor)):.15g}"), 1)
                )
                above, below = (
                    above + ([Number(float(top))] if top != 1 else []),
                    below + ([Number(float(bottom))] if bottom != 1 else []),
                )
                continue
            base, exponent = factor.args if factor.is_Pow else (factor, sympy.S.One)
            sign, inner = (
                self._sum(base, flip=True)
                if base.is_Add and exponent.is_Integer
                else (False, self.tree(base))
            )
            negative ^= sign and bool(exponent.is_odd)
            size = abs(exponent) if exponent.is_Number else exponent
            powered = (
                inner
                if size == 1
                else call("sqrt", inner)
                if size == sympy.S.Half
                else inner ** self.tree(size)
            )
            (below if exponent.is_Number and exponent < 0 else above).append(powered)
        top_line, bottom_line = (_joined(sorted(part, key=self._rank)) for part in (above, below))
        return negative, top_line / bottom_line if below else top_line


def _joined(factors: list[Expr]) -> Expr:
    return call("*", *factors) if len(factors) > 1 else factors[0] if factors else Number(1.0)


def _summands(formula: Any) -> list[Any]:
    return [term for part in formula.args for term in _summands(part)] if formula.is_Add else [formula]


def _multiplicands(formula: Any) -> list[Any]:
    return (
        [factor for part in formula.args for factor in _multiplicands(part)] if formula.is_Mul else [formula]
    )
