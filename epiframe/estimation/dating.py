"""The dates of a model beside those of its data."""

from collections.abc import Iterator
from dataclasses import replace
from datetime import datetime

import numpy as np

from epiframe.data import Clock
from epiframe.data.cells import shown
from epiframe.expressions.tokens import family_of
from epiframe.model import Model
from epiframe.simulation.switches import instant


def in_step(clock: Clock, model: Model) -> tuple[Clock, list[str]]:
    """The clock of dated rows begins on the model's `origin`, if it has one, wherever the fit starts."""
    if clock.origin and model.origin:
        own = Clock.of(clock.stamps, clock.unit, model.origin, clock.period, lead=False)
        return replace(own, start=own.time(clock.stamps[0]) - clock.time(clock.stamps[0])), []
    if model.forcing.dates and not (clock.origin or model.origin):
        return clock, [
            f"the model has dates but the data have none, so t = 0 is taken as "
            f"{shown(model.forcing.origin or '')}; "
            "set the model's `origin` if it is another day"
        ]
    return clock, []


def misplaced_events(clock: Clock, model: Model) -> Iterator[str]:
    """Warns of each dated event that falls on the other side of a row than its date says.

    In months or years, whole months are counted by the calendar and other spans by their days. Where the
    rows are counted one way and an event the other, the two can be some days apart.
    """
    assert clock.origin
    times = np.array(clock.times)
    seconds = np.array([(stamp - clock.origin).total_seconds() for stamp in clock.stamps])
    margin = instant(clock.start, times[-1])
    for name, event in model.events.items():
        for date in event.at:
            if not isinstance(date, datetime):
                continue
            second = (date - clock.origin).total_seconds()
            is_wrong = (times >= model.forcing.time_of(date) - margin) != (seconds >= second)
            if is_wrong.any():
                yield (
                    f"the event {family_of(name)} of {shown(date)} falls on the wrong side of the row of "
                    f"{shown(clock.stamps[is_wrong.argmax()])}, because months differ in length. In place of "
                    f"its date, write the time {float(np.interp(second, seconds, times))!r}"
                )
