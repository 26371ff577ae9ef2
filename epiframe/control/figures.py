"""The figures of an optimal policy."""

from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING

from epiframe.arrays import Array
from epiframe.control.caps import Cap
from epiframe.results import Chart, Curve, Guide, Layer, Panel
from epiframe.results.blocks import rounded
from epiframe.results.captions import families
from epiframe.results.marking import marked
from epiframe.results.scales import legible
from epiframe.simulation.result import series_panels

if TYPE_CHECKING:
    from epiframe.control.result import Alternative, ControlResult
    from epiframe.control.schedules import ScheduleScore


def charts(result: "ControlResult") -> Iterator[Chart]:
    with_events = partial(marked, events=result.events, captions=result.captions)
    if result.controls:
        yield Chart("controls", "The optimal controls", with_events(_control_panels(result)))

    title = "The epidemic with and without the policy"
    if result.draws:
        title += f": the mean of {result.draws} draws"
    yield Chart("epidemic", title, with_events(_epidemic_panels(result)))

    if result.caps:
        title = "The constraints" + (f", in the worst of {result.draws} draws" if result.draws else "")
        panels = [_cap_panel(result, cap) for cap in result.caps.values()]
        yield Chart("constraints", title, with_events(panels))

    if result.costates:
        panels = [
            result.captions.over_time(
                f"Costate of {name}", [Curve(result.time, values, label) for label, values in members.items()]
            )
            for name, members in families(result.costates).items()
        ]
        yield Chart("costates", "Costates", panels)


def _control_panels(result: "ControlResult") -> list[Panel]:
    """A control without groups is drawn beside the schedules and the other optima."""
    captions = result.captions
    compared: list[tuple[str, Alternative | ScheduleScore]] = [
        (f"local optimum at {rounded(item.objective, 4)}", item) for item in result.alternatives
    ]
    compared += result.schedules.items()
    panels = series_panels(result.time, result.controls, captions)
    for k, (name, members) in enumerate(families(result.controls).items()):
        if compared and "" in members:
            curves = [Curve(result.time, members[""], "optimum")]
            curves += [Curve(item.time, item.controls[name], label) for label, item in compared]
            panels[k] = captions.over_time(captions.axis(name), curves)
    return panels


def _epidemic_panels(result: "ControlResult") -> list[Panel]:
    captions = result.captions
    without = captions.summed(result.baseline_states)
    panels = []
    for name, values in captions.summed(result.states).items():
        layers = _with_and_without(result, values, without.get(name))
        # The mean of many draws stays well below a cap that holds for each, and would seem not to need it.
        if not result.draws:
            layers += [_limit(cap) for cap in result.caps.values() if cap.quantity == name]
        panels.append(legible(captions.over_time(captions.axis(name), layers)))
    return panels


def _cap_panel(result: "ControlResult", cap: Cap) -> Panel:
    layers = [*_with_and_without(result, cap.values, cap.baseline), _limit(cap)]
    return legible(result.captions.over_time(result.captions.axis(cap.quantity), layers))


def _with_and_without(result: "ControlResult", values: Array, without: Array | None) -> list[Layer]:
    layers: list[Layer] = [Curve(result.time, values, "optimal policy")]
    if without is not None:
        layers.append(Curve(result.time, without, result._baseline_name, "dashed"))
    return layers


def _limit(cap: Cap) -> Guide:
    return Guide("y", cap.limit, "floor" if cap.is_floor else "cap", dash=2)
