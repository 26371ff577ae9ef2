"""Reads a study and checks all of it, before anything runs."""

from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from epiframe.errors import Faults, InputError, located, unknown
from epiframe.expressions import Name, needed
from epiframe.expressions.tokens import family_of, tokenize
from epiframe.files import key_parts, logging_reads, read_toml
from epiframe.model import Model
from epiframe.registry import find_model
from epiframe.schema import Settings
from epiframe.study.published import read_published
from epiframe.study.scenarios import Scenario, SweepSettings, scenarios
from epiframe.study.steps import STEPS, planned


class StudyTable(Settings):
    format: Literal[1] = 1
    title: str = ""
    model: Any = None
    parameters: dict[str, Any] = Field(default_factory=dict)
    initial: dict[str, Any] = Field(default_factory=dict)
    infected: tuple[str, ...] = ()
    published: dict[str, Any] = Field(default_factory=dict)
    fit: Any = None
    compare: Any = None
    simulate: Any = None
    analyze: Any = None
    control: Any = None
    strategies: Any = None
    sensitivity: Any = None
    sweep: Any = None


class Study:
    """A checked study. `inputs` holds the SHA-256 of each file that went into it."""

    def __init__(self, table: Mapping[str, Any], folder: Path, file: Path | str = "") -> None:
        self.table, self.folder, self.file = table, folder, file
        self.model: Model | None = None
        self.settings: dict[str, Any] = {}
        self.sweep: SweepSettings | None = None
        self.scenarios: list[Scenario] = []
        with located(file=file), logging_reads() as self.inputs, Faults() as faults:
            top = StudyTable.read(table, faults)
            self.title = top.title
            for name, step in STEPS.items():
                if (own := getattr(top, name)) is not None:
                    with faults.at(name):
                        self.settings[name] = step.load(step.settings).read(own, faults, name)
            if top.sweep is not None:
                with faults.at("sweep"):
                    self.sweep = SweepSettings.read(top.sweep, faults, "sweep")
            if not any(name in table for name in STEPS):
                looks_like_model = "compartments" in table
                faults.add(
                    "this is a model, not a study; try `epiframe simulate` or `analyze`"
                    if looks_like_model
                    else f"has no step to run; add a table for one of {', '.join(STEPS)}"
                )
            with faults.at("published"):
                self.published = read_published(
                    top.published, [name for name in (*STEPS, "sweep") if name in table]
                )
            self._read_model(top, faults)
            with faults.at():
                self.plans = planned(self.model, self.settings, folder)
            if self.sweep and self.model:
                with faults.at("sweep"):
                    self.scenarios = scenarios(self.sweep, self.model)

    @classmethod
    def from_file(cls, path: Path, overrides: Mapping[str, Any] | None = None) -> "Study":
        with logging_reads() as own:
            table = read_toml(path)
        with located(file=path):
            study = cls(overridden(table, overrides or {}), path.parent, path)
        study.inputs = own | study.inputs
        return study

    def keep_only(self, *steps: str) -> None:
        self.settings, self.plans = (
            {name: item for name, item in part.items() if name in steps}
            for part in (self.settings, self.plans)
        )
        self.sweep, self.published = (
            None,
            [entry for entry in self.published if key_parts(entry.path)[0] in steps],
        )

    def _read_model(self, top: StudyTable, faults: Faults) -> None:
        if top.model is None:
            if (
                not getattr(self.settings.get("fit"), "petab", None)
                or top.parameters
                or top.initial
                or self.sweep
            ):
                raise InputError(
                    'is required: a name such as "sir", the path of a model file, or a [model] table', "model"
                )
            return
        with located("model"):
            base = find_model(top.model, self.folder)
        if top.infected:
            base = Model.from_table(base.to_dict() | {"infected": top.infected})
        swept = {
            name: value
            for name, value in (self.sweep.first_values() if self.sweep else {}).items()
            if family_of(name) not in base.groups.families
        }
        new = {
            name: value
            for name, value in swept.items()
            if name not in base.symbols and name not in top.parameters
        }
        self.model = base.with_values({**top.parameters, **new}, top.initial, allow_new=True)
        used = self.names_in_use(self.model)
        for name in self.model.parameters:
            if name not in base.parameters and name not in used:
                hint = unknown("parameter", name, [*base.parameters, *base.controls])
                faults.add(
                    f"{hint} (a new name is allowed, but nothing uses this one)",
                    f"{'sweep' if name in new else 'parameters'}.{name}",
                )

    def names_in_use(self, model: Model) -> set[str]:
        words = set()
        for text in (text for settings in self.settings.values() for text in settings.formulas()):
            with suppress(InputError):
                words |= {token.text for token in tokenize(text)}
        exprs = [
            *map(Name, words),
            *model.rates.values(),
            *(part.initial for part in model.compartments.values()),
        ]
        exprs += [bound for control in model.controls.values() for bound in control.bounds or ()]
        return needed([*exprs, *model.definitions.values(), *model.disease_free.values()], model.formulas)


def overridden(table: Mapping[str, Any], overrides: Mapping[str, Any]) -> dict[str, Any]:
    """`table` with each dotted key set. A part of a key that has a dot of its own goes in quotes."""
    result = dict(table)
    for key, value in overrides.items():
        *parents, last = key_parts(key)
        place = result
        for part in parents:
            inner = place.get(part, {})
            if not isinstance(inner, Mapping):
                raise InputError(f"cannot be set, because '{part}' is {inner!r:.40} and not a table", key)
            place[part] = dict(inner)
            place = place[part]
        place[last] = value
    return result
