"""The scenarios of a `sweep`."""

import math
from dataclasses import dataclass
from itertools import product
from typing import Any

from pydantic import Field, StrictBool

from epiframe.errors import Faults, InputError
from epiframe.expressions.tokens import family_of
from epiframe.model import Model
from epiframe.schema import Settings

MOST_SCENARIOS = 10_000


class SweepSettings(Settings):
    grid: dict[str, list[Any]] = Field(default_factory=dict)
    scenarios: dict[str, dict[str, Any]] = Field(default_factory=dict)
    refit: StrictBool = False

    def first_values(self) -> dict[str, Any]:
        """Each swept name with the first value that it is given."""
        named = {
            name: value for changes in reversed(self.scenarios.values()) for name, value in changes.items()
        }
        return named | {name: values[0] for name, values in self.grid.items() if values}


@dataclass(frozen=True)
class Scenario:
    name: str
    changes: dict[str, Any]

    def applied(self, model: Model) -> Model:
        """A compartment's name sets its initial value."""
        stocks = {family_of(name) for name in model.compartments}
        initial = {name: value for name, value in self.changes.items() if family_of(name) in stocks}
        return model.with_values(
            {name: value for name, value in self.changes.items() if name not in initial}, initial
        )


def scenarios(settings: SweepSettings, model: Model) -> list[Scenario]:
    """Every named scenario at every point of the grid; the grid's last parameter varies fastest."""
    if not settings.scenarios and not (settings.grid and all(settings.grid.values())):
        raise InputError(
            "needs values, as in grid = { beta = [0.3, 0.5] } or scenarios = { mild = { beta = 0.3 } }"
        )
    if math.prod(map(len, settings.grid.values())) * max(len(settings.scenarios), 1) > MOST_SCENARIOS:
        raise InputError(
            f"has more than the limit of {MOST_SCENARIOS:,} scenarios; "
            "use the sensitivity step, or simulate_many"
        )
    found = []
    for name, changes in (settings.scenarios or {"": {}}).items():
        for values in product(*settings.grid.values()):
            point = dict(zip(settings.grid, values, strict=True))
            found.append(
                Scenario(
                    ", ".join(filter(None, [name, *(f"{key} = {value}" for key, value in point.items())])),
                    changes | point,
                )
            )
    with Faults() as faults:
        for scenario in found:
            with faults.at(f"'{scenario.name}'"):
                scenario.applied(model)
    return found
