"""Pontryagin's conditions as they are saved and printed."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

from epiframe.control.pontryagin import Extremal, conditions_along
from epiframe.control.problem import ControlProblem
from epiframe.expressions import Expr, Number, call, to_text
from epiframe.expressions.algebra import TooManyTerms
from epiframe.expressions.condensing import Condenser
from epiframe.expressions.tokens import family_of
from epiframe.model import Model
from epiframe.model.forcing import now
from epiframe.results import Block, Equations, Heading, Text
from epiframe.results.latex import equations_latex


@dataclass(frozen=True)
class OptimalitySystem:
    """Formulas as text, in the model's own language; `latex` has them all, typeset.

    For a model with groups, `indexed` has each table of formulas again, written once with an index.
    """

    hamiltonian: str
    costate_equations: Mapping[str, str]
    transversality: Mapping[str, str]
    laws: Mapping[str, str]
    clipped_laws: Mapping[str, str]
    switching_functions: Mapping[str, str]
    stationarity: Mapping[str, str]
    notes: tuple[str, ...]
    latex: str
    indexed: Mapping[str, Mapping[str, str]] = field(default_factory=dict)

    @classmethod
    def of(
        cls, problem: ControlProblem, binding: Iterable[str], extremal: Extremal
    ) -> "OptimalitySystem | None":
        """None where the formulas would be too long to be of use."""
        try:
            conditions = conditions_along(problem, binding, extremal)
        except (TooManyTerms, RecursionError):
            return None
        notes = [f"{symbol} is {meaning}." for symbol, meaning in conditions.notation.items()]
        if changed := problem.model.forcing.switched:
            notes.append(f"A name such as {now(changed[0])} is the value that the events have left so far.")
        if problem.conditions:
            notes.append(
                "The multiplier of an inequality is never negative, and is zero while its constraint "
                "is slack."
            )
        if problem.sign < 0:
            notes.append("The conditions are those for minimising the negative of the objective.")
        notes += [note for applies, note in _provisos(problem) if applies]
        clipped = {name: _clipped(law, *problem.bounds[name]) for name, law in conditions.laws.items()}
        tables = {
            "hamiltonian": {"H": conditions.hamiltonian},
            "costates": conditions.costate_rates,
            "transversality": conditions.transversality,
            "laws": clipped,
            "switching": conditions.switching,
            "stationarity": conditions.stationarity,
        }
        indexed, remarks = _with_indices(tables, problem.model)
        system = cls(
            hamiltonian=to_text(conditions.hamiltonian),
            costate_equations=_texts(conditions.costate_rates),
            transversality=_texts(conditions.transversality),
            laws=_texts(conditions.laws),
            clipped_laws=_texts(clipped),
            switching_functions=_texts(conditions.switching),
            stationarity=_texts(conditions.stationarity),
            notes=(*remarks, *notes),
            latex="",
            indexed=indexed,
        )
        return replace(system, latex="\n".join(map(equations_latex, system.equations())))

    def equations(self) -> list[Equations]:
        switching = (
            "Switching functions: a control is at its upper bound where its function is negative, "
            "at its lower where positive"
        )
        # Each table's name, its title, how its left sides are written, and its formulas.
        tables = (
            ("hamiltonian", "Hamiltonian", "{}", {"H": self.hamiltonian}),
            ("costates", "Costate equations", "{}'", self.costate_equations),
            ("transversality", "At the end", "{}(T)", self.transversality),
            ("laws", "Control laws", "{}*", self.clipped_laws),
            ("switching", switching, "Phi_{}", self.switching_functions),
            ("stationarity", "Between the bounds, ∂H/∂u vanishes", "0", self.stationarity),
        )
        blocks = []
        for name, title, left, formulas in tables:
            if rows := [(left.format(key), text) for key, text in self.indexed.get(name, formulas).items()]:
                blocks.append(Equations(name, title, rows))
        return blocks

    def blocks(self) -> list[Block]:
        return [Heading("Pontryagin's conditions", level=2), *self.equations(), *map(Text, self.notes)]


def _with_indices(
    tables: Mapping[str, Mapping[str, Expr]], model: Model
) -> tuple[dict[str, dict[str, str]], list[str]]:
    """The tables, and what their indices mean."""
    if not model.groups.labels:
        return {}, []
    families = model.groups.families
    # A costate is called by a stem and its compartment, as in lambda_S[old].
    costates = {name: families.get(name.partition("_")[2], ()) for name in map(family_of, tables["costates"])}
    condenser = Condenser(replace(model.groups, families={**costates, **families}), model.symbols)
    indexed = {name: _texts(condenser.rows(formulas)) for name, formulas in tables.items()}
    return indexed, condenser.remarks


def _provisos(problem: ControlProblem) -> list[tuple[object, str]]:
    """What the formulas leave out, each with whether it applies."""
    dynamic = problem.dynamic
    return [
        (
            dynamic.stretch_starts,
            "With `hold`, each control's condition applies to the average of ∂H/∂u over a stretch.",
        ),
        (problem.levels, "A control with `levels` is chosen among them, and need not meet its condition."),
        (
            dynamic.max_change,
            "A control meets its condition only while it changes more slowly than its `max_change`.",
        ),
        (dynamic.system.jumps, "At an event, the costates before it are those after it times its Jacobian."),
        (
            dynamic.system.conditional,
            "An event that a condition sets off adds a multiple of that condition's gradient to the "
            "costates, and so does a stretch along which the policy only just holds it off.",
        ),
        (problem.ranges, "The constants under `optimize` stand at their chosen values."),
        (
            "at" in problem.features,
            "The multiplier of a condition at a given time is an impulse at that time.",
        ),
    ]


def _texts(formulas: Mapping[str, Expr]) -> dict[str, str]:
    return {name: to_text(expr) for name, expr in formulas.items()}


def _clipped(law: Expr, lower: Expr, upper: Expr) -> Expr:
    law = law if lower == Number(-float("inf")) else call("max", lower, law)
    return law if upper == Number(float("inf")) else call("min", upper, law)
