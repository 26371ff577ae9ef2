"""Formulas as Pyomo expressions, in plain arithmetic that any reader of NL files takes."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from pyomo import core

from epiframe import InputError
from epiframe.plugin import Target, stirling_lgamma

# Decides a comparison of equal sides, which would otherwise be 0/0. Its square must not underflow.
TIE = 1e-100


def _is_number(value: Any) -> bool:
    return isinstance(value, float | int | np.generic)


def _unary(name: str) -> Callable[[Any], Any]:
    numeric, symbolic = getattr(np, name), getattr(core, name)
    return lambda x: float(numeric(x)) if _is_number(x) else symbolic(x)


def _comparison(compare: Callable[[Any, Any], bool], sign: int) -> Callable[[Any, Any], Any]:
    """A condition is worth 0 or 1, as a step that is built of abs."""

    def truth(left: Any, right: Any) -> Any:
        if _is_number(left) and _is_number(right):
            return float(compare(left, right))
        tie = TIE if compare(0, 0) else -TIE
        gap = sign * (left - right) + tie
        return (1 + gap / abs(gap)) / 2

    return truth


def _choice(condition: Any, then: Any, otherwise: Any) -> Any:
    if _is_number(condition):
        return then if condition else otherwise
    return condition * then + (1 - condition) * otherwise


def _floor(value: Any) -> float:
    """Of a constant alone, such as the number of rounds of an event with an `until`."""
    if not _is_number(value):
        raise InputError(
            "this backend cannot take floor() or mod() of something that it solves for; use "
            'backend = "shooting"'
        )
    return float(np.floor(value))


_log = _unary("log")

PYOMO = Target(
    np.float64,
    {name: _unary(name) for name in ("exp", "log", "sqrt", "sin", "cos", "tanh")}
    | {"<": _comparison(operator.lt, -1), "<=": _comparison(operator.le, -1)}
    | {">": _comparison(operator.gt, 1), ">=": _comparison(operator.ge, 1)}
    | {"min": lambda a, b: (a + b - abs(a - b)) / 2, "max": lambda a, b: (a + b + abs(a - b)) / 2}
    | {"and": operator.mul, "or": lambda a, b: a + b - a * b}
    | {"abs": abs, "floor": _floor, "if": _choice, "lgamma": lambda x: stirling_lgamma(x, _log)},
)
