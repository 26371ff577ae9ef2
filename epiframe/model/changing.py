"""How a model's changed copies are made. The methods of `Model` that return one do their work here."""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import fields, replace
from typing import TYPE_CHECKING, Any

from epiframe.errors import Faults, InputError, unknown
from epiframe.expressions import Expr, Name, Number, parse
from epiframe.expressions.tokens import family_of, with_label
from epiframe.model.forcing import now
from epiframe.model.indexing import members, pick
from epiframe.model.parts import FrozenDict, Parameter, Parts
from epiframe.model.series import value_at
from epiframe.model.stages import unstaged
from epiframe.model.validation import check_model
from epiframe.schema import as_formula

if TYPE_CHECKING:
    from epiframe.model.model import Model


def changed(model: "Model", **sections: Any) -> "Model":
    """A checked copy with these attributes replaced."""
    copy = _unchecked(model, sections)
    with Faults() as faults:
        check_model(copy, faults)
    return copy


def _unchecked(model: "Model", sections: Mapping[str, Any]) -> "Model":
    """Only what the model is made of is copied, since what was worked out from that may no longer hold."""
    copy = type(model).__new__(type(model))
    vars(copy).update(_parts(model), calibration=model.calibration, is_continued=model.is_continued)
    for key, content in sections.items():
        vars(copy)[key] = FrozenDict(content) if isinstance(content, dict) else content
    return copy


def _parts(model: "Model") -> dict[str, Any]:
    return {field.name: getattr(model, field.name) for field in fields(Parts)}


def by_kind(model: "Model", values: Mapping[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """The values for parameters, and those for compartments."""
    stocks = {family_of(name) for name in model.compartments} if values else set()
    initial = {name: value for name, value in values.items() if family_of(name) in stocks}
    return {name: value for name, value in values.items() if name not in initial}, initial


def with_values(
    model: "Model", parameters: Mapping[str, Any], initial: Mapping[str, Any], allow_new: bool
) -> "Model":
    """The faults of the values, and those of the model that they make, are reported together."""
    draft = _Draft(model, allow_new)
    sections = (("parameters", parameters, draft.set_parameter), ("initial", initial, draft.set_initial))
    with Faults() as faults:
        for section, given, assign in sections:
            for key, value in given.items():
                with faults.at(f"{section}.{key}"):
                    for member in members(key, model.groups):
                        assign(member.name, parse(as_formula(pick(value, member)), member.groups))
        copy = _unchecked(model, draft.sections)
        check_model(copy, faults)
    return copy


class _Draft:
    """The sections of a model that hold values, while these are being replaced."""

    def __init__(self, model: "Model", allow_new: bool) -> None:
        self.model = model
        self.allow_new = allow_new
        self.parameters = dict(model.parameters)
        self.controls = dict(model.controls)
        self.compartments = dict(model.compartments)

    @property
    def sections(self) -> dict[str, Any]:
        return {"parameters": self.parameters, "controls": self.controls, "compartments": self.compartments}

    def set_initial(self, name: str, expr: Expr) -> None:
        model = self.model
        name = model.first_stage(name)
        if name not in model.compartments:
            raise InputError(unknown("compartment", name, model.compartments))
        compartment = model.compartments[name]
        if not compartment.shared:
            self.compartments[name] = replace(compartment, initial=expr)
        elif isinstance(compartment.initial, Name) and expr != compartment.initial:
            self.set_parameter(compartment.initial.name, expr)

    def set_parameter(self, name: str, expr: Expr) -> None:
        """Or the default of a control."""
        model = self.model
        if name in model.parameters:
            self.parameters[name] = replace(model.parameters[name], value=expr)
        elif name in model.controls:
            self.controls[name] = replace(model.controls[name], default=expr)
        elif name in model.compartments or name in model.stages:
            raise InputError(f"'{name}' is a compartment; set it under `initial`")
        elif name in model.symbols and name != "pi":
            raise InputError(f"'{name}' is not a parameter but is worked out by the model; change its inputs")
        elif self.allow_new:
            self.parameters[name] = Parameter(expr)
        else:
            raise InputError(unknown("parameter", name, model.adjustable))


def continued_from(model: "Model", state: Mapping[str, float]) -> "Model":
    compartments = dict(model.compartments)
    for name in compartments.keys() & state.keys():
        compartments[name] = replace(compartments[name], initial=Number(state[name]), shared=False)
    parameters = dict(model.parameters)
    for name in model.forcing.switched:
        if now(name) in state:
            parameters[name] = replace(parameters[name], value=Number(state[now(name)]))
    return changed(model, compartments=compartments, parameters=parameters, endemic=False, is_continued=True)


def with_initial_as_parameters(model: "Model", stocks: Collection[str]) -> tuple["Model", dict[str, str]]:
    if not stocks:
        return model, {}
    compartments = dict(model.compartments)
    parameters = dict(model.parameters)
    stand_ins = {}
    for stock in stocks:
        name = model.first_stage(stock)
        part = compartments[name]
        if part.shared and isinstance(part.initial, Name):
            stand_ins[stock] = part.initial.name
            continue
        stand_ins[stock] = with_label(name, "0")
        parameters[stand_ins[stock]] = Parameter(Number(model.initial[name]))
        compartments[name] = replace(part, initial=Name(stand_ins[stock]))
    return changed(model, compartments=compartments, parameters=parameters), stand_ins


def cut_loose(model: "Model", varied: Iterable[str]) -> "Model":
    """A parameter that is to be varied gives up its formula, which it would else follow through events."""
    forcing = model.forcing
    followers = [name for name in varied if name in forcing.present and name not in forcing.switched]
    return model.with_values({name: model.values[name] for name in followers}) if followers else model


def made_of(model: "Model", sections: Mapping[str, Any]) -> "Model":
    emptied: dict[str, Any] = {
        key: {} for key in ("flows", "series", "stages", "new_infections", "disease_free")
    }
    return changed(model, **emptied, unstaged=None, endemic=False, origin=model.forcing.origin, **sections)


def frozen(model: "Model", time: float) -> "Model":
    if not (model.series or model.events):
        return model
    parameters = dict(model.parameters)
    for name, part in model.series.items():
        value = value_at(part, model.forcing.knots(name), time)
        parameters[name] = Parameter(value, label=part.label, unit=part.unit)
    written = model.unstaged and replace(model.unstaged, events={})
    return changed(model, parameters=parameters, series={}, events={}, unstaged=written)


def with_schedule(model: "Model", formulas: Mapping[str, Expr]) -> "Model":
    controls = {name: control for name, control in model.controls.items() if name not in formulas}
    return changed(model, controls=controls, definitions={**model.definitions, **formulas})


def as_written(model: "Model") -> "Model":
    if not (model.stages or model.events):
        return model
    written = unstaged(Parts(**_parts(model)))
    return changed(model, **vars(replace(written, events={})))
