"""The fitted curve, with a band for its mean and one for a new observation."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from epiframe.arrays import Array, Mask
from epiframe.estimation.bootstrap import errors_of
from epiframe.estimation.curvature import TAILS, Optimum
from epiframe.estimation.evaluation import Evaluation, Prediction
from epiframe.estimation.problem import TINY, FitProblem, Series
from epiframe.estimation.scales import LOG, LOGIT

CURVE_POINTS = 200
DRAWS = 2000
# As a share of a curve's span: well beyond the error in the time of an event, and too little to be seen.
BESIDE_AN_EVENT = 1e-6
# Reporting periods that differ by more than this factor are not the months of a calendar.
UNEVEN = 1.2
# As a share of a curve's largest value: what counts as zero, and so has no logarithm to move.
ZERO = 1e-9
# A band reaches at most this many e-foldings from its curve.
WIDEST = 30
# Slopes that would move a curve by less than this share of its largest value, over the whole ranges of the
# unknowns, are mostly errors of integration. Their direction says nothing of what the data fix.
FAINT = 1e-5


@dataclass(frozen=True)
class FittedCurve:
    """The mean with its confidence band, and the band in which a new observation should fall.

    For a survey, all are probabilities or shares.
    """

    time: Array
    mean: Array
    lower: Array
    upper: Array
    predicted_lower: Array
    predicted_upper: Array


def along_curves(problem: FitProblem, forecast: float, events: Mapping[str, Array]) -> list[Series]:
    """Each series at the times at which its curve is drawn."""
    moments = np.unique(np.concatenate([[], *events.values()]))
    # So many jumps cannot be told apart in a figure.
    moments = moments if len(moments) <= CURVE_POINTS else np.zeros(0)
    return [_along_curve(problem, k, forecast, moments) for k in range(len(problem.series))]


def _along_curve(problem: FitProblem, k: int, forecast: float, events: Array) -> Series:
    series = problem.series[k]
    part = problem.evaluation.parts[k]
    looks_back = problem.evaluation.looks_back(k)
    periods = part.times - part.period_starts
    first = part.times[0] if looks_back else problem.start
    times = np.union1d(np.linspace(first, part.times[-1] + forecast, CURVE_POINTS), part.times[[0, -1]])
    # A state jumps at an event. A count has a corner there, and another one period later.
    margin = BESIDE_AN_EVENT * (times[-1] - times[0])
    later = events + (np.median(periods) if looks_back else margin)
    corners = np.concatenate([events - margin, later])
    times = np.union1d(times, corners[(times[0] < corners) & (corners < times[-1])])
    # The first period may be cut short by the start.
    is_uneven = periods[1:].max(initial=0) > UNEVEN * periods[1:].min(initial=np.inf)
    if looks_back and is_uneven:
        # A count over an uneven period means nothing between two reports.
        times = np.union1d(part.times, times[times > part.times[-1]])
    usual_trials = np.full(len(times), np.median(series.sizes).round())
    return replace(
        series,
        times=times,
        period_starts=times - np.interp(times, part.times, periods, right=np.median(periods)),
        trials=None if series.trials is None else usual_trials,
        weights=np.full(len(times), np.median(series.weighting)),
    )


def evaluation_at(problem: FitProblem, wanted: Sequence[Series]) -> Evaluation:
    moments = [(series.times, np.maximum(series.starts, problem.start)) for series in wanted]
    return problem.evaluation.at(moments)


def bare_curves(problem: FitProblem, values: Array, wanted: Sequence[Series]) -> list[FittedCurve]:
    """Without bands, for values that were not estimated."""
    evaluation = evaluation_at(problem, wanted)
    states = evaluation.states(values)
    curves = []
    for k, series in enumerate(wanted):
        mean = evaluation.predicted(k, states, values[None]).mean[:, 0]
        curves.append(FittedCurve(series.times, mean, *np.full((4, len(mean)), np.nan)))
    return curves


def curves(
    optimum: Optimum, wanted: Sequence[Series], resampled: Array | None, off_bounds: Array
) -> list[FittedCurve]:
    """By the delta method, or from the bootstrap's estimates. A band is NaN where the data give none.

    `off_bounds` [row, unknown] are the far ends of the profiles of the parameters that a bound holds.
    """
    random = np.random.default_rng([optimum.problem.seed, 2])
    evaluation = evaluation_at(optimum.problem, wanted)

    def predicted_by(population: Array) -> list[Prediction]:
        states = evaluation.batch_states(population, optimum.accuracy)
        return [evaluation.predicted(k, states, population) for k in range(len(wanted))]

    replicates = [] if resampled is None else predicted_by(resampled[:DRAWS])
    departures = predicted_by(off_bounds) if len(off_bounds) else []
    found = []
    for k, best in enumerate(evaluation.predictions(optimum.values[None], optimum.accuracy)):
        if replicates:
            spread = _by_bootstrap(replicates[k], random)
        else:
            spread = _by_delta_method(optimum, wanted[k], best, random)
        if departures:
            spread = _off_the_bounds(optimum, wanted[k], best.mean, spread, departures[k].mean, random)
        predicted = _for_observations(optimum, k, wanted[k], best.mean[:, 0], spread.drawn, random)
        limits = np.where(_left_open(optimum, best), np.nan, [*spread.band, *predicted])
        found.append(FittedCurve(wanted[k].times, best.mean[:, 0], *limits))
    return found


class _Spread(NamedTuple):
    """The `band` [end, time] of a mean, and means that are `drawn` to match it."""

    band: Array
    drawn: Prediction


def _by_delta_method(
    optimum: Optimum, series: Series, best: Prediction, random: np.random.Generator
) -> _Spread:
    errors = _errors(optimum, best)
    band = _displaced(series, best.mean, optimum.quantile * errors * [-1, 1]).T
    means = _displaced(series, best.mean, errors * random.normal(size=DRAWS))
    return _Spread(band, Prediction(means, best.noise))


def _by_bootstrap(replicates: Prediction, random: np.random.Generator) -> _Spread:
    means, noises = np.broadcast_arrays(replicates.mean, replicates.noise)
    chosen = random.integers(means.shape[1], size=DRAWS)
    return _Spread(np.quantile(means, TAILS, axis=1), Prediction(means[:, chosen], noises[:, chosen]))


def _off_the_bounds(
    optimum: Optimum, series: Series, mean: Array, spread: _Spread, ends: Array, random: np.random.Generator
) -> _Spread:
    """Widened to the curves `ends` [time, held parameter], which fit just within the threshold.

    Both methods keep such a parameter on its bound. With imports estimated at 0, they would rule out any
    further case.
    """
    shifts = np.nan_to_num(ends - mean)
    lower = np.minimum(spread.band[0], (mean + shifts).min(axis=1))
    upper = np.maximum(spread.band[1], (mean + shifts).max(axis=1))
    shares = random.normal(size=(shifts.shape[1], DRAWS)) / optimum.quantile
    if series.law.draw:
        # A bound is left on one side only. Other losses get a symmetric band, which needs the whole variance.
        shares = np.maximum(shares, 0.0)
    return _Spread(np.array([lower, upper]), replace(spread.drawn, mean=spread.drawn.mean + shifts @ shares))


def _slopes(optimum: Optimum, predicted: Prediction) -> Array:
    """Those of a mean [unknown, time]."""
    return (predicted.mean_slopes + np.zeros((len(optimum.values), *predicted.mean.shape)))[..., 0]


def _left_open(optimum: Optimum, predicted: Prediction) -> Mask:
    """The times at which estimates that fit alike give other means, as after a change beyond the data."""
    slopes = _slopes(optimum, predicted).T
    if not optimum.undetermined.any():
        return np.zeros(len(slopes), bool)
    is_faint = (
        np.abs(slopes * optimum.stretch).max(axis=1) <= FAINT * np.abs(np.nan_to_num(predicted.mean)).max()
    )
    return ~is_faint & ~np.array([optimum.determines(gradient) for gradient in slopes])


def _errors(optimum: Optimum, predicted: Prediction) -> Array:
    """The standard errors of a mean [time, 1]."""
    slopes = _slopes(optimum, predicted)
    return np.sqrt(np.maximum((slopes * (optimum.covariance @ slopes)).sum(axis=0), 0))[:, None]


def _displaced(series: Series, mean: Array, offsets: Array) -> Array:
    """A curve that is never negative is moved on the log scale, and a probability on the logit scale."""
    zero = ZERO * np.abs(np.nan_to_num(mean)).max() + TINY
    if (mean < -zero).any():
        return mean + offsets
    scale = LOGIT if series.law.trials else LOG
    inside = np.clip(mean, zero, 1 - ZERO if series.law.trials else np.inf)
    reach = WIDEST / scale.slope(inside)
    return np.where(mean > zero, scale.displaced(inside, np.clip(offsets, -reach, reach)), mean)


def _for_observations(
    optimum: Optimum, k: int, wanted: Series, mean: Array, drawn: Prediction, random: np.random.Generator
) -> Array:
    """The band [end, time] in which a new observation should fall, from `drawn` means [time, draw]."""
    law = wanted.law
    sound = np.isfinite(drawn.mean + drawn.noise).all(axis=1)
    band = np.full((2, len(mean)), np.nan)
    if law.draw:
        arrays = np.broadcast_arrays(drawn.mean, drawn.noise, wanted.sizes[:, None])
        observations = law.draw(random, *(array[sound] for array in arrays))
        # Whole numbers for counts, where interpolating would give an end that cannot be observed.
        band[:, sound] = np.quantile(observations, TAILS, axis=1, method="inverted_cdf") / wanted.sizes[sound]
    else:
        own = optimum.problem.series[k]
        misfit = np.mean(own.values - own.sizes * optimum.predictions[k].mean[:, 0])
        variance = (np.mean(errors_of(optimum, k) ** 2) / wanted.weighting + misfit**2) / wanted.sizes**2
        band = mean + optimum.quantile * np.sqrt(variance + drawn.mean.var(axis=1)) * [[-1], [1]]
    never_negative = (optimum.problem.series[k].values >= 0).all()
    return np.maximum(band, 0.0) if never_negative else band
