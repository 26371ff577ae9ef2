"""The figures of a fit."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from epiframe.arrays import Array
from epiframe.estimation.courses import Course
from epiframe.estimation.profiles import Profile
from epiframe.results import Band, Block, Captions, Chart, Curve, Guide, Layer, Panel
from epiframe.results.marking import marked

if TYPE_CHECKING:
    from epiframe.estimation.result import FitResult

# A shorter history is drawn with marks, and on its own is not worth a figure.
LONG_HISTORY = 20
# As a share of the best objective: where the best itself is drawn on a log axis.
BEST_DRAWN_AT = 1e-9
# A profile is drawn up to this many times its threshold. A point far above would flatten the rest.
HIGHEST_DRAWN = 3


def charts(fit: "FitResult") -> list[Block]:
    captions = fit._dated_captions
    fits = [
        captions.over_time(f"Share {name}" if name in fit.trials else name, _layers(fit, name))
        for name in fit.observed
    ]
    residuals = [
        captions.over_time(
            f"Residual of {name} (SD)", [Guide("y", 0.0), Curve(fit.time, values, style="points")]
        )
        for name, values in fit.residuals.items()
    ]
    found: list[Block] = [
        Chart("fit", "The fit against the data", marked(fits, fit.events, captions)),
        Chart("residuals", "Residuals", residuals),
    ]
    over_time = [_course_panel(captions, captions.axis(name), course) for name, course in fit.series.items()]
    if fit.r_effective:
        over_time.append(
            _course_panel(captions, "Effective reproduction number", fit.r_effective, Guide("y", 1.0))
        )
    if over_time:
        found.append(Chart("over-time", "Estimated over time", marked(over_time, fit.events, captions)))
    if fit.profiles:
        panels = [_profile_panel(captions.axis(name), profile) for name, profile in fit.profiles.items()]
        panels += [_profile_panel(name, profile) for name, profile in fit.derived_profiles.items()]
        found.append(Chart("profiles", "Profile likelihoods", panels))
    if len(fit.history) > LONG_HISTORY:
        found.append(Chart("convergence", "Convergence", [convergence_panel({fit.backend: fit.history})]))
    return found


def _layers(fit: "FitResult", name: str) -> list[Layer]:
    curve = fit.curves[name]
    observed = fit.observed[name] / fit.trials.get(name, 1.0)
    layers: list[Layer] = []
    if not np.isnan(curve.lower).all():
        layers.append(
            Band(curve.time, curve.predicted_lower, curve.predicted_upper, "95% of observations", faint=True)
        )
        layers.append(Band(curve.time, curve.lower, curve.upper, "95% for the mean"))
    layers.append(Curve(curve.time, curve.mean, "model" if fit.status == "evaluated" else "fitted", colour=0))
    layers.append(Curve(fit.time, observed, "observed", "points", colour=1))
    ahead = fit.forecasts.get(name)
    if ahead and ahead.score:
        held_out = ahead.observed if ahead.trials is None else ahead.observed / ahead.trials
        layers.append(Curve(ahead.time, held_out, "held out", "points", colour=2))
    last = fit.time[~np.isnan(observed)][-1]
    if curve.time[-1] > last:
        # The events have the first kinds of dash.
        layers.append(Guide("x", last, "forecast begins", dash=len(fit.events)))
    return layers


def _course_panel(captions: Captions, axis: str, course: Course, *more: Layer) -> Panel:
    band = Band(course.time, course.lower, course.upper, "95%")
    return captions.over_time(axis, [band, Curve(course.time, course.value, "estimate", colour=0), *more])


def _profile_panel(axis: str, profile: Profile) -> Panel:
    drawn = profile.drop <= HIGHEST_DRAWN * profile.threshold
    layers: list[Layer] = [
        Curve(profile.values[drawn], profile.drop[drawn]),
        Guide("y", profile.threshold, "95%"),
    ]
    return Panel(axis, "Fall in log-likelihood", layers)


def convergence_panel(histories: Mapping[str, Array]) -> Panel:
    """The distance above the best objective of all, which suits sums of squares and likelihoods alike."""
    finite = {
        name: history[np.isfinite(history[:, 1])] for name, history in histories.items() if len(history)
    }
    best = min((history[:, 1].min() for history in finite.values() if len(history)), default=0.0)
    floor = BEST_DRAWN_AT * (abs(best) or 1.0)
    curves = [
        Curve(
            history[:, 0],
            history[:, 1] - best + floor,
            name,
            "solid" if len(history) > LONG_HISTORY else "marked",
        )
        for name, history in finite.items()
    ]
    return Panel("Evaluations", "Objective above the best found", curves, log_x=True, log_y=True)
