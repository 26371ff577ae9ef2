"""What a fit leaves unexplained, and the doubts that this raises."""

import math
from dataclasses import dataclass

import numpy as np

from epiframe.arrays import Array
from epiframe.errors import NoSolutionError
from epiframe.estimation.criteria import residual_freedom
from epiframe.estimation.problem import TINY, FitProblem
from epiframe.results import number

# In variance, against the loss's own; and in standard deviation, between series that are weighed alike.
OVERDISPERSED = 3
UNLIKE = 3
# Residuals run in streaks if neighbours are correlated by this much, and by this many standard errors.
STREAKY = 0.5
STREAKY_ERRORS = 3
FEWEST_FOR_STREAKS = 10
# Expected counts may add up to this much beyond their range, which is about the log-likelihood that they gain
# by it. Errors of integration may add this share of their total.
IMPOSSIBLE = 0.05
INTEGRATION_ERROR = 1e-6


@dataclass(frozen=True)
class Residuals:
    """For each series: the `fitted` values, and observed less fitted in standard deviations."""

    problem: FitProblem
    fitted: list[Array]
    standardised: list[Array]
    freedom: float

    @classmethod
    def at(cls, problem: FitProblem, values: Array) -> "Residuals":
        evaluation = problem.evaluation
        states = evaluation.states(values)
        predictions = [evaluation.predicted(k, states, values[None]) for k in range(len(problem.series))]
        fitted = [
            series.sizes * own.mean[:, 0] for series, own in zip(problem.series, predictions, strict=True)
        ]
        errors = [series.values - own for series, own in zip(problem.series, fitted, strict=True)]
        squares = sum(series.weighting @ own**2 for series, own in zip(problem.series, errors, strict=True))
        freedom = residual_freedom(problem, values)
        standardised = []
        for k, series in enumerate(problem.series):
            known = evaluation.parts[k].scorer.variance(predictions[k].mean, predictions[k].noise)
            pooled = squares / max(freedom, 1) / series.weighting
            variance = pooled if known is None else (known + 0 * predictions[k].mean)[:, 0]
            standardised.append(errors[k] / np.sqrt(np.maximum(variance, TINY)))
        return cls(problem, fitted, standardised, freedom)

    @property
    def mean_relative_error(self) -> float:
        """Over the observations that are not zero."""
        fitted = np.concatenate(self.fitted)
        observed = np.concatenate([series.values for series in self.problem.series])
        errors = np.abs(fitted[observed != 0] / observed[observed != 0] - 1)
        return float(errors.mean()) if errors.size else math.nan

    def refuse_impossible(self) -> None:
        """A count of 0 rewards a mean below 0, and a survey with all positive a probability above 1.

        The losses stay smooth there, since an optimiser must be free to pass the limit by a rounding error.
        """
        for series, fitted in zip(self.problem.series, self.fitted, strict=True):
            law = series.law
            if not law.counts:
                continue
            beyond = np.abs(fitted - np.clip(fitted, 0, series.sizes if law.trials else np.inf))
            if beyond.sum() <= IMPOSSIBLE + INTEGRATION_ERROR * np.abs(fitted).sum():
                continue
            worst = int(np.argmax(beyond))
            mean = fitted[worst] / series.sizes[worst]
            kind = "a probability" if law.trials else "an expected count"
            limited = f"max({series.mean}, 0)" if mean < 0 else f"min({series.mean}, 1)"
            raise NoSolutionError(
                f"at t = {number(series.times[worst])} the model gives {number(mean, 4)} for "
                f"'{series.name}', which the {law.name} loss takes as {kind}, so the likelihood means "
                f"nothing. Narrow the bounds, or observe {limited}"
            )

    def doubts(self, objective: float) -> list[str]:
        """Reasons not to take the intervals at face value."""
        problem = self.problem
        if not self.freedom:
            return ["no data points are left over to estimate the uncertainty from"]
        # The residuals of a nearly perfect fit are rounding errors.
        if not problem.is_likelihood and objective <= problem.size(0.0):
            return []
        doubts = []
        variances = [float(np.mean(own**2)) for own in self.standardised]
        for series, own, variance in zip(problem.series, self.standardised, variances, strict=True):
            if series.law.wider and variance > OVERDISPERSED:
                doubts.append(
                    f"'{series.name}' scatters {number(variance, 3)} times as much as the {series.loss} loss "
                    f'allows (in variance), so the intervals are too narrow; try loss = "{series.law.wider}"'
                )
            if _in_streaks(own):
                doubts.append(
                    f"the residuals of '{series.name}' run in streaks, so the intervals, which take them as "
                    "independent, are too narrow. The model may not suit the data"
                )
        if not problem.is_likelihood and max(variances) > UNLIKE**2 * min(variances):
            doubts.append(
                "the series differ widely in scatter, but least squares weighs them alike; try loss = "
                '"normal"'
            )
        return doubts


def _in_streaks(residuals: Array) -> bool:
    level = max(STREAKY, STREAKY_ERRORS / math.sqrt(len(residuals)))
    correlated = residuals[1:] @ residuals[:-1] > level * (residuals @ residuals)
    return len(residuals) >= FEWEST_FOR_STREAKS and bool(correlated)
