"""Events in figures and tables."""

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from epiframe.arrays import Array
from epiframe.expressions.tokens import family_of
from epiframe.results.blocks import MOST_LISTED, Guide, Panel, Table, number
from epiframe.results.captions import Captions, event_label, families

# More lines than this would hide the curves.
MOST_MARKS = 60


def marked(panels: Sequence[Panel], events: Mapping[str, Array], captions: Captions) -> list[Panel]:
    """Panels over time, with a line at each event. Each event has its own kind of dash.

    The legend has the events' labels from `captions`, or else their names.
    """
    happened = {name: times for name, times in _joined(events).items() if 0 < len(times) <= MOST_MARKS}
    guides = [
        Guide("x", float(time), event_label(captions, name), dash=kind)
        for kind, (name, times) in enumerate(happened.items())
        for time in times
    ]
    return [replace(panel, layers=[*panel.layers, *guides]) for panel in panels]


def _joined(events: Mapping[str, Array]) -> dict[str, Array]:
    """An event for each group goes by its bare name, if it happens to all of them at the same times."""
    joined = {}
    for family, members in families(events).items():
        first, *others = members.values()
        if others and all(np.array_equal(first, times) for times in others):
            joined[family] = first
        else:
            joined |= {name: times for name, times in events.items() if family_of(name) == family}
    return joined


def event_table(events: Mapping[str, Array]) -> list[Table]:
    rows = [(name, len(times), _listed(times)) for name, times in events.items()]
    return [Table("events", "Events", ("Event", "Times it happened", "At t ="), rows)] if rows else []


def _listed(times: Array) -> str:
    shown = [number(time) for time in times]
    if len(shown) > MOST_LISTED:
        shown[MOST_LISTED - 2 : -1] = ["..."]
    return ", ".join(shown)
