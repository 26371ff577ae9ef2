"""The keys of the `control` and `strategies` tables."""

from typing import Any, Literal

from pydantic import Field, field_validator

from epiframe.schema import Bounds, Count, Formula, Real, Seed, Settings, as_formula


class ScheduleTable(Settings):
    """A control's values over time: two lists, or two columns of a file."""

    times: tuple[Real, ...] = ()
    values: tuple[Real, ...] = ()
    file: str | None = None
    sheet: str | None = None
    decimal: Literal[".", ","] | None = None
    column: str | None = None
    between: Literal["steps", "lines"] = "steps"


class ControlSettings(Settings):
    start: Formula = "0"
    end: tuple[Formula, ...] = Field(min_length=1, max_length=2)
    minimize: Formula | None = None
    maximize: Formula | None = None
    subject_to: tuple[Formula, ...] = ()
    bounds: dict[str, Bounds] = Field(default_factory=dict)
    hold: Formula | None = None
    backend: str = "pyomo"
    options: dict[str, Any] = Field(default_factory=dict)
    tolerance: Real = Field(1e-6, ge=1e-10, le=0.1)
    starts: Count = 1
    seed: Seed = 0
    measures: dict[str, Formula] = Field(default_factory=dict)
    schedules: dict[str, dict[str, Any]] = Field(default_factory=dict)

    @field_validator("end", "subject_to", mode="before")
    @classmethod
    def _one_or_a_list(cls, value: Any) -> Any:
        return value if isinstance(value, list | tuple) else [value]

    @field_validator("schedules")
    @classmethod
    def _mark_formulas(cls, schedules: dict[str, dict[str, Any]]) -> dict[str, dict[str, Any]]:
        return {
            name: {
                control: as_formula(value) if isinstance(value, str) else value
                for control, value in schedule.items()
            }
            for name, schedule in schedules.items()
        }


class StrategiesSettings(Settings):
    cost: Formula
    burden: Formula
