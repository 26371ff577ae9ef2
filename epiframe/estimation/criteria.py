"""How much of the data a fit uses up: information criteria, and the degrees of freedom that are left."""

import math

import numpy as np

from epiframe.arrays import Array
from epiframe.estimation.evaluation import EXACT
from epiframe.estimation.problem import TINY, FitProblem


def criteria(problem: FitProblem, values: Array, objective: float) -> tuple[float, float]:
    """AIC and BIC. Least squares is a normal likelihood with one more parameter, the variance."""
    count = problem.count
    parameters: float = len(problem.unknowns)
    if parameters and (problem.priors or problem.smooth):
        objective -= float(problem.evaluation.penalties.total(values[None])[0])
        parameters = _effective_parameters(problem, values)
    if problem.is_likelihood:
        deviance = 2 * objective
    elif problem.penalised or objective <= 0:
        return math.nan, math.nan
    else:
        log_weights = sum(float(np.log(series.weighting).sum()) for series in problem.series)
        deviance = count * (math.log(2 * math.pi * objective / count) + 1) - log_weights
        parameters += 1
    return deviance + 2 * parameters, deviance + parameters * math.log(count)


def residual_freedom(problem: FitProblem, values: Array) -> float:
    """The values of a smoothed series lean on each other, and so take less than one degree each."""
    if not problem.smooth:
        return problem.freedom
    parameters = _effective_parameters(problem, values)
    return max(problem.count - parameters, 0.0) if math.isfinite(parameters) else problem.freedom


def _effective_parameters(problem: FitProblem, values: Array) -> float:
    """tr(H⁻¹·I), where I is the data's information and H has that of the penalties too."""
    whole = problem.evaluation.slopes(values[None], EXACT).information[0]
    of_data = whole - problem.evaluation.penalties.slopes(values[None])[2][0]
    if not np.isfinite(of_data).all():
        return math.nan
    sizes = np.sqrt(np.maximum(np.diag(whole), TINY))
    scale = np.outer(sizes, sizes)
    return float(np.trace(np.linalg.pinv(whole / scale, hermitian=True) @ (of_data / scale)))
