"""Ratios as the formulas that an author would print: factored, grouped, and in the model's own order."""

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from functools import reduce
from typing import Any

from epiframe.analysis.symbolic.rational import NoClosedForm, Polynomial, Ratio, Ring, as_float, places_in
from epiframe.expressions import Expr, Number, Operation, call, names, total, walk

# A sum with more terms than this is not worth grouping, nor printing.
MOST_TERMS = 150
# How many symbols are tried as the one by which to group a sum.
MOST_GROUPINGS = 12
# A fraction with a larger denominator prints as a decimal, if that is short.
LARGEST_DENOMINATOR = 12
SHORT_DECIMAL = 6
# Up to this, the numbers in a sum are left whole, as in 3*mu + 2*gamma.
LARGEST_MULTIPLE = 9

# A formula without its sign, and whether a minus belongs in front.
Signed = tuple[Expr, bool]


def size(expr: Expr) -> int:
    """How many names and numbers a formula has."""
    return sum(not isinstance(node, Operation) for node in walk(expr))


class Printer:
    """Every bracket is turned so that it is positive at the values `scope`. Names keep their `order`."""

    def __init__(self, ring: Ring, order: Iterable[str], scope: Mapping[str, float]) -> None:
        self.ring = ring
        self.order = {name: position for position, name in enumerate(order)}
        self.scope = scope
        # The places of the symbols for reproduction numbers.
        self.thresholds: set[int] = set()
        self._as_written: dict[str, Expr] = {}
        self._grouped: dict[str, list[Polynomial] | None] = {}

    def remember(self, bracket: Ratio, written: Expr) -> None:
        """Keeps the author's own spelling of a sum."""
        if bracket.below.is_one() and len(bracket.above) == len(getattr(written, "operands", ())):
            self._as_written.setdefault(str(bracket.above), written)

    def __call__(self, ratio: Ratio) -> Expr:
        expr, negative = self._product(ratio, may_turn=True)
        return -expr if negative else expr

    def sum_of(self, terms: Sequence[Ratio]) -> Expr:
        """The terms one by one, with what they all share in front."""
        # Stages give equal terms, whose sum would read 1 + 1 + 1.
        equal: dict[tuple[str, str], Ratio] = {}
        for term in filter(None, terms):
            key = (str(term.above), str(term.below))
            equal[key] = equal.get(key, self.ring.zero) + term
        terms = list(equal.values())
        if len(terms) < 2:
            return self(self.ring.total(terms))
        above = terms[0].above
        below = terms[0].below
        for term in terms:
            above = self.ring.gcd(above, term.above)
            below = self.ring.gcd(below, term.below)
        common = self.ring.ratio(above) / self.ring.ratio(below)
        inside = self._joined([self._product(term / common) for term in terms])
        return self(common * self.ring.symbol(inside))

    def termwise(self, terms: Sequence[Ratio]) -> Expr:
        """A sum of small fractions where that is shorter than one large one, as in −beta*I/N − mu."""
        alike: dict[str, Ratio] = {}
        for term in terms:
            alike[str(term.below)] = alike.get(str(term.below), self.ring.zero) + term
        parts = [part for part in alike.values() if part]
        if len(parts) < 2:
            return self(self.ring.total(parts))
        apart = self._joined([self._product(part, may_turn=True) for part in parts])
        with suppress(NoClosedForm):
            whole = self.ring.total(parts)
            # Grouping is the costly part, and seldom halves a formula.
            if self.weight(whole) <= 2 * size(apart):
                return min(self(whole), apart, key=size)
        return apart

    def polynomial(self, coefficients: Sequence[Ratio], variable: Expr) -> Expr:
        """In falling powers, from the `coefficients` of the powers 0, 1, 2, ...."""
        terms = []
        for power, coefficient in reversed(list(enumerate(coefficients))):
            if not coefficient:
                continue
            expr, negative = self._product(coefficient, may_turn=True)
            if power:
                powered = variable if power == 1 else variable**power
                expr = powered if expr == Number(1.0) else expr * powered
            terms.append(-expr if negative else expr)
        return total(terms)

    def packed(self, ratio: Ratio) -> Ratio:
        """The same with one symbol for each bracket, so that further arithmetic keeps the brackets whole."""
        if not ratio:
            return ratio
        coefficient, factors = self._factored(ratio)
        result = self.ring.ratio(self.ring.context.constant(coefficient))
        for factor, power in factors:
            result *= self.ring.symbol(self._bracket(factor)) ** power
        return result

    def weight(self, ratio: Ratio) -> float:
        """About the size of the printed formula, without the work of grouping it."""
        return self._weight(ratio.above) + self._weight(ratio.below) if ratio else 0

    def _weight(self, polynomial: Polynomial) -> float:
        return sum(self._flat_weight(factor) for factor, _ in self.ring.factors(polynomial))

    def _flat_weight(self, polynomial: Polynomial) -> float:
        # A bracket of the author's reads almost like one name.
        if str(polynomial) in self._as_written or str(-polynomial) in self._as_written:
            return 1.5
        # FLINT prints each symbol with one x.
        return str(polynomial).count("x") + len(polynomial) / 2 - 0.5

    def _factored(self, ratio: Ratio) -> tuple[Any, list[tuple[Polynomial, int]]]:
        coefficient = ratio.above.leading_coefficient() / ratio.below.leading_coefficient()
        powers = [
            *self.ring.factors(ratio.above),
            *((f, -power) for f, power in self.ring.factors(ratio.below)),
        ]
        factors = []
        for factor, power in powers:
            if len(factor) > MOST_TERMS:
                raise NoClosedForm
            scale = _natural_scale(factor)
            if len(factor) > 1 and self.ring.ratio(factor).value(self.scope) < 0:
                scale = -scale
            factors.append((factor / scale, power))
            coefficient *= scale**power
        return coefficient, factors

    def _product(self, ratio: Ratio, may_turn: bool = False) -> Signed:
        """With `may_turn`, a minus sign goes into a difference if there is one: −(R0 − 1) is 1 − R0."""
        if not ratio:
            return Number(0.0), False
        coefficient, factors = self._factored(ratio)
        if may_turn and coefficient < 0 and (turned := self._to_turn(factors)) is not None:
            factors[turned] = (-factors[turned][0], 1)
            coefficient = -coefficient
        above, below = _number(abs(coefficient))
        for factor, power in factors:
            bracket = self._bracket(factor)
            (above if power > 0 else below).append(bracket if abs(power) == 1 else bracket ** abs(power))
        expr = _joined_factors(sorted(above, key=self._rank))
        return (expr / _joined_factors(sorted(below, key=self._rank)) if below else expr), coefficient < 0

    def _to_turn(self, factors: list[tuple[Polynomial, int]]) -> int | None:
        """The bracket whose sign is most open: one with R0 in it, or else the longest difference."""
        candidates = {}
        for k, (factor, power) in enumerate(factors):
            if power != 1 or len(factor) == 1 or str(factor) in self._as_written:
                continue
            has_r0 = not self.thresholds.isdisjoint(places_in(factor))
            # With a plain number in it, a difference is a share such as 1 − p.
            is_share = not any(factor.monoms()[-1])
            if has_r0 or (not is_share and any(negative for _, negative in self._terms(factor))):
                candidates[k] = (has_r0, len(factor))
        return max(candidates, key=candidates.__getitem__, default=None)

    def _bracket(self, polynomial: Polynomial) -> Expr:
        """An irreducible polynomial."""
        if len(polynomial) == 1:
            return self.ring.meanings[places_in(polynomial)[0]]
        return self._as_written.get(str(polynomial)) or self._joined(self._terms(polynomial))

    def _terms(self, polynomial: Polynomial) -> list[Signed]:
        """The terms of a sum, in groups that have factors in common."""
        factors = self.ring.factors(polynomial)
        if len(polynomial) == 1 or sum(power for _, power in factors) > 1:
            return [self._product(self.ring.ratio(polynomial))]
        key = str(polynomial)
        if key not in self._grouped:
            self._grouped[key] = self._best_halves(polynomial)
        parts = self._grouped[key]
        if parts is None:
            parts = [self.ring.context.term(number, powers) for powers, number in polynomial.terms()]
        return [term for part in parts for term in self._terms(part)]

    def _best_halves(self, polynomial: Polynomial) -> list[Polynomial] | None:
        """The terms that hold some symbol and those that do not, for the symbol that makes both shortest."""
        if len(polynomial) < 3 or polynomial.total_degree() < 2:
            return None
        halves = {}
        for place in places_in(polynomial):
            without = polynomial.subs({place: 0})
            halves[str(without)] = [polynomial - without, without]
        # The most uneven cuts are the likeliest to leave a product, as does the one at beta in beta*S - a*b.
        candidates = sorted(halves.values(), key=lambda parts: -max(map(len, parts)))
        if len(candidates) > MOST_GROUPINGS:
            candidates = candidates[: MOST_GROUPINGS // 2] + candidates[-MOST_GROUPINGS // 2 :]
        best = min(candidates, key=lambda parts: sum(map(self._weight, parts)))
        return best if sum(map(self._weight, best)) < self._flat_weight(polynomial) - 0.5 else None

    def _joined(self, terms: list[Signed]) -> Expr:
        ordered = sorted(terms, key=lambda term: (term[1], self._rank(term[0])))
        return total(-expr if negative else expr for expr, negative in ordered)

    def _rank(self, expr: Expr) -> tuple[bool, int, list[int]]:
        """Numbers first, then names in the model's order, then brackets."""
        brackets = sum(isinstance(node, Operation) and node.operator == "+" for node in walk(expr))
        positions = [self.order.get(name, len(self.order)) for name in names(expr)]
        return not isinstance(expr, Number), brackets, positions


def _natural_scale(polynomial: Polynomial) -> Any:
    """What to divide by so that most symbols have no number in front: mu + 0.3, and not 10*mu + 3."""
    numbers = [abs(number) for powers, number in polynomial.terms() if any(powers)]
    constant = abs(polynomial.coeffs()[-1])
    if len(numbers) == 1 and len(polynomial) == 2 and polynomial.total_degree() > 1:
        return constant
    common = reduce(lambda first, second: first.gcd(second), numbers)
    if max(numbers) <= LARGEST_MULTIPLE * common:
        return common
    counts = Counter(map(str, numbers))
    return min(numbers, key=lambda number: (-counts[str(number)], number))


def _number(number: Any) -> tuple[list[Expr], list[Expr]]:
    """The factors above and below the line."""
    top = number.p
    bottom = number.q
    decimal = as_float(number)
    is_short = float(f"{decimal:.{SHORT_DECIMAL}g}") == decimal
    if (
        max(top, bottom) > 10**SHORT_DECIMAL
        or (is_short and bottom > LARGEST_DENOMINATOR)
        or bottom in (5, 10)
    ):
        return [Number(decimal)], []
    return [Number(float(int(top)))] * (top != 1), [Number(float(int(bottom)))] * (bottom != 1)


def _joined_factors(factors: list[Expr]) -> Expr:
    if len(factors) < 2:
        return factors[0] if factors else Number(1.0)
    return call("*", *factors)
