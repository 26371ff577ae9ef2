"""The result of a sweep: one comparison table, and overlaid curves."""

import math
import re
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

from epiframe.errors import InputError, unknown
from epiframe.model import Model
from epiframe.results import Block, Captions, Chart, Curve, Panel, Result, Table
from epiframe.results.blocks import MOST_SWEEP_PANELS, listing, part_shown
from epiframe.results.plain import to_plain
from epiframe.study.saved import fitted_model, installed, restored_results

LONGEST_TABLE = 60
MOST_DERIVED_COLUMNS = 4
# Swept values that span this factor go on a log axis.
WIDE_RANGE = 50
MOST_ALIKE = 2
# Not the digits of a name or a label, such as u1 or S[0-4].
_NUMBER = re.compile(r"(?<= )-?\d[\d.,]*(?:e[-+]?\d+)?")


@dataclass(frozen=True)
class ScenarioResult:
    """`steps` maps each step's name to its result, and is empty where there is an `error`.

    `derived` holds the parameters that moved with those that the scenario set.
    """

    name: str
    parameters: Mapping[str, Any]
    steps: Mapping[str, Any]
    error: str = ""
    derived: Mapping[str, float] = field(default_factory=dict)
    warnings: tuple[str, ...] = ()

    @property
    def status(self) -> str:
        return "failed" if self.error else "solved"

    def to_dict(self) -> dict[str, Any]:
        head = {
            "name": self.name,
            "parameters": self.parameters,
            "derived": self.derived,
            "status": self.status,
            "error": self.error or None,
            "warnings": self.warnings,
        }
        return to_plain(head) | {name: result.to_dict() for name, result in self.steps.items()}

    @classmethod
    def from_dict(cls, data: Mapping[str, Any], model: Model) -> "ScenarioResult":
        """`model` is the study's."""
        # A scenario that failed may have done so because its values make no model.
        with suppress(InputError):
            model = model.with_named_values(data["parameters"])
        return cls(
            name=data["name"],
            parameters=data["parameters"],
            steps=restored_results(data, model),
            error=data["error"] or "",
            derived=data.get("derived", {}),
            warnings=tuple(data.get("warnings", ())),
        )

    @cached_property
    def headline(self) -> dict[str, float]:
        numbers: dict[str, float] = {}
        for step, result in self.steps.items():
            for name, value in result._headline().items():
                numbers[f"{name} ({step})" if name in numbers else name] = value
        return numbers


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class SweepResult(Result):
    """The scenarios in order. `sweep[0]` and `sweep["name"]` give one."""

    _scenarios: Sequence[ScenarioResult]
    _model: Model

    @classmethod
    def of(cls, scenarios: Sequence[ScenarioResult], model: Model) -> "SweepResult":
        warnings = [f"the scenario '{item.name}' failed: {item.error}" for item in scenarios if item.error]
        return cls(_scenarios=scenarios, _model=model, warnings=(*warnings, *_gathered_warnings(scenarios)))

    def __getitem__(self, key: int | str) -> ScenarioResult:
        if not isinstance(key, str):
            return self._scenarios[key]
        by_name = {item.name: item for item in self}
        if key not in by_name:
            raise KeyError(unknown("scenario", key, by_name))
        return by_name[key]

    def __iter__(self) -> Iterator[ScenarioResult]:
        return iter(self._scenarios)

    def __len__(self) -> int:
        return len(self._scenarios)

    def to_dict(self) -> Any:
        return [item.to_dict() for item in self]

    def _checks(self) -> list[str]:
        verified = any(result._checks() for item in self for result in item.steps.values())
        return ["Every scenario that has a result passed the same verification."] if verified else []

    def _blocks(self) -> list[Block]:
        return [self._comparison(), *self._by_step(), *self._responses()]

    @cached_property
    def _swept(self) -> list[str]:
        return list(dict.fromkeys(name for item in self for name in item.parameters))

    @cached_property
    def _outcomes(self) -> list[str]:
        return list(dict.fromkeys(name for item in self for name in item.headline))

    @cached_property
    def _has_names(self) -> bool:
        """Whether the scenarios are called anything but their values."""
        return any(
            item.name != ", ".join(f"{key} = {value}" for key, value in item.parameters.items())
            for item in self
        )

    def _comparison(self) -> Table:
        columns: list[tuple[str, list[Any]]] = []
        if self._has_names:
            columns.append(("Scenario", [item.name for item in self]))
        for name in self._swept:
            columns.append((name, [self._setting(item, name) for item in self]))
        derived = [name for name in self._model.parameters if any(name in item.derived for item in self)]
        for name in derived[:MOST_DERIVED_COLUMNS]:
            columns.append((f"{name} (derived)", [self._value_in(item, name) for item in self]))
        for name in self._outcomes:
            if not self._repeats_a_setting(name):
                columns.append((name, [item.headline.get(name, math.nan) for item in self]))
        if any(item.error for item in self):
            columns.append(("Status", [item.error or "solved" for item in self]))
        headers, cells = zip(*columns, strict=True)
        rows = list(zip(*cells, strict=True))
        return Table("comparison", "The scenarios compared", headers, rows, len(rows) > LONGEST_TABLE)

    def _setting(self, item: ScenarioResult, name: str) -> Any:
        """What the scenario sets, or else the value that it leaves."""
        if name in item.parameters:
            return _cell(item.parameters[name])
        return self._value_in(item, name) if name in self._model.values else None

    def _value_in(self, item: ScenarioResult, parameter: str) -> float:
        if item.error or parameter in item.parameters:
            return math.nan
        # After a refit, the study's own estimates are not those of the scenario.
        model = fitted_model(item.steps) or self._model
        return item.derived.get(parameter, model.values[parameter])

    def _repeats_a_setting(self, outcome: str) -> bool:
        """Whether it is a parameter that some scenarios set and others estimate, and so has its column."""
        return outcome in self._swept and all(
            fitted_model(item.steps) and item.headline[outcome] == self._setting(item, outcome)
            for item in self
            if outcome in item.headline
        )

    def _by_step(self) -> list[Block]:
        """What each step shows of its results side by side."""
        blocks: list[Block] = []
        for name in dict.fromkeys(name for item in self for name in item.steps):
            if step := installed(name):
                results = {item.name: item.steps[name] for item in self if name in item.steps}
                blocks += step.compared(results, self._model)
        return blocks

    def _responses(self) -> list[Block]:
        """Each outcome along the parameter, where just one was swept through numbers."""
        if len(self._swept) != 1 or self._has_names or len(self) < 3 or not self._outcomes:
            return []
        (parameter,) = self._swept
        if not all(isinstance(item.parameters[parameter], int | float) for item in self):
            return []
        ordered = sorted(self, key=lambda item: item.parameters[parameter])
        values = [item.parameters[parameter] for item in ordered]
        axis = Captions.of(self._model).axis(parameter)
        is_wide = 0 < WIDE_RANGE * values[0] < values[-1]
        panels = []
        for name in self._outcomes[:MOST_SWEEP_PANELS]:
            curve = Curve(values, [item.headline.get(name, math.nan) for item in ordered], style="marked")
            panels.append(Panel(axis, name, [curve], log_x=is_wide))
        title = f"Outcomes along {parameter}" + part_shown(outcomes=(MOST_SWEEP_PANELS, len(self._outcomes)))
        return [Chart("outcomes", title, panels)]


def _gathered_warnings(scenarios: Sequence[ScenarioResult]) -> Iterator[str]:
    """Each once. Where many differ only in their numbers, the first stands for them all."""
    raised_in: dict[str, list[str]] = defaultdict(list)
    for item in scenarios:
        from_steps = [text for result in item.steps.values() for text in result.warnings]
        for text in dict.fromkeys([*item.warnings, *from_steps]):
            raised_in[text].append(item.name)
    alike: dict[str, list[str]] = defaultdict(list)
    for text in raised_in:
        alike[_NUMBER.sub("", text)].append(text)
    for texts in alike.values():
        listed = texts if len(texts) <= MOST_ALIKE else texts[:1]
        others = [repr(name) for text in texts[len(listed) :] for name in raised_in[text]]
        likewise = f". Likewise, with other numbers, in {listing(others)}" if others else ""
        for text in listed:
            names = raised_in[text]
            where = f"{len(names)} scenarios" if len(names) > 1 else repr(names[0])
            yield f"in {where}: {text}{likewise}"


def _cell(value: Any) -> Any:
    return value if isinstance(value, int | float | None) else str(value)
