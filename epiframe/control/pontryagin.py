"""Pontryagin's necessary conditions, derived from the model for H = L + λ·f and a minimum.

Constraints are adjoined directly: η for one that holds at all times, ν for one that holds once.
"""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from itertools import count

import numpy as np

from epiframe.arrays import Array
from epiframe.control.problem import ControlProblem
from epiframe.expressions import (
    NUMPY,
    TIME,
    Expr,
    Name,
    Number,
    call,
    evaluate,
    lower_all,
    names,
    needed,
    substitute,
    total,
)
from epiframe.expressions.algebra import MINUS, Algebra, Monomial, Terms, atom, combined, times, to_expr

# A curvature this far below zero, as a share of its largest, is the error of the costates.
NEARLY_FLAT = 1e-6


@dataclass(frozen=True)
class Extremal:
    """A solution: the `values` of time, states, controls and chosen constants, and each state's costate."""

    values: Mapping[str, Array | float]
    costates: Mapping[str, Array]


@dataclass(frozen=True)
class Conditions:
    """The optimality system as formulas. `costates` maps each state to the name of its costate.

    A control has a `law` where ∂H/∂u = 0 can be solved for it (before clipping to the bounds) and H is not
    seen to be concave in it, a `switching` function where H is linear in it, and otherwise only its
    `stationarity` condition.
    `transversality` holds at the end. `notation` says what each added symbol stands for.
    """

    hamiltonian: Expr
    costates: Mapping[str, str]
    costate_rates: Mapping[str, Expr]
    transversality: Mapping[str, Expr]
    laws: Mapping[str, Expr]
    switching: Mapping[str, Expr]
    stationarity: Mapping[str, Expr]
    notation: Mapping[str, str]


def pontryagin(problem: ControlProblem, binding: Iterable[str] = ()) -> Conditions:
    """`binding` names the implied constraints to include; the others never act."""
    return conditions_along(problem, binding, Extremal({}, {}))


def conditions_along(problem: ControlProblem, binding: Iterable[str], extremal: Extremal) -> Conditions:
    """As `pontryagin`, without a law that would give the maximum of H somewhere along this solution."""
    return _Derivation(problem, set(binding)).conditions(extremal)


class _Derivation:
    def __init__(self, problem: ControlProblem, binding: set[str]) -> None:
        self.problem = problem
        self.model = problem.model
        over_time = problem.over_time
        self.notation: dict[str, str] = {}
        # A parameter that events change has its present value, which no formula gives.
        switched = problem.dynamic.system.rates
        self.formulas = {
            name: expr
            for name, expr in self.model.formulas.items()
            if name not in (*problem.controls, *switched)
        }
        self.algebra = Algebra(self.formulas)
        stated = [item for item in problem.all_conditions if not item.implied or item.text in binding]
        excesses = [(item, substitute(over_time.replaced(item.excess), over_time.finals)) for item in stated]
        at_end: list[tuple[Expr, Expr]] = [
            (Number(float(problem.sign)), substitute(problem.objective, over_time.finals))
        ]
        self.running: list[tuple[Expr, Expr]] = []
        for item, excess in excesses:
            symbol = self._symbol("nu" if item.once else "eta", f"the multiplier of {item.text}")
            (at_end if item.once else self.running).append((symbol, excess))
        self.terminal = total(weight * formula for weight, formula in at_end)
        self.renamed: dict[str, Expr] = {}
        for name, inner in over_time.peaks.items():
            self.renamed[name] = self._symbol("P", name[1:])
            meaning = (
                f"the multiplier that keeps {name[1:]} a ceiling; its integral is the objective's slope in "
                "that peak"
            )
            self.running.append((self._symbol("eta", meaning), inner - Name(name)))
        self.rates = dict(self.model.rates)
        self._place_integrals()

    def _symbol(self, stem: str, meaning: str) -> Expr:
        name = next(
            name for k in count(1) if (name := f"{stem}_{k}") not in (*self.notation, *self.model.symbols)
        )
        self.notation[name] = meaning
        return Name(name)

    def _place_integrals(self) -> None:
        """An integral that only the end sees has a constant costate, so is a running cost; else a state."""
        integrals = self.problem.over_time.integrals
        moving = (TIME, *self.rates, *integrals)
        slopes = {name: to_expr(self.algebra.derivative(self.terminal, name)) for name in moving}
        # In max(x + z, y + z) the slope in z is 1, but those in x and y still read z.
        in_use = names(*integrals.values(), *(formula for _, formula in self.running), *slopes.values())
        costs = []
        for name, integrand in integrals.items():
            weight = slopes[name]
            if name in in_use or self.algebra.depends(weight, [TIME, *self.rates, *integrals]):
                self.renamed[name] = self._symbol("z", name[1:].replace("integral", "cumulative", 1))
                self.rates[name] = integrand
            else:
                costs.append((weight, integrand))
        self.running = costs + self.running

    def conditions(self, extremal: Extremal) -> Conditions:
        shown = {name: names(self.renamed[name])[0] if name in self.renamed else name for name in self.rates}
        stem = next(
            stem
            for stem in ("lambda", "psi", "costate", "adjoint")
            if not any(f"{stem}_{name}" in self.model.symbols for name in shown.values())
        )
        costates = {name: f"{stem}_{shown[name]}" for name in self.rates}
        self.weighted = [*self.running, *((Name(costates[name]), rate) for name, rate in self.rates.items())]
        self.costate_names = set(costates.values())
        flows = {name: self.model.forcing.live(flow.rate) for name, flow in self.model.flows.items()}
        hamiltonian = total(
            _weighted(weight, substitute(formula, flows)) for weight, formula in self.weighted
        )

        known = dict(extremal.values)
        known |= {costates[name]: values for name, values in extremal.costates.items() if name in costates}
        laws = {}
        switching = {}
        stationarity = {}
        for control in self.problem.controls:
            slope = self._slope(control)
            # If ∂H/∂u = proportional·u + rest, with u in neither, the law is −rest/proportional.
            proportional = [
                term * atom(Name(control), -1)
                for term in slope
                if self.algebra.depends(term.to_expr(), [control])
            ]
            rest = [term for term in slope if not self.algebra.depends(term.to_expr(), [control])]
            curvature = to_expr(proportional)
            if not proportional:
                switching[control] = self._tidy(slope)
            elif self.algebra.depends(curvature, [control]) or self._is_negative(curvature, known):
                stationarity[control] = self._tidy(slope)
            else:
                laws[control] = self._quotient(times([MINUS], rest), proportional)
        transversality = {
            costates[name]: self._tidy(self.algebra.derivative(self.terminal, name)) for name in self.rates
        }
        if self.problem.dynamic.free_end:
            drift = self.algebra.derivative(self.terminal, TIME)
            transversality["H" if "H" not in self.model.symbols else "Hamiltonian"] = self._tidy(
                times([MINUS], drift)
            )
        return Conditions(
            hamiltonian=substitute(hamiltonian, self.renamed),
            costates={shown[name]: costate for name, costate in costates.items()},
            costate_rates={
                costates[name]: self._tidy(times([MINUS], self._slope(name))) for name in self.rates
            },
            transversality=transversality,
            laws=laws,
            switching=switching,
            stationarity=stationarity,
            notation=self.notation,
        )

    def _is_negative(self, formula: Expr, known: Mapping[str, Array | float]) -> bool:
        """Whether it is so anywhere. False if it reads what is not `known`, such as a multiplier."""
        used = needed([formula], self.formulas)
        if not used <= {*self.formulas, *known}:
            return False
        formulas = {name: expr for name, expr in self.formulas.items() if name in used}
        values = np.nan_to_num(evaluate(formula, lower_all(formulas, NUMPY, known)))
        return bool(np.min(values) < -NEARLY_FLAT * np.max(np.abs(values)))

    def _slope(self, variable: str) -> Terms:
        terms = []
        for weight, formula in self.weighted:
            if slope := self.algebra.derivative(formula, variable):
                terms += times(self.algebra.terms(weight), slope)
        return combined(terms)

    def _grouped(self, terms: Terms) -> Terms:
        """Terms that differ only in their costate become one: (λs − λe)·alpha·i."""
        groups: dict[object, list[tuple[Monomial, Monomial]]] = {}
        for position, term in enumerate(terms):
            own = [
                item
                for item in term.factors
                if isinstance(item[0], Name) and item[0].name in self.costate_names
            ]
            rest = Monomial(abs(term.coefficient), tuple(item for item in term.factors if item not in own))
            sign = 1.0 if term.coefficient > 0 else -1.0
            groups.setdefault((rest.shape, rest.coefficient) if own else position, []).append(
                (Monomial(sign, tuple(own)), rest)
            )
        grouped = []
        for group in groups.values():
            parts = sorted((part for part, _ in group), key=lambda part: -part.coefficient)
            grouped.append((atom(to_expr(parts)) if len(parts) > 1 else parts[0]) * group[0][1])
        return grouped

    def _tidy(self, terms: Terms) -> Expr:
        return substitute(to_expr(self._grouped(terms)), self.renamed)

    def _quotient(self, above: Terms, below: Terms) -> Expr:
        above = self._grouped(above)
        numerator = above if len(above) < 2 else [atom(to_expr(above))]
        return substitute(
            to_expr(times(numerator, self.algebra.terms(call("inv", self._tidy(below))))), self.renamed
        )


def _weighted(weight: Expr, formula: Expr) -> Expr:
    if weight == Number(1.0):
        return formula
    return -formula if weight == -Number(1.0) else weight * formula
