"""Compartments that only count, such as deaths or cumulative cases.

While one fills, the model is never at rest, although the epidemic may be.
"""

from epiframe.analysis.equilibria import Landscape
from epiframe.analysis.reproduction import Reproduction
from epiframe.analysis.settling import Fate
from epiframe.errors import InputError
from epiframe.expressions import dependents, needed
from epiframe.model import Model


def without_counters(model: Model, time: float) -> Model:
    """The model less its counters, if it then has an isolated disease-free state; otherwise as it is.

    So the recovered of a closed SIR stay: with or without them, its equilibria are a family.
    """
    used = needed(model.rates.values(), model.formulas)
    counters = [name for name in model.compartments if name not in used and name not in model.infected]
    if not counters:
        return model
    try:
        rest = _without(model, counters)
        reproduction = Reproduction(rest, [], time)
    except InputError:
        return model
    if reproduction.fate is not Fate.SETTLES or len(rest.compartments) == len(rest.infected):
        return model
    state, values = reproduction.state, reproduction.field.values
    isolated = not Landscape(reproduction.field, state[None], values[None]).in_family(state, values)
    return rest if isolated and state.any() else model


def _without(model: Model, counters: list[str]) -> Model:
    gone, table = {*counters, *dependents(counters, model.formulas)}, model.to_dict()
    for section in ("compartments", "equations", "definitions", "disease_free", "flows"):
        table[section] = {name: entry for name, entry in table.get(section, {}).items() if name not in gone}
    for name, flow in list(table["flows"].items()):
        removed = [flow.pop(end) for end in ("from", "to") if flow.get(end) in gone]
        if removed and not flow.keys() & {"from", "to"}:
            table["definitions"][name] = table["flows"].pop(name)["rate"]
    return Model.from_table(table)
