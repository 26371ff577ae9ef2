"""The tables of the model file format."""

from typing import Any, Literal

from pydantic import Field, StrictBool

from epiframe.schema import Bounds, Formula, Settings


class ModelTable(Settings):
    """Entries are validated one by one, so that a bad one does not hide the faults of the next."""

    format: Literal[1] = 1
    name: str = ""
    title: str = ""
    source: str = ""
    time_unit: Literal["day", "week", "month", "year"] = "day"
    population_unit: str = ""
    groups: dict[str, Any] = Field(default_factory=dict)
    indexed: dict[str, tuple[str, ...]] = Field(default_factory=dict)
    infected: tuple[str, ...] = ()
    compartments: dict[str, Any] = Field(default_factory=dict)
    parameters: dict[str, Any] = Field(default_factory=dict)
    controls: dict[str, Any] = Field(default_factory=dict)
    definitions: dict[str, Any] = Field(default_factory=dict)
    flows: dict[str, Any] = Field(default_factory=dict)
    equations: dict[str, Any] = Field(default_factory=dict)
    new_infections: dict[str, Any] = Field(default_factory=dict)
    disease_free: dict[str, Any] = Field(default_factory=dict)


class FileEntry(Settings):
    file: str | None = None
    column: str | None = None
    sheet: str | None = None
    encoding: str | None = None
    decimal: Literal[".", ","] | None = None


class CompartmentEntry(FileEntry):
    initial: Any = None
    label: str = ""
    signed: StrictBool = False


class ParameterEntry(FileEntry):
    value: Any = None
    bounds: Bounds | None = None
    label: str = ""
    unit: str = ""


class ControlEntry(Settings):
    bounds: Bounds | None = None
    default: Formula = "0"
    label: str = ""
    unit: str = ""


class FlowEntry(Settings):
    source: str | None = Field(None, alias="from")
    target: str | None = Field(None, alias="to")
    rate: Formula
    infection: StrictBool | None = None
    label: str = ""
