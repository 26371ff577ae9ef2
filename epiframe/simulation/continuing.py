"""What becomes of a model's events when a run goes on from the state that its fit has reached."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from epiframe.arrays import Array
from epiframe.expressions import NUMPY, TIME, evaluate, lower_all, needed
from epiframe.expressions.tokens import family_of
from epiframe.model import Model
from epiframe.model.forcing import now
from epiframe.model.reduction import with_events
from epiframe.results import number
from epiframe.simulation.cautions import ROUNDING, holds_from_the_start

# The times of an event in a scenario are compared with the fitted ones at this many points of the past.
PAST_POINTS = 1000
# An event that has not happened again by this time is over.
FAR_FUTURE = 1e15


def taken_over(
    model: Model, fitted: Model, state: Mapping[str, float], past: tuple[float, float]
) -> tuple[Model, tuple[str, ...]]:
    """`model` for going on from the `state` in which `fitted` ends its `past`, and warnings.

    The new start is none for an event `at_start`, unless it is a scenario that makes its condition hold.
    """
    first, last = past
    # An event at the very end belongs to the run that begins there.
    times = np.linspace(first, last - ROUNDING * (last - first), PAST_POINTS)
    own = _triggers(model, state, times)
    as_fitted = _triggers(fitted, state, times)
    events = dict(model.events)
    warnings = [*_overtaken(model, fitted, state), *_spent(model, fitted, state, times[-1])]
    for name, event in model.events.items():
        is_new = bool(own[name][-1] > as_fitted[name][-1])
        events[name] = replace(event, at_start=event.at_start and is_new)
        if event.when is None and (own[name] != as_fitted[name]).any():
            warnings.append(
                f"from_fit keeps the event {family_of(name)} as fitted until t = {number(last)}. Its other "
                "times count only from then on, so it may happen twice or not at all"
            )
        elif event.when is not None and is_new and not event.at_start:
            warnings.append(holds_from_the_start(name))
    return with_events(model, events), tuple(dict.fromkeys(warnings))


def _triggers(model: Model, state: Mapping[str, float], times: Array) -> dict[str, Array]:
    scope = lower_all(model.formulas, NUMPY, {TIME: times, **model.initial, **state})
    return {jump.name: evaluate(jump.trigger, scope) + 0 * times for jump in model.forcing.jumps}


def _overtaken(model: Model, fitted: Model, state: Mapping[str, float]) -> Iterator[str]:
    for name in model.forcing.switched:
        if now(name) in state and model.values[name] != fitted.values[name]:
            yield (
                f"the other value of {family_of(name)} has no effect, because an event has changed it before "
                "the start, and from_fit keeps that value. To vary it from then on, give the model a factor"
            )


def _spent(model: Model, fitted: Model, state: Mapping[str, float], present: float) -> Iterator[str]:
    """Warns of other values for what only says how much an event did that is over."""
    counts = _triggers(model, state, np.array([present, FAR_FUTURE]))
    over = []
    ahead = list(model.rates.values())
    for jump in model.forcing.jumps:
        so_far, in_all = counts[jump.name]
        ahead.append(jump.trigger)
        if model.events[jump.name].when is None and so_far == in_all:
            over.append(jump)
        else:
            ahead += jump.changes.values()
    in_effect = needed(ahead, model.formulas)
    for jump in over:
        for name in sorted(needed(jump.changes.values(), model.formulas) - in_effect):
            if name in fitted.parameters and model.values[name] != fitted.values[name]:
                yield (
                    f"the other value of {family_of(name)} has no effect on the run, because the event "
                    f"{family_of(jump.name)} is over before the start, and from_fit keeps the past as fitted"
                )
