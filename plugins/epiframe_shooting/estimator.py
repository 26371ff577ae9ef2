"""The shooting estimator."""

from collections.abc import Mapping
from typing import Any

from pydantic import Field

from epiframe.plugin import Array, Estimate, FitProblem, LocalEstimator, Settings, descend


class Options(Settings):
    precision: float = Field(1e-9, gt=0, lt=1)


class Shooting(LocalEstimator):
    name = "shooting"
    summary = "Integration with exact sensitivities, and Levenberg-Marquardt"

    def descend(self, problem: FitProblem, start: Array, options: Mapping[str, Any]) -> Estimate:
        return descend(problem, start, precision=Options.read(options, place="options").precision)
