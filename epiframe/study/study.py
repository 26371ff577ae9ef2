"""Reads a study and checks all of it, before anything runs."""

from collections.abc import Mapping
from contextlib import suppress
from os import PathLike
from pathlib import Path
from typing import Any, Literal

from pydantic import Field

from epiframe.errors import Faults, InputError, collecting_remarks, located, unknown
from epiframe.expressions import Name, needed
from epiframe.expressions.tokens import family_of, tokenize
from epiframe.files import key_parts, logging_reads, read_toml
from epiframe.model import Model
from epiframe.registry import find_model, registry
from epiframe.schema import Settings
from epiframe.step import NO_MODEL, Context, Step
from epiframe.study.figures import Choice, read_figures
from epiframe.study.overrides import overridden
from epiframe.study.published import read_published
from epiframe.study.scenarios import Scenario, SweepSettings, scenarios
from epiframe.study.sequence import check_steps, in_order
from epiframe.study.vetting import Vetting
from epiframe.trust import is_trusted, working_folder_warnings

STUDY_FILE = "study.toml"


class StudyTable(Settings):
    """The keys of a study that are not steps."""

    title: str = Field("", description="The report's title.")
    model: Any = Field(None, description="A registered name, the path of a model file, or a table.")
    parameters: dict[str, Any] = Field(
        default_factory=dict,
        description="Other values for parameters and for controls' defaults, and new names such as cost "
        "weights. A new name that nothing uses is an error.",
    )
    initial: Any = Field(
        default_factory=dict,
        description='Other initial values; or `"endemic"`, to begin at the stable endemic state, with the '
        "rates as they are at the start.",
    )
    infected: tuple[str, ...] = Field(
        (), description="The infected compartments, where the model names none or others are wanted."
    )
    sweep: Any = Field(None, description="Scenarios in which to run the steps.")
    figures: dict[str, Any] = Field(
        default_factory=dict, description="Figures of your own choosing, by name."
    )
    published: dict[str, Any] = Field(default_factory=dict, description="Values to compare with the results.")
    format: Literal[1] = Field(1, description="The version of the file format.")


class Study:
    """A checked study. `inputs` holds the SHA-256 of each file that went into it."""

    def __init__(
        self, table: Mapping[str, Any], folder: Path, file: Path | str = "", vetting: Vetting | None = None
    ) -> None:
        """Without `vetting`, the table is the user's own word."""
        self.table = table
        self.vetting = vetting
        self.folder = folder
        self.file = file
        self.settings: dict[str, Any] = {}
        self.steps: list[Step] = []
        self._unread: list[Step] = []
        self.sweep: SweepSettings | None = None
        self.scenarios: list[Scenario] = []
        with (
            located(file=file),
            logging_reads() as self.inputs,
            collecting_remarks() as self.remarks,
            Faults() as faults,
        ):
            top = self._read_tables(faults)
            self.title = top.title
            with faults.at("published"):
                tables = [name for name in table if name in step_names() or name == "sweep"]
                self.published = read_published(top.published, tables)
            self.model = self._read_model(top, faults)
            with faults.at():
                self.checked = check_steps(self.steps, self.context, self._unread)
            if self.sweep and self.model:
                with faults.at("sweep"):
                    self.scenarios = scenarios(self.sweep, self.model, self._repeated_settings())
            self.figures = self._read_figures(top, faults)

    @classmethod
    def read(
        cls, study: Any, overrides: Mapping[str, Any] | None = None, results: Path | None = None
    ) -> "Study":
        """From a file, a folder that holds one, or the same as a dict. `results` is where those will go."""
        if isinstance(study, Mapping):
            return cls(_with_overrides(study, overrides), Path())
        if not isinstance(study, str | PathLike):
            raise InputError(f"should be the path of a study file, or a dict, not {study!r:.60}", "study")
        return cls.from_file(study_file(Path(study)), overrides, results)

    @classmethod
    def from_file(
        cls, path: Path, overrides: Mapping[str, Any] | None = None, results: Path | None = None
    ) -> "Study":
        with logging_reads() as own:
            table = read_toml(path)
        with located(file=path):
            table = _with_overrides(table, overrides)
            vetting = None if is_trusted() else Vetting(path.parent, results, own=list(overrides or {}))
            study = cls(table, path.parent, path, vetting)
        study.inputs = own | study.inputs
        return study

    @property
    def context(self) -> Context:
        """What the first step is given."""
        what_ifs = [] if self.refits else [(scenario.name, scenario.changes) for scenario in self.scenarios]
        return Context(self.model, self.folder, self.settings, scenarios=what_ifs)

    @property
    def warnings(self) -> list[str]:
        """How inputs were read, and what the study or the working folder asked for and does not get."""
        spanning = [step.name for step in self.steps if step.spans_sweep and self.refits]
        return [
            *self.remarks,
            *(f"{name}: the scenarios are left out, since each has a fit of its own" for name in spanning),
            *(self.vetting.warnings if self.vetting else ()),
            *working_folder_warnings(),
        ]

    @property
    def plans(self) -> dict[str, Any]:
        return {name: checked.plan for name, checked in self.checked.items()}

    @property
    def refits(self) -> bool:
        """Whether a sweep repeats the steps that prepare the model. It must, where there are no others."""
        return bool(self.sweep and (self.sweep.refit or all(step.prepares for step in self.steps)))

    def keep_only(self, *names: str) -> None:
        self.steps = [step for step in self.steps if step.name in names]
        self.settings = {step.name: self.settings[step.name] for step in self.steps}
        self.published = [entry for entry in self.published if key_parts(entry.path)[0] in names]
        self.sweep = None
        self.figures = {}

    def _read_tables(self, faults: Faults) -> StudyTable:
        """Reads each step's table and the sweep's, and returns the rest."""
        table = {key: value for key, value in self.table.items() if value is not None}
        if self.vetting:
            table = self.vetting.vetted(table)
        valid = [*StudyTable.model_fields, *step_names()]
        for key in table.keys() - valid:
            faults.add(unknown("key", str(key), valid) + registry().notes, str(key))
        top = StudyTable.read({key: table[key] for key in StudyTable.model_fields if key in table}, faults)
        steps = in_order(name for name in table if name in step_names())
        for step in steps:
            with faults.at(step.name):
                self.settings[step.name] = step.settings.read(table[step.name], faults, step.name)
        self.steps = [step for step in steps if step.name in self.settings]
        self._unread = [step for step in steps if step.name not in self.settings]
        if top.sweep is not None:
            with faults.at("sweep"):
                self.sweep = SweepSettings.read(top.sweep, faults, "sweep")
        if not steps and "compartments" in table:
            faults.add("this is a model, not a study; try `epiframe simulate` or `analyze`")
        elif not steps:
            faults.add(f"has no step to run; add a table for one of {', '.join(step_names())}")
        return top

    def _read_model(self, top: StudyTable, faults: Faults) -> Model | None:
        if top.model is None:
            brought = any(step.brings_model(self.settings[step.name]) for step in self.steps)
            if not brought or top.parameters or top.initial or self.sweep:
                raise InputError(NO_MODEL, "model")
            return None
        with located("model"):
            base = find_model(top.model, self.folder)
        if top.infected:
            base = Model.from_table(base.to_dict() | {"infected": top.infected}).calibrated(base.calibration)
        swept = self.sweep.first_values() if self.sweep else {}
        known = {*base.groups.families, *base.symbols, *top.parameters}
        only_swept = {name: value for name, value in swept.items() if family_of(name) not in known}
        model = base.with_values({**top.parameters, **only_swept}, top.initial, allow_new=True)
        used = self.names_in_use(model)
        for name in model.parameters:
            if name not in base.parameters and name not in used:
                hint = unknown("parameter", name, base.adjustable)
                table = "sweep" if name in only_swept else "parameters"
                faults.add(f"{hint} (a new name is allowed, but nothing uses this one)", f"{table}.{name}")
        return model

    def _read_figures(self, top: StudyTable, faults: Faults) -> dict[str, Choice]:
        offered = {}
        for step in self.steps:
            if self.model and (series := step._drawable(self.settings[step.name], self.model)):
                offered[step.name] = series
        return read_figures(top.figures, offered, [scenario.name for scenario in self.scenarios], faults)

    def _repeated_settings(self) -> dict[str, Any]:
        """Those of the steps that each scenario runs."""
        repeated = [
            step for step in self.steps if not step.spans_sweep and (self.refits or not step.prepares)
        ]
        return {step.name: self.settings[step.name] for step in repeated}

    def names_in_use(self, model: Model) -> set[str]:
        """Every name that the model's equations or a step's formulas depend on."""
        words = set()
        for settings in self.settings.values():
            for text in settings.formulas():
                with suppress(InputError):
                    words |= {token.text for token in tokenize(text)}
        # A formula may name a whole family, as in sum(cost).
        families = model.groups.families
        words |= {member for word in words if word in families for member in model.groups.members(word)}
        exprs = [*map(Name, words), *model.rates.values(), *model.definitions.values()]
        exprs += model.forcing.formulas
        exprs += [part.initial for part in model.compartments.values()]
        exprs += [bound for control in model.controls.values() for bound in control.bounds or ()]
        return needed([*exprs, *model.disease_free.values()], model.formulas)


def step_names() -> list[str]:
    return list(registry().entries("step"))


def is_study(table: Mapping[str, Any]) -> bool:
    """Whether a file holds a study rather than a model."""
    return "model" in table or any(name in table for name in step_names())


def study_file(path: Path) -> Path:
    """`path` itself; or for a folder its `study.toml`, or else the one study in it."""
    if not path.is_dir():
        return path
    if (path / STUDY_FILE).exists():
        return path / STUDY_FILE
    studies = [file for file in sorted(path.glob("*.toml")) if is_study(read_toml(file))]
    if len(studies) == 1:
        return studies[0]
    if not studies:
        raise InputError("is a folder with no study in it; give the path of a study file", file=path)
    names = ", ".join(file.name for file in studies)
    raise InputError(f"holds several studies ({names}); give the path of one", file=path)


def _with_overrides(table: Mapping[str, Any], overrides: Any) -> dict[str, Any]:
    """A key that is not one of a study's, such as a bare `beta`, is a parameter."""
    if overrides is None:
        return dict(table)
    if not isinstance(overrides, Mapping) or not all(isinstance(key, str) for key in overrides):
        raise InputError('should be a dict such as {"control.backend": "casadi"}', "overrides")
    own_keys = {*StudyTable.model_fields, *step_names()}
    placed = {}
    for key, value in overrides.items():
        first, *rest = key_parts(key)
        is_bare = not rest and first not in own_keys and not isinstance(value, Mapping)
        placed[f"parameters.{key}" if is_bare else key] = value
    return overridden(table, placed)
