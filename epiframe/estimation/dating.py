"""The dates of a model beside those of its data."""

from dataclasses import replace

from epiframe.data import Clock
from epiframe.data.cells import shown
from epiframe.model import Model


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
