"""Solves the polynomial systems of equilibria as one would by hand.

Split an equation into its factors; solve one that is linear in some unknown; substitute; repeat. What
is left is at most one polynomial in one unknown. On epidemic models this is far quicker than a Gröbner basis.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import sympy


class Stuck(Exception):
    """No equation is linear in any unknown."""


@dataclass(frozen=True)
class Solution:
    """`steps` give each unknown from those after it.

    `free` are undetermined, or else a root of `polynomial`.
    """

    steps: tuple[tuple[Any, Any], ...]
    free: tuple[Any, ...]
    polynomial: Any = None

    def explicit(self) -> dict[Any, Any]:
        known: dict[Any, Any] = {}
        for unknown, formula in reversed(self.steps):
            known[unknown] = formula.xreplace(known)
        return known


def solutions(
    equations: Sequence[Any], unknowns: Sequence[Any], last: Sequence[Any] = ()
) -> Iterator[Solution]:
    """Every solution with no negative unknown is among these, if symbols are positive and generic.

    `last` are kept longest.
    """
    numerators = [sympy.together(equation).as_numer_denom()[0] for equation in equations]
    symbols = sorted(set().union(*(item.free_symbols for item in numerators)) - set(unknowns), key=str)
    ring = sympy.ring([*unknowns, *symbols], sympy.QQ)[0]
    polynomials = [ring.from_expr(sympy.expand(item)) if item != 0 else ring.zero for item in numerators]
    return _Eliminator(ring, len(unknowns), [list(unknowns).index(item) for item in last]).solve(
        polynomials, tuple(range(len(unknowns))), ()
    )


class _Eliminator:
    def __init__(self, ring: Any, count: int, last: list[int]) -> None:
        self.ring, self.count, self.last = ring, count, last
        self._factored: dict[Any, list[Any]] = {}

    def _unknowns(self, polynomial: Any) -> list[int]:
        return [k for k, degree in enumerate(polynomial.degrees()[: self.count]) if degree > 0]

    def _can_vanish(self, polynomial: Any) -> bool:
        """Not if all terms have one sign, and one of them holds no unknown."""
        one_sign = len({coefficient > 0 for coefficient in polynomial.values()}) == 1
        return bool(self._unknowns(polynomial)) and not (
            one_sign and any(not any(powers[: self.count]) for powers in polynomial)
        )

    def _factors(self, polynomial: Any) -> list[Any]:
        if polynomial not in self._factored:
            self._factored[polynomial] = [
                factor for factor, _ in polynomial.factor_list()[1] if self._can_vanish(factor)
            ]
        return self._factored[polynomial]

    def solve(
        self, equations: list[Any], left: tuple[int, ...], steps: tuple[tuple[Any, Any], ...]
    ) -> Iterator[Solution]:
        equations, symbols = sorted(filter(None, equations), key=len), self.ring.symbols
        if not all(map(self._can_vanish, equations)):
            return
        if not equations:
            yield Solution(steps, tuple(symbols[k] for k in left))
            return
        # A negative slope marks a compartment's own rate of leaving, which is the natural thing to divide by.
        choices = [
            (
                self._can_vanish(slope),
                k in self.last,
                max(slope.values()) > 0,
                bool(self._unknowns(slope)),
                len(slope) * len(equation),
                position,
                k,
            )
            for position, equation in enumerate(equations)
            for k in self._unknowns(equation)
            if equation.degree(k) == 1
            for slope in [equation.coeff_wrt(k, 1)]
        ]
        best = min(choices, default=None)
        if split := self._split(equations, thoroughly=best is None or best[0] or best[1]):
            position, factors = split
            for factor in factors:
                yield from self.solve(
                    [factor, *equations[:position], *equations[position + 1 :]], left, steps
                )
        elif best is not None:
            yield from self._substituted(equations, best[-2], best[-1], left, steps)
        elif len(left) == len(equations) == 1:
            yield Solution(steps, (symbols[left[0]],), equations[0].as_expr())
        elif len(left) == 1:
            yield from self.solve([equations[0].gcd(equations[1]), *equations[2:]], left, steps)
        else:
            raise Stuck

    def _split(self, equations: list[Any], thoroughly: bool) -> tuple[int, list[Any]] | None:
        """An equation that falls into factors.

        An unknown that divides every term is cheap to spot; the rest are not.
        """
        for position, equation in enumerate(equations):
            for k in self._unknowns(equation):
                if len(equation) > 1 and not equation.coeff_wrt(k, 0):
                    return position, [self.ring.gens[k], equation.exquo(self.ring.gens[k])]
        for position, equation in enumerate(equations if thoroughly else ()):
            degrees = [factor.degrees()[: self.count] for factor in self._factors(equation)]
            if degrees != [equation.degrees()[: self.count]]:
                return position, self._factors(equation)
        return None

    def _substituted(
        self,
        equations: list[Any],
        position: int,
        k: int,
        left: tuple[int, ...],
        steps: tuple[tuple[Any, Any], ...],
    ) -> Iterator[Solution]:
        others = [*equations[:position], *equations[position + 1 :]]
        slope, rest = equations[position].coeff_wrt(k, 1), equations[position].coeff_wrt(k, 0)
        slope, rest = (-slope, -rest) if slope.LC < 0 else (slope, rest)
        replaced = []
        for equation in others:
            degree = max(equation.degree(k), 0)
            terms = (
                equation.coeff_wrt(k, power) * ((-rest) ** power if power else 1) * slope ** (degree - power)
                for power in range(degree + 1)
            )
            replaced.append(sum(terms, self.ring.zero))
        step = (self.ring.symbols[k], -rest.as_expr() / slope.as_expr())
        yield from self.solve(replaced, tuple(j for j in left if j != k), (*steps, step))
        if self._can_vanish(slope):
            yield from self.solve([slope, rest, *others], left, steps)
