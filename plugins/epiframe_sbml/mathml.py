"""Between libsbml's trees and epiframe's."""

import math
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Any

import libsbml

from epiframe import InputError
from epiframe.plugin import Expr, Name, Number, Operation, call, substitute

DEEPEST = 90

_SAME = {
    libsbml.AST_FUNCTION_EXP: "exp",
    libsbml.AST_FUNCTION_LN: "log",
    libsbml.AST_FUNCTION_SIN: "sin",
    libsbml.AST_FUNCTION_COS: "cos",
    libsbml.AST_FUNCTION_TANH: "tanh",
    libsbml.AST_FUNCTION_ABS: "abs",
    libsbml.AST_POWER: "^",
    libsbml.AST_FUNCTION_POWER: "^",
}
_VARIADIC = {
    libsbml.AST_PLUS: "+",
    libsbml.AST_TIMES: "*",
    libsbml.AST_FUNCTION_MIN: "min",
    libsbml.AST_FUNCTION_MAX: "max",
}
_LOGICAL = {libsbml.AST_LOGICAL_AND: "and", libsbml.AST_LOGICAL_OR: "or"}
_RELATIONS = {
    libsbml.AST_RELATIONAL_LT: "<",
    libsbml.AST_RELATIONAL_LEQ: "<=",
    libsbml.AST_RELATIONAL_GT: ">",
    libsbml.AST_RELATIONAL_GEQ: ">=",
}
_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "and": "or", "or": "and"}
_CONSTANTS = {
    libsbml.AST_CONSTANT_E: math.e,
    libsbml.AST_CONSTANT_PI: math.pi,
    libsbml.AST_CONSTANT_TRUE: 1.0,
    libsbml.AST_CONSTANT_FALSE: 0.0,
}


def _is_condition(expr: Expr) -> bool:
    return isinstance(expr, Operation) and expr.operator in _OPPOSITES


def _condition(expr: Expr) -> Expr:
    return expr if _is_condition(expr) else call(">", call("abs", expr), 0)


def _value(expr: Expr) -> Expr:
    return call("if", expr, 1, 0) if _is_condition(expr) else expr


def _negated(expr: Expr) -> Expr:
    assert isinstance(expr, Operation)
    return call(
        _OPPOSITES[expr.operator],
        *(map(_negated, expr.operands) if expr.operator in ("and", "or") else expr.operands),
    )


def _joined(operator: str, operands: list[Expr]) -> Expr:
    """libsbml nests a long sum to the left, a level for each term; here it is flat."""
    flat = [
        part
        for item in operands
        for part in (item.operands if isinstance(item, Operation) and item.operator == operator else [item])
    ]
    return (
        call(operator, *flat)
        if len(flat) > 1
        else flat[0]
        if flat
        else Number(float(operator in ("*", "and")))
    )


def _piecewise(*parts: Expr) -> Expr:
    if len(parts) % 2 == 0:
        # With no `otherwise`, the value is undefined outside the pieces; 0/0 makes that an error if it is
        # ever reached.
        parts = (*parts, Number(0.0) / 0)
    return (
        _value(parts[0])
        if len(parts) == 1
        else call("if", _condition(parts[1]), _value(parts[0]), _piecewise(*parts[2:]))
    )


_REWRITTEN: dict[int, Callable[..., Expr]] = {
    libsbml.AST_MINUS: lambda first, second=None: (
        -first if second is None else _joined("+", [first, -second])
    ),
    libsbml.AST_DIVIDE: lambda above, below: call("inv", below) if above == Number(1.0) else above / below,
    libsbml.AST_FUNCTION_ROOT: lambda degree, x: (
        call("sqrt", x) if degree == Number(2.0) else x ** (1 / degree)
    ),
    libsbml.AST_FUNCTION_LOG: lambda base, x: call("log", x) / call("log", base),
    libsbml.AST_FUNCTION_TAN: lambda x: call("sin", x) / call("cos", x),
    libsbml.AST_FUNCTION_SINH: lambda x: (call("exp", x) - call("exp", -x)) / 2,
    libsbml.AST_FUNCTION_COSH: lambda x: (call("exp", x) + call("exp", -x)) / 2,
    libsbml.AST_RELATIONAL_EQ: lambda a, b: call("and", call("<=", a, b), call(">=", a, b)),
    libsbml.AST_RELATIONAL_NEQ: lambda a, b: call("or", call("<", a, b), call(">", a, b)),
}


def from_sbml(node: Any, name_of: Callable[[str], str], functions: Any = None) -> Expr:
    """`functions` is the SBML model whose function definitions may be called."""
    if node is None:
        raise InputError("has no formula; add one")
    return _value(_Reader(name_of, functions).tree(node, 0))


class _Reader:
    def __init__(self, name_of: Callable[[str], str], functions: Any) -> None:
        self.name_of, self.functions = name_of, functions

    def tree(self, node: Any, depth: int) -> Expr:
        kind = node.getType()
        if depth > DEEPEST:
            raise InputError(f"is nested deeper than the limit of {DEEPEST}")
        if node.isNumber() and math.isfinite(node.getValue()):
            return Number(float(node.getValue()))
        if kind in _CONSTANTS:
            return Number(_CONSTANTS[kind])
        if kind in (libsbml.AST_NAME, libsbml.AST_NAME_TIME):
            return Name("t" if kind == libsbml.AST_NAME_TIME else self.name_of(node.getName()))
        return self._applied(node, [self.tree(child, depth + 1) for child in _children(node)], depth)

    def _applied(self, node: Any, parts: list[Expr], depth: int) -> Expr:
        kind, values = node.getType(), list(map(_value, parts))
        if kind in _SAME:
            return call(_SAME[kind], *values)
        if kind in _VARIADIC:
            return _joined(_VARIADIC[kind], values)
        if kind in _RELATIONS:
            return _joined("and", [call(_RELATIONS[kind], *pair) for pair in pairwise(values)])
        if kind in _LOGICAL:
            return _joined(_LOGICAL[kind], list(map(_condition, parts)))
        if kind == libsbml.AST_LOGICAL_NOT:
            return _negated(_condition(parts[0]))
        if kind == libsbml.AST_FUNCTION_PIECEWISE:
            return _piecewise(*parts)
        if kind in _REWRITTEN:
            return _REWRITTEN[kind](*values)
        if (
            kind == libsbml.AST_FUNCTION
            and self.functions
            and (definition := self.functions.getFunctionDefinition(node.getName()))
        ):
            arguments = {f"@{definition.getArgument(k).getName()}": value for k, value in enumerate(values)}
            return substitute(
                _Reader("@{}".format, self.functions).tree(definition.getBody(), depth + 1), arguments
            )
        word = (
            {libsbml.AST_FUNCTION_DELAY: "delay", libsbml.AST_FUNCTION_RATE_OF: "rateOf"}.get(kind)
            or node.getName()
            or libsbml.formulaToL3String(node)
        )
        raise InputError(f"uses '{word}', which is not supported; rewrite the formula without it")


def _children(node: Any) -> list[Any]:
    kind = node.getType()
    later: list[Any] = []
    while kind in _VARIADIC and node.getNumChildren() and node.getChild(0).getType() == kind:
        later[:0] = [node.getChild(k) for k in range(1, node.getNumChildren())]
        node = node.getChild(0)
    return [*(node.getChild(k) for k in range(node.getNumChildren())), *later]


_KINDS = {
    operator: kind for table in (_SAME, _VARIADIC, _LOGICAL, _RELATIONS) for kind, operator in table.items()
}
_KINDS |= {
    "neg": libsbml.AST_MINUS,
    "inv": libsbml.AST_DIVIDE,
    "sqrt": libsbml.AST_FUNCTION_ROOT,
    "if": libsbml.AST_FUNCTION_PIECEWISE,
}


def to_sbml(expr: Expr, ids: Mapping[str, str]) -> Any:
    node = libsbml.ASTNode()
    if isinstance(expr, Number):
        node.setValue(float(expr.value))
    elif isinstance(expr, Name):
        node.setType(
            libsbml.AST_NAME
            if expr.name in ids
            else libsbml.AST_NAME_TIME
            if expr.name == "t"
            else libsbml.AST_CONSTANT_PI
        )
        if expr.name != "pi" or expr.name in ids:
            node.setName(ids.get(expr.name, "time"))
    else:
        assert isinstance(expr, Operation)
        node.setType(_KINDS[expr.operator])
        operands = list(expr.operands)
        operands[:0] = {"inv": [Number(1.0)], "sqrt": [Number(2.0)]}.get(expr.operator, [])
        for operand in [operands[1], operands[0], operands[2]] if expr.operator == "if" else operands:
            node.addChild(to_sbml(operand, ids))
    return node
