"""A recursive-descent parser for formulas. Nothing is ever evaluated as Python.

Indices are resolved while parsing: `sum(b in age, I[b])` becomes `I[young] + I[old]`, so the rest
of the program never meets a group.
"""

import math
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise

from epiframe.errors import InputError, unknown
from epiframe.expressions.printing import BINDING, PRODUCT, SIGN, SUM
from epiframe.expressions.tokens import Token, syntax_error, tokenize
from epiframe.expressions.tree import (
    COMPARISONS,
    HORIZON_FUNCTIONS,
    SERIES_FUNCTIONS,
    TIME,
    Expr,
    Name,
    Number,
    Operation,
    total,
)

DEEPEST = 100
MOST_TERMS = 200_000

_MATHEMATICAL = ("exp", "log", "sqrt", "sin", "cos", "tanh", "abs", "floor")
_OF_ONE_ARGUMENT = (*_MATHEMATICAL, *HORIZON_FUNCTIONS, *SERIES_FUNCTIONS)
_FUNCTIONS = (*_OF_ONE_ARGUMENT, "min", "max", "mod", "if", "sum")
_BINDING = {symbol: BINDING[symbol] for symbol in ("or", "and", *COMPARISONS, "+", "*", "^")}
_BINDING |= {"-": SUM, "/": PRODUCT}
_RELATIONS = (*COMPARISONS, "=", "==")
# What other tools call them. The usual advice, to write a product, would make another model.
_DELAYING = ("delay", "lag", "lagvalue", "delay1", "delay3")
_STEP = "write if(t >= day, 1, 0)"
_WRITTEN_OTHERWISE = {
    "ln": "use log",
    "ceil": "write -floor(-x)",
    "ceiling": "write -floor(-x)",
    "round": "write floor(x + 0.5)",
    "step": _STEP,
    "heaviside": _STEP,
    "pulse": "a sudden change is an entry under `events`",
}
_AS_OPERAND = {"-": ("+", "neg"), "/": ("*", "inv")}


class BeyondGroup(InputError):
    """An index such as `age + 1` points past the end of its group."""


@dataclass(frozen=True)
class Groups:
    """What indices mean: each group's labels, the groups of each indexed name, and the indices in force."""

    labels: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    families: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    bound: Mapping[str, tuple[str, str]] = field(default_factory=dict)

    def binding(self, index: str, group: str, label: str) -> "Groups":
        return Groups(self.labels, self.families, {**self.bound, index: (group, label)})

    def members(self, family: str) -> list[str]:
        rows: list[tuple[str, ...]] = [()]
        for group in self.families[family]:
            rows = [(*row, label) for row in rows for label in self.labels[group]]
        return [f"{family}[{','.join(row)}]" for row in rows]

    def member(self, family: str, indices: str) -> str:
        """The plain name that `family[indices]` stands for."""
        if family not in self.families:
            if re.match(rf"\s*{TIME}\s*[-−]", indices):
                raise InputError(_no_delay(family))
            raise InputError(f"'{family}' is not declared with an index; remove [{indices}]")
        groups = self.families[family]
        given = [index.strip() for index in indices.split(",")]
        if len(given) != len(groups):
            raise InputError(f"'{family}' is indexed as {family}[{', '.join(groups)}]")
        return f"{family}[{','.join(map(self._label, groups, given))}]"

    def _label(self, group: str, index: str) -> str:
        labels = self.labels[group]
        shifted = re.fullmatch(r"(\w+)\s*(?:([-+−])\s*(\d{1,6}))?", index)
        if shifted is None or shifted[1] not in self.bound:
            if index.strip("'\"") in labels:
                return index.strip("'\"")
            if index == group:
                raise InputError(
                    f"no '{group}' is in force here; name a label, or use sum(g in {group}, ...)"
                )
            raise InputError(unknown(f"index or label of '{group}':", index, [*self.bound, *labels]))
        own_group, label = self.bound[shifted[1]]
        if own_group != group:
            raise InputError(f"'{shifted[1]}' runs over '{own_group}', but this place takes '{group}'")
        position = labels.index(label) + int(shifted[3] or 0) * (1 if shifted[2] == "+" else -1)
        if not 0 <= position < len(labels):
            raise BeyondGroup(f"[{index}] is outside '{group}' for '{label}'; write ageing as a flow")
        return labels[position]


def parse(text: str, groups: Groups | None = None, *, condition: bool = False) -> Expr:
    """The tree of a formula or, with `condition`, of one comparison (`==` included)."""
    return _Parser(text, groups or Groups()).whole(condition)


def parse_condition(text: str, groups: Groups) -> Expr:
    """The tree of comparisons that are joined by `and` and `or`, as inside `if()`."""
    parser = _Parser(text, groups)
    first = parser.next
    condition = parser.checked(parser.expression(1), True, first)
    parser.expect("")
    return condition


def written_sides(comparison: str) -> tuple[str, str]:
    """The text on either side of the relation, in a text that `parse` takes as a `condition`."""
    depth = 0
    for token, following in pairwise(tokenize(comparison)):
        if token.kind != "symbol":
            continue
        depth += {"(": 1, ")": -1}.get(token.text, 0)
        if depth == 0 and token.text in _RELATIONS:
            return comparison[: token.position].strip(), comparison[following.position :].strip()
    raise ValueError(f"{comparison!r} is no comparison")


def parse_printed(text: str) -> Expr:
    """The tree of a formula that epiframe printed, in which indices and sums stay as they are."""
    return _PrintedParser(text, _Labelled()).whole(condition=False)


class _Labelled(Groups):
    def member(self, family: str, indices: str) -> str:
        return f"{family}[{indices}]"


def _no_delay(name: str) -> str:
    return (
        f"a formula cannot read an earlier value of {name}. For a delay of mean tau, let people wait in a "
        "compartment, and give the flow out of it the rate X/tau and `stages = 20`. For a series, shift its "
        "times"
    )


def _is_condition(expr: Expr) -> bool:
    return isinstance(expr, Operation) and expr.operator in (*COMPARISONS, "and", "or")


class _Parser:
    def __init__(self, text: str, groups: Groups) -> None:
        if len(text) > 10 * MOST_TERMS:
            raise InputError(f"the formula is longer than the limit of {10 * MOST_TERMS:,} characters")
        self.text = text
        self.groups = groups
        self.tokens = tokenize(text)
        self.at = 0
        self.depth = 0
        self.terms = 0

    @property
    def next(self) -> Token:
        return self.tokens[self.at]

    def fail(self, message: str, token: Token | None = None) -> InputError:
        return syntax_error(self.text, (token or self.next).position, message)

    def accept(self, symbol: str) -> bool:
        found = self.next.text == symbol and self.next.kind != "index"
        self.at += found
        return found

    def expect(self, symbol: str) -> None:
        if self.accept(symbol):
            return
        if self.next.kind in ("name", "number") or self.next.text == "(":
            raise self.fail("an operator is missing here; write a product with *")
        if self.next.text in ("=", "=="):
            raise self.fail("'=' has no meaning here; compare with <, <=, > or >=")
        raise self.fail(f"expected '{symbol}'" if symbol else f"unexpected '{self.next.text}'; remove it")

    def whole(self, condition: bool) -> Expr:
        expr = self.value(SUM if condition else 1)
        if condition:
            operator = self.next.text
            if operator not in _RELATIONS:
                raise self.fail("a constraint needs <=, >= or ==")
            self.at += 1
            expr = Operation("==" if operator == "=" else operator, (expr, self.value(SUM)))
            if self.next.text in _BINDING:
                raise self.fail("write one comparison in each constraint")
        self.expect("")
        return expr

    def value(self, binding: int = 1) -> Expr:
        first = self.next
        return self.checked(self.expression(binding), False, first)

    def checked(self, expr: Expr, condition: bool, token: Token) -> Expr:
        """`expr`, which began at `token`, if it is a `condition` or a number as its place demands."""
        if _is_condition(expr) == condition:
            return expr
        if self.next.text in ("=", "==") and condition:
            raise self.fail("equality cannot be tested; compare with <, <=, > or >=")
        if condition:
            raise self.fail("expected a condition, such as t < 10", token)
        raise self.fail("a condition is not a number; use if(a < b and b < c, then, else)", token)

    def expression(self, binding: int) -> Expr:
        """Precedence climbing over the operators that bind at least as tightly as `binding`."""
        self.depth += 1
        if self.depth > DEEPEST:
            raise self.fail(f"nested deeper than the limit of {DEEPEST}; move parts into definitions")
        first = self.next
        left = self.operand()
        while (level := self.next_binding()) >= binding:
            logical = level <= _BINDING["and"]
            left = self.chain(self.checked(left, logical, first), level, logical)
        self.depth -= 1
        return left

    def next_binding(self) -> int:
        return 0 if self.next.kind == "index" else _BINDING.get(self.next.text, 0)

    def chain(self, left: Expr, level: int, logical: bool) -> Expr:
        """One flat operation for a run of operators of the same `level`."""
        operands = [left]
        while True:
            operator, wrapper = _AS_OPERAND.get(self.next.text, (self.next.text, None))
            self.at += 1
            first = self.next
            right = self.checked(self.expression(SIGN if operator == "^" else level + 1), logical, first)
            operands.append(Operation(wrapper, (right,)) if wrapper else right)
            if operator in COMPARISONS or self.next_binding() != level:
                return Operation(operator, tuple(operands))

    def operand(self) -> Expr:
        self.terms += 1
        token = self.next
        if self.terms > MOST_TERMS:
            raise self.fail(f"more than the limit of {MOST_TERMS:,} terms; shorten the formula")
        if self.accept("-"):
            return Operation("neg", (self.value(SIGN),))
        if self.accept("+"):
            return self.value(SIGN)
        if self.accept("("):
            inner = self.expression(1)
            self.expect(")")
            return inner
        if token.kind not in ("number", "name"):
            raise self.fail("expected a number, a name or '('")
        self.at += 1
        if token.kind == "name":
            return self.function(token) if self.accept("(") else self.name(token)
        if not math.isfinite(float(token.text)):
            raise self.fail("this number is too large", token)
        return Number(float(token.text))

    def name(self, token: Token) -> Expr:
        if self.next.kind == "index":
            self.at += 1
            member = Name(self.groups.member(token.text, self.tokens[self.at - 1].text))
            if self.accept("("):
                self.refuse_time_as_argument(token)
                self.at -= 1
            return member
        if groups := self.groups.families.get(token.text):
            indexed = f"{token.text}[{', '.join(groups)}]"
            raise self.fail(f"'{token.text}' needs an index, as in {indexed}, or sum({token.text})", token)
        return Name(token.text)

    def function(self, token: Token) -> Expr:
        function = token.text
        if function not in _FUNCTIONS:
            raise self.unknown_function(token)
        if function == "sum":
            return self.group_sum()
        first = self.next
        arguments = [self.checked(self.expression(1), function == "if", first)]
        while self.accept(","):
            arguments.append(self.value())
        self.expect(")")
        if function == "if" and len(arguments) != 3:
            raise self.fail("if takes three arguments: if(condition, then, else)", token)
        if function in _OF_ONE_ARGUMENT and len(arguments) != 1:
            raise self.fail(f"{function} takes one argument", token)
        if function == "mod" and len(arguments) != 2:
            raise self.fail("mod takes two arguments, as in mod(t, 365)", token)
        if function in ("min", "max") and len(arguments) < 2:
            raise self.fail(f"{function} takes two or more arguments", token)
        return Operation(function, tuple(arguments))

    def unknown_function(self, token: Token) -> InputError:
        function = token.text
        if function.lower() in _DELAYING:
            return self.fail(_no_delay("anything"), token)
        if advice := _WRITTEN_OTHERWISE.get(function.lower()):
            return self.fail(f"unknown function '{function}'; {advice}", token)
        self.refuse_time_as_argument(token)
        hint = f"For a product, write {function}*(...)"
        return self.fail(f"{unknown('function', function, _FUNCTIONS)} ({hint})", token)

    def refuse_time_as_argument(self, name: Token) -> None:
        """After `name(`. Papers write I(t) and I(t - tau), and neither is a product."""
        following = [token.text for token in self.tokens[self.at : self.at + 2]]
        if following[0] != TIME:
            return
        if following[1] == ")":
            raise self.fail(f"every name stands for its present value; write {name.text} without (t)", name)
        if following[1] == "-":
            raise self.fail(_no_delay(name.text), name)

    def group_sum(self) -> Expr:
        """`sum(I)` over all of an indexed name, or `sum(b in age, term)`."""
        words = [token.text for token in self.tokens[self.at : self.at + 4]]
        if words[0] in self.groups.families and words[1] == ")":
            self.at += 2
            members = self.groups.members(words[0])
            self.terms += len(members)
            return total(map(Name, members))
        if words[1::2] != ["in", ","]:
            raise self.fail("write sum(I) for an indexed name I, or sum(g in group, term)")
        index, group = words[::2]
        if group not in self.groups.labels:
            raise self.fail(unknown("group", group, self.groups.labels))
        outer = self.groups
        body = self.at + len(words)
        terms = []
        # The body is read once for each label.
        for label in outer.labels[group]:
            self.groups = outer.binding(index, group, label)
            self.at = body
            terms.append(self.value())
        self.groups = outer
        self.expect(")")
        return total(terms)


class _PrintedParser(_Parser):
    def group_sum(self) -> Expr:
        words = [token.text for token in self.tokens[self.at : self.at + 4]]
        if words[1::2] != ["in", ","]:
            raise self.fail("write sum(g in group, term)")
        index, group = words[::2]
        self.at += len(words)
        term = self.value()
        self.expect(")")
        return Operation("sum", (Name(index), Name(group), term))
