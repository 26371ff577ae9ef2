"""What a reader should know of a model's series and events over one horizon."""

from collections.abc import Iterator
from datetime import datetime

from epiframe.data.cells import shown
from epiframe.expressions import NUMPY, TIME, evaluate, lower_all
from epiframe.expressions.tokens import family_of
from epiframe.model import Model
from epiframe.model.events import Event, Moment
from epiframe.model.restated import restated_flows
from epiframe.results import number

# As a share of the horizon, for times that are the same but for rounding.
ROUNDING = 1e-9


def forcing_warnings(model: Model, start: float, end: float) -> tuple[str, ...]:
    found = [
        *_without_origin(model),
        *_beyond_series(model, start, end),
        *_before_start(model, start),
        *_already_true(model, start, end),
    ]
    found += [*_never(model), *restated_flows(model)]
    return tuple(dict.fromkeys(found))


def _without_origin(model: Model) -> Iterator[str]:
    """A series is likely to begin with the run, but a lockdown is not."""
    origin = model.forcing.origin
    if model.origin or any(series.times[0] == origin for series in model.series.values()):
        return
    for name, event in model.events.items():
        if origin and origin in event.at:
            yield (
                f"the event {family_of(name)} happens at t = 0, since its date, {shown(origin)}, is the "
                "model's first. If the run begins on another day, give that as the model's `origin`"
            )


def _beyond_series(model: Model, start: float, end: float) -> Iterator[str]:
    margin = ROUNDING * (end - start)
    for name in model.series:
        first, last = model.forcing.knots(name)[[0, -1]]
        opening = f"the series {family_of(name)}"
        if first > start + margin:
            yield f"{opening} begins at t = {number(first)}; from t = {number(start)} it has its first value"
        if last < end - margin:
            yield f"{opening} ends at t = {number(last)}; until t = {number(end)} it keeps its last value"


def _before_start(model: Model, start: float) -> Iterator[str]:
    """A run that goes on from a fit has had the earlier events."""
    if model.is_continued:
        return
    for name, event in model.events.items():
        if not any(time < start for time in _times(model, event)):
            continue
        opening = f"the event {family_of(name)} is due before the start, t = {number(start)}"
        # The initial values may be taken to hold the earlier rounds of a campaign. A parameter's may not.
        switched = [family_of(own) for own in event.changes if own in model.parameters]
        if switched:
            yield f"{opening}, and does not happen then; {switched[0]} begins at its value before any event"
        elif event.every is None:
            yield f"{opening}, and does not happen then"


def _never(model: Model) -> Iterator[str]:
    for name, event in model.events.items():
        if event.until is not None and _time(model, event.until) < min(_times(model, event)):
            yield f"the event {family_of(name)} never happens, since its `until` is before its `at`"


def _times(model: Model, event: Event) -> list[float]:
    return [_time(model, moment) for moment in event.at]


def _time(model: Model, moment: Moment) -> float:
    return model.forcing.time_of(moment) if isinstance(moment, datetime) else model.value(moment)


def _already_true(model: Model, start: float, end: float) -> Iterator[str]:
    jumps = [jump for jump in model.forcing.jumps if model.events[jump.name].when and not jump.at_start]
    if not jumps or model.is_continued or model.endemic:
        return
    just_before = start - ROUNDING * (end - start)
    scope = lower_all(model.formulas, NUMPY, {TIME: just_before, **model.initial})
    for jump in jumps:
        would_change = any(evaluate(expr, scope) != scope[name] for name, expr in jump.changes.items())
        if evaluate(jump.trigger, scope) and would_change:
            yield holds_from_the_start(jump.name)


def holds_from_the_start(event: str) -> str:
    return (
        f"the condition of the event {family_of(event)} holds from the start, so it does not turn true "
        "there. If the event should happen at once, set at_start = true"
    )
