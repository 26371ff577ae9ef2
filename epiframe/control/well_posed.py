"""Faults in a control problem that can be named before anything is solved."""

from typing import Any

import casadi
import numpy as np

from epiframe.control.problem import ControlProblem
from epiframe.errors import Faults, InfeasibleError
from epiframe.results import number


def check_influence(problem: ControlProblem) -> list[str]:
    """Every control must matter, and some control must move the objective. Returns lesser worries."""
    dynamic, symbolic = problem.dynamic, problem.dynamic.symbolic
    states, controls = symbolic.x.numel(), len(problem.controls)
    variables = casadi.vertcat(symbolic.x, symbolic.u, symbolic.p)

    def reads(formulas: casadi.SX) -> Any:
        pattern = np.zeros((formulas.numel(), variables.numel()), bool)
        pattern[casadi.jacobian_sparsity(formulas, variables).get_triplet()] = True
        return pattern

    path = reads(symbolic(item.excess for item in dynamic.path))
    sources: Any = np.zeros((variables.numel(),) * 2, bool)
    sources[:states] = reads(symbolic.rates)
    for name, row in dynamic.peaks.items():
        sources[states + controls + list(dynamic.system.inputs).index(name)] = path[row]

    def causes(effects: Any) -> Any:
        while not np.array_equal(more := effects | sources[effects].any(axis=0), effects):
            effects = more
        return effects[states : states + controls]

    of_objective = causes(reads(symbolic([dynamic.objective]))[0])
    stated = [row for row, item in enumerate(problem.all_conditions) if not item.once and not item.implied]
    of_constraints = causes(
        np.vstack([path[stated], reads(symbolic(item.excess for item in dynamic.final))]).any(axis=0)
    )
    with Faults() as faults:
        if not of_objective.any() and not (dynamic.free_end and of_constraints.any()):
            faults.add(
                f"no control affects the objective {problem.objective_text}; "
                "let a control enter a rate that leads to it",
                "minimize" if problem.sign > 0 else "maximize",
            )
        for name, matters in zip(problem.controls, of_objective | of_constraints, strict=True):
            if not matters and problem.limits[name][0] < problem.limits[name][1]:
                faults.add(
                    f"the control '{name}' affects nothing in the objective or the constraints, so any "
                    "value would do. "
                    f"Use it in a rate, remove it, or pin it with bounds.{name} = [0, 0]"
                )
    acts = sources[: len(problem.model.compartments), states : states + controls].any(axis=0)
    return [
        (
            f"the control '{name}' affects nothing in the model's equations; "
            "it only enters the objective or a constraint"
        )
        for name, acting in zip(problem.controls, acts, strict=True)
        if not acting
    ]


def check_peaks(problem: ControlProblem) -> None:
    """A peak is found by pushing a ceiling down on it, which works only where a lower peak is better."""
    dynamic, symbolic = problem.dynamic, problem.dynamic.symbolic
    if not dynamic.peaks:
        return
    formulas = symbolic([dynamic.objective, *(item.excess for item in dynamic.final)])
    slopes = symbolic.function(casadi.jacobian(formulas, symbolic.p))
    sizes = [
        dynamic.path[dynamic.peaks[name]].size if name in dynamic.peaks else dynamic.end
        for name in dynamic.system.inputs
    ]
    with Faults() as faults:
        for factor in (1e-3, 0.3, 1.0, 3.0):
            values = slopes(dynamic.end, 1.0, 1.0, factor * np.array(sizes), 1.0).full()[
                :, : len(dynamic.peaks)
            ]
            for row, column in zip(*np.nonzero(values), strict=True):
                if values[row, column] < 0 or (row and dynamic.final[row - 1].equality):
                    where = f"'{dynamic.final[row - 1].text}'" if row else "the objective"
                    faults.add(
                        f"{where} asks for a higher {list(dynamic.peaks)[column][1:]}, but a peak can "
                        "only be minimised "
                        "or capped. Use final() with a free end, or an integral, instead"
                    )


def check_start(problem: ControlProblem) -> None:
    """A constraint that the initial state already breaks is beyond any control."""
    dynamic, symbolic = problem.dynamic, problem.dynamic.symbolic
    inputs = np.array(list(dynamic.system.inputs.values()))
    flags = dynamic.switches.flags(np.array([dynamic.start]), inputs)
    for row, (condition, constraint) in enumerate(zip(problem.all_conditions, dynamic.path, strict=False)):
        if row not in dynamic.mixed and not condition.once:
            at_start = casadi.substitute(symbolic([constraint.excess]), symbolic.x, symbolic.initial)
            excess = float(symbolic.function(at_start)(dynamic.start, 0, 0, inputs, flags))
            if (abs(excess) if constraint.equality else excess) > 1e-9 * constraint.size:
                raise InfeasibleError(
                    f"the problem is infeasible: '{constraint.text}' already fails at the start, t = "
                    f"{number(dynamic.start)}, "
                    f"by {shortfall(abs(excess) / constraint.size, constraint.size)}. "
                    "Loosen it, or change the initial values"
                )


def shortfall(relative: float, size: float) -> str:
    return f"{number(relative * size, 4)} ({number(100 * relative, 3)}% of its size)"
