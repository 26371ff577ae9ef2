"""Makes the charts that a study has chosen, from its results."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import numpy as np

from epiframe.arrays import Array
from epiframe.results import Captions, Chart, Curve, Panel, number
from epiframe.results.blocks import listing
from epiframe.results.marking import marked
from epiframe.results.scales import legible, logarithmic
from epiframe.results.traces import Traces
from epiframe.study.figures import Choice


@dataclass(frozen=True)
class _Line:
    """`names` has what the curve is called along each of series, scenarios and steps."""

    names: Mapping[str, str]
    family: str
    traces: Traces
    values: Array


def chosen_chart(name: str, choice: Choice, results: Mapping[str, Any]) -> list[Chart]:
    """Nothing, if every run that it names has failed, or lies outside the times shown."""
    by_panel: dict[str, list[_Line]] = {}
    for line in _lines(choice, results):
        if _misses(choice.between, line.traces.time):
            continue
        key = line.family if choice.panels == "series" else line.names.get(choice.panels, "")
        by_panel.setdefault(key, []).append(line)
    has_titles = len(by_panel) > 1 and choice.panels != "series"
    panels = [_panel(choice, own, key if has_titles else "") for key, own in by_panel.items()]
    return [Chart(name, choice.title, panels)] if panels else []


def missed_runs(figures: Mapping[str, Choice], results: Mapping[str, Any]) -> Iterator[str]:
    """A warning for each figure whose `between` leaves out the whole of a run."""
    for name, choice in figures.items():
        times = [line.traces.time for line in _lines(choice, results)]
        missed = [time for time in times if _misses(choice.between, time)]
        if missed:
            first, last = map(number, choice.between)
            left_out = "the figure is" if len(missed) == len(times) else "its curves are"
            yield (
                f"figures.{name}.between: t = {first} to {last} lies outside the run from "
                f"{number(missed[0][0])} to {number(missed[0][-1])}, so {left_out} left out"
            )


def _misses(between: Sequence[float], time: Array) -> bool:
    return bool(between) and (between[1] <= time[0] or between[0] >= time[-1])


def _lines(choice: Choice, results: Mapping[str, Any]) -> Iterator[_Line]:
    for scenario, step in product(choice.scenarios, choice.steps):
        steps = results["sweep"][scenario].steps if scenario else results
        if step not in steps:
            continue
        traces = steps[step]._traces()
        for family in choice.series:
            for member, values in traces.named(family).items():
                names = {
                    "series": traces.captions.legend(member),
                    "scenarios": scenario,
                    "steps": traces.label,
                }
                yield _Line(names, family, traces, values)


def _panel(choice: Choice, lines: Sequence[_Line], title: str) -> Panel:
    """A curve is called by what tells it from the others in its panel."""
    differing = [key for key in lines[0].names if len({line.names[key] for line in lines}) > 1]
    curves = []
    for line in lines:
        time, values = _within(choice.between, line.traces.time, line.values)
        curves.append(Curve(time, values, ", ".join(line.names[key] for key in differing)))
    first = lines[0].traces
    panel = first.captions.over_time(choice.y_label or _y_label(lines, first.captions), curves, title)
    if all(line.traces is first for line in lines):
        low, high = choice.between or (-np.inf, np.inf)
        shown = {name: at[(low <= at) & (at <= high)] for name, at in first.events.items()}
        (panel,) = marked([panel], shown, first.captions)
    if choice.scale == "log":
        return logarithmic(panel)
    return legible(panel) if choice.scale == "auto" and _are_compartments(lines) else panel


def _y_label(lines: Sequence[_Line], captions: Captions) -> str:
    families = list(dict.fromkeys(line.family for line in lines))
    if len(families) == 1:
        return captions.axis(families[0])
    return captions.population if _are_compartments(lines) else listing(families)


def _are_compartments(lines: Sequence[_Line]) -> bool:
    return all(line.family in line.traces.compartments for line in lines)


def _within(between: Sequence[float], time: Array, values: Array) -> tuple[Array, Array]:
    if not between:
        return time, values
    first, last = np.clip(between, time[0], time[-1])
    shown = np.concatenate([[first], time[(first < time) & (time < last)], [last]])
    return shown, np.interp(shown, time, values)
