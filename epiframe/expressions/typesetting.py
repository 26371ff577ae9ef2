"""The layout of a formula as mathematics, which LaTeX and MathML share."""

import re
from collections.abc import Sequence

from epiframe.expressions.printing import binding
from epiframe.expressions.tree import Expr, Name, Number, Operation, call, walk

_GREEK_NAMES = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau upsilon "
    "phi chi psi omega"
)
GREEK = dict(zip(_GREEK_NAMES.split(), "αβγδεζηθικλμνξπρστυφχψω", strict=True))
GREEK |= {
    name.title(): GREEK[name].upper()
    for name in ("gamma", "delta", "theta", "lambda", "xi", "pi", "sigma", "phi", "psi", "omega")
}
_SUM, _PRODUCT, _POWER, _ATOM = 4, 5, 7, 8


class Notation:
    """Lays a formula out; a subclass spells the pieces."""

    def formula(self, expr: Expr) -> str:
        if isinstance(expr, Name):
            return self.name(expr.name)
        if isinstance(expr, Number):
            return self._number(expr.value)
        assert isinstance(expr, Operation)
        operator, operands = expr.operator, expr.operands
        if operator == "+":
            return self.row(self.terms(expr))
        if operator in ("*", "inv"):
            return self._product(expr)
        if operator == "neg":
            return self.row([self.operator("-"), self._within(operands[0], _PRODUCT)])
        if operator == "^":
            return self.superscript(self._within(operands[0], _ATOM), self.formula(operands[1]))
        if binding(expr) < _SUM:
            return self._joined([self._within(operand, binding(expr) + 1) for operand in operands], operator)
        return self._function(operator, [self.formula(operand) for operand in operands])

    def terms(self, expr: Expr) -> list[str]:
        """The terms of a sum, each with its sign: the places where a long line may break."""
        pieces: list[str] = []
        for term in summands(expr):
            signed = isinstance(term, Operation) and term.operator == "neg"
            text = self.formula(term) if signed or not pieces else self._within(term, _PRODUCT)
            pieces.append(text if signed or not pieces else self.row([self.operator("+"), text]))
        return pieces

    def _function(self, function: str, arguments: list[str]) -> str:
        if function == "if":
            return self.cases(*arguments)
        if function == "sqrt":
            return self.root(arguments[0])
        if function == "abs":
            return self.fenced(arguments[0], "|", "|")
        return self.row([self.upright(function, function=True), self.fenced(self._joined(arguments, ","))])

    def _joined(self, pieces: list[str], operator: str) -> str:
        return self.row([part for piece in pieces for part in (self.operator(operator), piece)][1:])

    def _within(self, expr: Expr, needed: int) -> str:
        negative = isinstance(expr, Operation) and expr.operator == "neg"
        return self.fenced(self.formula(expr)) if binding(expr) < needed or negative else self.formula(expr)

    def _product(self, expr: Expr) -> str:
        above, below = factors(expr)
        if below:
            return self.fraction(
                *(
                    self.formula(call("*", *part) if len(part) > 1 else part[0])
                    for part in (above or [Number(1.0)], below)
                )
            )
        pieces = []
        for position, factor in enumerate(above):
            leading_sign = position == 0 and isinstance(factor, Operation) and factor.operator == "neg"
            starts_with_digit = isinstance(
                next(node for node in walk(factor) if not isinstance(node, Operation)), Number
            )
            if position > 0:
                pieces.append(self.operator("*" if starts_with_digit and binding(factor) >= _POWER else " "))
            pieces.append(self.formula(factor) if leading_sign else self._within(factor, _PRODUCT))
        return self.row(pieces)

    def _number(self, value: float) -> str:
        mantissa, _, exponent = f"{abs(value):.10g}".partition("e")
        text = self.digits(mantissa) if mantissa != "inf" else self.operator("inf")
        if exponent:
            power = self.superscript(self.digits("10"), self._number(int(exponent)))
            text = (
                self.fenced(self.row([text, self.operator("x"), power]))
                if mantissa != "1"
                else self.row([power])
            )
        return self.row([self.operator("-"), text]) if value < 0 else text

    def name(self, name: str) -> str:
        """`beta1` is β₁, `mu_t` is μₜ, `Ih` is Iₕ, and `S[old]` has its label as a subscript."""
        base, _, labels = name.removesuffix("]").partition("[")
        head, _, tail = base.partition("_") if base.strip("_") == base else (base, "", "")
        lower = [self.name(tail)] if tail else []
        if split := re.fullmatch(r"(\D+)(\d+)", head) or re.fullmatch(
            r"([A-Z])([a-z])", head if head not in GREEK else ""
        ):
            head, lower = split[1], [self.name(split[2]), *lower]
        lower += [self.upright(labels)] if labels else []
        symbol = (
            self.digits(head)
            if head.isdigit()
            else self.letter(GREEK.get(head, head))
            if len(GREEK.get(head, head)) == 1
            else self.upright(head)
        )
        return self.subscript(symbol, self._joined(lower, ",")) if lower else symbol

    def left_side(self, text: str) -> str:
        """A name, which may end in `'` (its rate), `*` (its optimum or equilibrium) or `(T)` (its final
        value).
        """
        if text.endswith("'"):
            d = self.upright("d")
            return self.fraction(self.row([d, self.name(text[:-1])]), self.row([d, self.name("t")]))
        if text.endswith("*"):
            return self.superscript(self.name(text[:-1]), self.operator("star"))
        if text.endswith("(T)"):
            return self.row([self.name(text[:-3]), self.fenced(self.name("T"))])
        return self.name(text)

    def row(self, pieces: Sequence[str]) -> str:
        raise NotImplementedError

    def operator(self, symbol: str) -> str:
        raise NotImplementedError

    def digits(self, text: str) -> str:
        raise NotImplementedError

    def letter(self, text: str) -> str:
        raise NotImplementedError

    def upright(self, text: str, function: bool = False) -> str:
        raise NotImplementedError

    def fenced(self, inner: str, left: str = "(", right: str = ")") -> str:
        raise NotImplementedError

    def fraction(self, above: str, below: str) -> str:
        raise NotImplementedError

    def superscript(self, base: str, exponent: str) -> str:
        raise NotImplementedError

    def subscript(self, base: str, index: str) -> str:
        raise NotImplementedError

    def root(self, inner: str) -> str:
        raise NotImplementedError

    def cases(self, condition: str, then: str, otherwise: str) -> str:
        raise NotImplementedError


def summands(expr: Expr) -> list[Expr]:
    if isinstance(expr, Operation) and expr.operator == "+":
        return [term for operand in expr.operands for term in summands(operand)]
    return [expr]


def factors(expr: Expr) -> tuple[list[Expr], list[Expr]]:
    """What stands above the line, and what below."""
    if isinstance(expr, Operation) and expr.operator == "inv":
        return [], [expr.operands[0]]
    if isinstance(expr, Operation) and expr.operator == "*":
        parts = [factors(operand) for operand in expr.operands]
        return [x for above, _ in parts for x in above], [x for _, below in parts for x in below]
    return [expr], []


def greek_letters(text: str) -> str:
    """`beta*S` as `β*S`, for plain text."""
    return re.sub(r"[A-Za-z]+", lambda word: GREEK.get(word[0], word[0]), text)
