"""Events that take more from a compartment than it holds. No simulation gets past one."""

from collections.abc import Mapping

import numpy as np

from epiframe.expressions import TIME, dependents, evaluate, names
from epiframe.model import Model
from epiframe.model.reachable import Region

TRIALS = 200
# Compartments are tried over this many decades, since a nearly empty one is the first to be overdrawn.
DECADES = 9
# A value this far below zero, as a share of the one before the event, is zero but for rounding.
ROUNDING = 1e-12


def can_be_overdrawn(
    model: Model, ranges: Mapping[str, tuple[float, float]], span: tuple[float, float]
) -> list[str]:
    """The compartments that an event can take below zero by an amount that the constants in `ranges` set."""
    chosen = dependents(ranges, model.formulas)
    changes = [
        (name, value)
        for jump in model.forcing.jumps
        for name, value in jump.changes.items()
        if name in model.compartments
        and not model.compartments[name].signed
        and not chosen.isdisjoint(names(value))
    ]
    if not changes:
        return []
    random = np.random.default_rng(0)
    region = Region(model)
    states = region.sample(TRIALS, random)
    states *= 10 ** random.uniform(-DECADES, 0, states.shape)
    constants = {name: random.choice(limits, TRIALS) for name, limits in ranges.items()}
    scope = region.scope(states, {TIME: np.linspace(*span, TRIALS), **constants})
    overdrawn = [name for name, value in changes if np.any(evaluate(value, scope) < -ROUNDING * scope[name])]
    return list(dict.fromkeys(overdrawn))
