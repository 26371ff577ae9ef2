"""Puts a model's dates on the clock of a fit."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import datetime

from epiframe.data import Ruler
from epiframe.expressions import Number
from epiframe.model.changing import changed
from epiframe.model.events import Event, Moment
from epiframe.model.model import Model
from epiframe.model.series import Series


def on_ruler(model: Model, ruler: Ruler | None) -> Model:
    """Where the model by itself would count months otherwise, its dates become the `ruler`'s times."""
    if ruler is None or not model.forcing.dates:
        return model
    model = model.with_origin(ruler.origin)
    if model.forcing.ruler == ruler:
        return model
    series = {name: _timed_series(part, ruler) for name, part in model.series.items()}
    written = model.unstaged and replace(model.unstaged, events=_timed_events(model.unstaged.events, ruler))
    return changed(model, series=series, events=_timed_events(model.events, ruler), unstaged=written)


def _timed_series(series: Series, ruler: Ruler) -> Series:
    times = [ruler.time(time) if isinstance(time, datetime) else time for time in series.times]
    return replace(series, times=tuple(times))


def _timed_events(events: Mapping[str, Event], ruler: Ruler) -> dict[str, Event]:
    def timed(moment: Moment) -> Moment:
        return Number(ruler.time(moment)) if isinstance(moment, datetime) else moment

    return {
        name: replace(event, at=tuple(map(timed, event.at)), until=event.until and timed(event.until))
        for name, event in events.items()
    }
