"""From what the user states to a dynamic problem."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from epiframe.arrays import Array
from epiframe.collocation import Constraint, DynamicProblem
from epiframe.collocation.resimulation import Resimulation
from epiframe.control.at_the_end import reading_the_end
from epiframe.control.choices import Choices
from epiframe.control.conditions import Condition, read_conditions
from epiframe.control.endemic import check_endemic_start
from epiframe.control.overdrafts import can_be_overdrawn
from epiframe.control.settings import ControlSettings
from epiframe.control.sizes import sizes
from epiframe.control.suggestions import Suggestions
from epiframe.control.triggered.resimulation import WatchedResimulation
from epiframe.errors import Faults, InputError
from epiframe.expressions import Expr, Name, Number, names, needed
from epiframe.keywords import keywords
from epiframe.model import Model
from epiframe.model.changing import cut_loose
from epiframe.model.positivity import can_go_negative
from epiframe.registry import find_model
from epiframe.simulation import System
from epiframe.simulation.beginning import at_its_beginning, beginning
from epiframe.simulation.cautions import forcing_warnings
from epiframe.simulation.over_time import MEASURE_FUNCTIONS, OverTime

FREE_END = "@end"
# A free end keeps this share of the longest horizon from the start, since a mesh needs some length.
SHORTEST_HORIZON = 1e-6


@keywords(ControlSettings)
def control_problem(model: Model | str | PathLike[str], **settings: Any) -> "ControlProblem":
    """The problem that `optimal_control` would hand to its backend.

    Args:
        model: A model, its name, or its file.
    """
    return ControlProblem(find_model(model, Path()), ControlSettings.read(settings))


class ControlProblem:
    """A checked optimal-control problem. Controls that are not among `controls` keep their defaults.

    Solvers minimise `dynamic.objective`, which is the user's objective times `sign`. `ranges` has the bounds
    of the constants under `optimize`, and `levels` the values of the controls that have only a few.
    """

    def __init__(
        self,
        model: Model,
        settings: ControlSettings,
        controls: Sequence[str] | None = None,
        folder: Path = Path(),
    ) -> None:
        begun = beginning(model, settings)
        model = at_its_beginning(begun.model, begun.start)
        settings = self.settings = begun.settings
        self.start = begun.start
        self.warnings = begun.warnings
        self.tolerance = settings.tolerance
        self.starts = settings.starts
        self.seed = settings.seed
        self.sign = 1 if settings.maximize is None else -1
        self.objective_text = settings.minimize or settings.maximize or ""
        self.conditions: list[Condition] = []
        with Faults() as faults:
            if not model.controls and settings.lacks("optimize"):
                faults.add(
                    "the model has no controls; declare one, as in controls.u = { bounds = [0, 1] }, "
                    "or name a constant under `optimize`"
                )
            if settings.robust:
                faults.add("needs draws, which only a study or `optimal_control` can give it", "robust")
            choices = self._choices = Choices(model, settings, self.start, faults)
            model = self.model = choices.model
            self.over_time = OverTime(model)
            check_endemic_start(cut_loose(begun.model, choices.ranges), self.start, choices.ranges, faults)
            self.controls = tuple(name for name in choices.controls if controls is None or name in controls)
            self.ends = choices.ends
            self.warnings += forcing_warnings(model, self.start, self.ends[1])
            self.hold = choices.hold
            self.bounds = choices.bounds
            self.ranges = choices.ranges
            self.levels = self._of_own_controls(choices.levels)
            self._read_objective(faults)
            for number, text in enumerate(settings.subject_to, 1):
                with faults.at(f"subject_to, constraint {number}"):
                    for condition in read_conditions(text, model, choices.is_constant, choices.number):
                        self.conditions.append(self._checked(condition))
            self.suggestions = Suggestions(choices, settings, folder, faults)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "resimulation"}

    def _of_own_controls(self, table: Mapping[str, Any]) -> dict[str, Any]:
        return {name: table[name] for name in self.controls if name in table}

    def _read_objective(self, faults: Faults) -> None:
        if (self.settings.minimize is None) == (self.settings.maximize is None):
            faults.add('needs exactly one of minimize and maximize, as in minimize = "integral(I + u^2)"')
            return
        with faults.at("minimize" if self.sign > 0 else "maximize"):
            self.objective = self._read_measure(self.objective_text, self.over_time)

    def _read_measure(self, text: str, over_time: OverTime) -> Expr:
        return over_time.as_measure(self.model.parse(text, MEASURE_FUNCTIONS), self._choices.moving)

    def _checked(self, condition: Condition) -> Condition:
        choices = self._choices
        difference = condition.left - condition.right
        if condition.once:
            self.over_time.as_measure(difference, choices.moving)
        elif all(name in self.model.values and name not in choices.moving for name in names(difference)):
            # Optimised constants alone, as in first_day <= last_day.
            return replace(condition, once=True, at=None) if "cumulative" not in condition.text else condition
        if condition.at is None:
            return condition
        if not self.start <= condition.at <= self.ends[0]:
            raise InputError(f"its time must lie between start and end, {self.start:g} and {self.ends[0]:g}")
        formulas = {name: expr for name, expr in self.model.formulas.items() if name not in choices.controls}
        used = needed([self.over_time.replaced(difference)], formulas)
        for name in used.intersection(choices.controls).difference(choices.decisions, choices.max_change):
            raise InputError(
                f"'{name}' can jump, so its value at one instant binds nothing; give it a `hold` or a "
                "`max_change`, or use cumulative()"
            )
        return condition

    def measuring(
        self, measures: Mapping[str, str], faults: Faults, prefix: str = ""
    ) -> dict[str, "ControlProblem"]:
        """For each measure, a problem with that objective and no constraints, to run policies through."""
        problems = {}
        bare: dict[str, Any] = {"maximize": None, "subject_to": (), "schedules": {}, "guess": {}}
        for name, text in measures.items():
            with faults.at(prefix + name):
                self._read_measure(text, OverTime(self.model))
                problems[name] = ControlProblem(
                    self.model, self.settings.model_copy(update={"minimize": text, **bare})
                )
        return problems

    @cached_property
    def features(self) -> dict[str, str]:
        """What the problem has that a solver must say it can handle, each with the user's name for it."""
        dynamic = self.dynamic
        triggered = next((jump.name for jump in dynamic.system.conditional), "")
        present = {
            "optimize": (self.ranges, "`optimize`"),
            "levels": (self.levels, "`levels`"),
            "max_change": (dynamic.max_change, "`max_change`"),
            "decisions": (dynamic.decisions, "a `hold` by control or by a list of times"),
            "at": (any(item.at is not None for item in self.conditions), "a condition at a given time"),
            "jumps": (dynamic.system.jumps, "events"),
            "triggers": (triggered, f"the event '{triggered}', which a condition sets off"),
            "time_limit": (self.settings.time_limit, "`time_limit`"),
        }
        return {feature: words for feature, (there, words) in present.items() if there}

    def refuse_lacking(self, solver: str, features: Collection[str]) -> None:
        """Raises `InputError` unless a solver's `features` include the problem's own."""
        lacking = {name: words for name, words in self.features.items() if name not in features}
        if lacking:
            able = '"shooting"' if "triggers" in lacking else '"casadi", "pyomo" or "shooting"'
            raise InputError(f"{solver} cannot handle {', or '.join(lacking.values())}; use {able}")

    @cached_property
    def limits(self) -> dict[str, tuple[float, float]]:
        """The bounds of every control, as numbers."""
        value = self._choices.value
        return {name: (value(lower), value(upper)) for name, (lower, upper) in self.bounds.items()}

    @cached_property
    def defaults(self) -> dict[str, float]:
        """The model's own values of the constants under `optimize`."""
        known = {**self.model.values, **self.model.initial}
        return {name: known[self.model.first_stage(name)] for name in self.ranges}

    def inputs(self, end: float, constants: Mapping[str, float]) -> Array:
        """The inputs of `dynamic` for this end and these constants; any others keep their defaults."""
        chosen = {self.input_of(name): value for name, value in {**self.defaults, **constants}.items()}
        return np.array([(chosen | {FREE_END: end}).get(name, 0.0) for name in self.dynamic.system.inputs])

    def constants(self, inputs: Array) -> dict[str, float]:
        """The optimised constants among the inputs of `dynamic`."""
        return {name: float(inputs[self.dynamic.position(self.input_of(name))]) for name in self.ranges}

    def input_of(self, constant: str) -> str:
        """The name that an optimised constant has among the inputs of `dynamic`."""
        return self._choices.input_of(constant)

    @property
    def _parameter_ranges(self) -> dict[str, tuple[float, float]]:
        return {name: pair for name, pair in self.ranges.items() if name in self.model.adjustable}

    @cached_property
    def _fragile(self) -> list[str]:
        return can_go_negative(self.model, self._of_own_controls(self.limits) | self._parameter_ranges)

    @cached_property
    def all_conditions(self) -> list[Condition]:
        """Those along the way, the user's first; then those that hold once."""
        # An optimised constant may also take a compartment's initial value below zero.
        opened = [
            name
            for name, part in self.model.compartments.items()
            if not part.signed and not self._choices.open.isdisjoint(names(part.initial))
        ]
        times: dict[str, float | None] = dict.fromkeys(opened, self.start)
        # Said twice, a limit would have its shadow price split between the two.
        stated = {item.excess for item in self.conditions if item.at is None and not item.once}
        overdrawn = can_be_overdrawn(self.model, self._parameter_ranges, (self.start, self.ends[1]))
        times |= dict.fromkeys(name for name in (*self._fragile, *overdrawn) if -Name(name) not in stated)
        implied = [
            Condition(f"{name} >= 0", Name(name), ">=", Number(0.0), once=False, implied=True, at=at)
            for name, at in times.items()
        ]
        return sorted([*self.conditions, *implied], key=lambda condition: condition.once)

    @cached_property
    def dynamic(self) -> DynamicProblem:
        """Each integral is a state, and each peak an input that a path constraint keeps above its formula."""
        over_time = self.over_time
        conditions = {f"@excess{k}": item for k, item in enumerate(self.all_conditions)}
        outputs = {name: over_time.replaced(item.excess) for name, item in conditions.items()}
        size = sizes(self._choices, conditions, over_time.peaks)
        path: list[Constraint] = []
        final: list[Constraint] = []
        for name, item in conditions.items():
            constraint = Constraint(
                Name(name), size[name], item.text, item.relation == "==", item.sense, item.at
            )
            (final if item.once else path).append(constraint)

        peaks = {}
        for name, formula in over_time.peaks.items():
            peaks[name] = len(path)
            outputs[f"@below{name}"] = formula - Name(name)
            path.append(Constraint(Name(f"@below{name}"), size[name], name.removeprefix("@")))

        ranges = dict.fromkeys(peaks, (-np.inf, np.inf)) | self._input_ranges()
        outputs = {**over_time.finals, **outputs, "@objective": self.sign * self.objective}
        unsigned = [name for name, part in self.model.compartments.items() if not part.signed]
        system = self._system(dict.fromkeys(peaks, 0.0), outputs)
        if FREE_END not in ranges:
            last = [name for name, item in conditions.items() if item.at == self.ends[1]]
            system = reading_the_end(system, [*over_time.finals, *last], self.start, self.ends[1])
        return DynamicProblem(
            system,
            self.start,
            self.ends[1],
            self._of_own_controls(self.limits) | ranges,
            objective=Name("@objective"),
            path=tuple(path),
            final=tuple(final),
            populations=frozenset(unsigned).difference(self._fragile),
            free_end=FREE_END if FREE_END in ranges else None,
            peaks=peaks,
            hold=self.hold,
            decisions={} if self.hold else self._of_own_controls(self._choices.decisions),
            max_change=self._of_own_controls(self._choices.max_change),
        )

    def _input_ranges(self) -> dict[str, tuple[float, float]]:
        ranges = {self.input_of(name): pair for name, pair in self.ranges.items()}
        earliest, latest = self.ends
        if earliest < latest:
            ranges[FREE_END] = (max(earliest, self.start + SHORTEST_HORIZON * (latest - self.start)), latest)
        return ranges

    def _system(self, peaks: Mapping[str, float], outputs: Mapping[str, Expr]) -> System:
        inputs = {**peaks, **{self.input_of(name): value for name, value in self.defaults.items()}}
        if self.ends[0] < self.ends[1]:
            inputs[FREE_END] = self.ends[1]
        integrals = self.over_time.integrals
        system = System.of(
            self.model, inputs=inputs, controls=self.controls, integrals=integrals, outputs=outputs
        )
        entered = {self.model.first_stage(name): Name(self.input_of(name)) for name in self.ranges}
        chosen = {name: value for name, value in entered.items() if name in self.model.compartments}
        return replace(system, initial={**system.initial, **chosen})

    @cached_property
    def resimulation(self) -> Resimulation:
        kind = WatchedResimulation if self.dynamic.system.conditional else Resimulation
        return kind(self.dynamic)
