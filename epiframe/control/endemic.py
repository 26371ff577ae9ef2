"""An endemic start is worked out once, so no constant under `optimize` may move it."""

from collections.abc import Mapping

import numpy as np

from epiframe.arrays import Array
from epiframe.errors import Faults, NoSolutionError
from epiframe.model import Model
from epiframe.simulation import System
from epiframe.simulation.integrator import Integrator

TRIALS = 8
# Shares of a range. Its very ends are left out: a start day in [0, 50] leaves the rates at t = 0 alone,
# except at that one point.
SHARES = (1e-6, 0.3, 0.7, 1 - 1e-6)
# Two searches for one state agree to this share of each compartment, or of the largest if it is empty.
SAME = 1e-9
EMPTY = 1e-15


def check_endemic_start(
    model: Model, start: float, ranges: Mapping[str, tuple[float, float]], faults: Faults
) -> None:
    """Values are tried, since a rate such as if(t >= day, level, 0) reads constants that do not move it.

    A control is at its default before the start, even if `optimize` keeps it constant.
    """
    if not model.endemic:
        return
    for name in ranges:
        if model.first_stage(name) in model.compartments:
            faults.add(
                "an endemic start sets this compartment itself; give initial values", f"optimize.{name}"
            )
    parameters = {name: pair for name, pair in ranges.items() if name in model.parameters}
    if parameters and (moving := _moving(model, start, parameters)):
        faults.add(
            f"the endemic start depends on '{moving}', and would not follow it. If it is a measure that "
            "begins at the start, make it a control, whose default holds until then; otherwise give initial "
            "values",
            f"optimize.{moving}",
        )


def _moving(model: Model, start: float, ranges: Mapping[str, tuple[float, float]]) -> str | None:
    """A parameter that moves the endemic state, if one is found."""
    defaults = {name: model.values[name] for name in ranges}
    integrator = Integrator(System.of(model, inputs=defaults))
    count = len(model.compartments)
    usual = integrator.initial(start)[0][:count]

    def moves(inputs: Array) -> bool:
        try:
            state = integrator.initial(start, inputs)[0][:count]
        except NoSolutionError:
            return True
        return not np.allclose(state, usual, rtol=SAME, atol=EMPTY * np.abs(usual).max())

    lower, upper = np.array(list(ranges.values())).T
    shares = np.tile(np.resize(SHARES, TRIALS), (len(ranges), 1))
    mixed = np.random.default_rng(0).permuted(shares, axis=1)
    for inputs in lower + (upper - lower) * np.hstack([shares[:, : len(SHARES)], mixed]).T:
        if not moves(inputs):
            continue
        # The one to blame is the last that has to go back to its default.
        for k, (name, default) in enumerate(defaults.items()):
            inputs[k] = default
            if not moves(inputs):
                return name
    return None
