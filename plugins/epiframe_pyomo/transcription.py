"""Solves the Pyomo model of a discrete problem and reads its answer back."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from pydantic import Field
from pyomo import core

from epiframe.plugin import Array, DiscreteProblem, DynamicProblem, NlpSolution, Settings, Transcription
from epiframe_pyomo.formulation import formulate
from epiframe_pyomo.ipopt import find_ipopt


class Options(Settings):
    ipopt: dict[str, int | float | str] = Field(default_factory=dict)
    executable: str | None = None


class PyomoTranscription(Transcription):
    def __init__(self, problem: DynamicProblem, options: Mapping[str, Any]) -> None:
        super().__init__(problem)
        self.options = Options.read(options, place="options")
        self.ipopt = find_ipopt(self.options.executable)
        self.solver = self.ipopt.name

    def solve(self, discrete: DiscreteProblem) -> NlpSolution:
        m = formulate(discrete)
        outcome = self.ipopt.solve(m, discrete.ipopt_options() | self.options.ipopt)

        def multipliers(component: Any, keys: Any) -> Array:
            return np.array([outcome.multipliers.get(component[key], 0.0) if key in component else 0.0 for key in keys])

        objective = core.value(m.objective, exception=False) if outcome.converged else None
        return NlpSolution(
            converged=outcome.converged,
            message=outcome.message,
            iterations=outcome.iterations,
            objective=math.nan if objective is None else float(objective),
            states=_values(m.x).reshape(discrete.states.guess.shape),
            coefficients=_values(m.coefficient),
            unknowns=_values(m.unknown),
            defect_multipliers=np.array([multipliers(m.ode, [(name, t) for t in list(m.t)[1:]]) for name in m.states]),
            path_multipliers=[
                multipliers(m.path, [(row, point) for point in points.tolist()])
                for row, (points, _) in enumerate(discrete.path_points)
            ],
            final_multipliers=multipliers(m.final, range(len(self.problem.final))),
        )


def _values(component: Any) -> Array:
    return np.array([variable.value for variable in component.values()], dtype=float)
