"""A tree as text that parses back to the same value."""

from epiframe.expressions.tree import COMPARISONS, Expr, Name, Number, Operation

_BINDING = {"or": 1, "and": 2, **dict.fromkeys((*COMPARISONS, "=="), 3), "+": 4, "*": 5, "inv": 5}
_BINDING |= {"neg": 6, "^": 7}
_ATOM = 8


def binding(expr: Expr) -> int:
    """How tightly `expr` holds together; a printer brackets it where more is needed."""
    if isinstance(expr, Number) and expr.value < 0:
        return _BINDING["neg"]
    return _BINDING.get(expr.operator, _ATOM) if isinstance(expr, Operation) else _ATOM


def to_text(expr: Expr) -> str:
    if isinstance(expr, Name):
        return expr.name
    if isinstance(expr, Number):
        return repr(float(expr.value)).removesuffix(".0")
    assert isinstance(expr, Operation)
    operator, (first, *rest) = expr.operator, expr.operands
    if operator == "+":
        return _within(first, 4) + "".join([_joined(term, " + ", "neg", " - ", 5) for term in rest])
    if operator == "*":
        return _within(first, 5) + "".join([_joined(factor, "*", "inv", "/", 7) for factor in rest])
    if operator == "neg":
        return f"-{_within(first, 5)}"
    if operator == "inv":
        return f"1/{_within(first, 7)}"
    if operator == "^":
        return f"{_within(first, _ATOM)}^{_within(rest[0], _ATOM)}"
    if operator in _BINDING:
        return f" {operator} ".join([_within(operand, _BINDING[operator] + 1) for operand in expr.operands])
    return f"{operator}({', '.join([to_text(operand) for operand in expr.operands])})"


def _within(expr: Expr, needed: int) -> str:
    return to_text(expr) if binding(expr) >= needed else f"({to_text(expr)})"


def _joined(expr: Expr, sign: str, inverse: str, inverse_sign: str, needed: int) -> str:
    if isinstance(expr, Operation) and expr.operator == inverse:
        return inverse_sign + _within(expr.operands[0], needed)
    return sign + _within(expr, needed)
