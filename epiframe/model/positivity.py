"""Which compartments their own rates can push below zero."""

from collections.abc import Mapping

import numpy as np

from epiframe.expressions import NUMPY, TIME, evaluate, lower_all
from epiframe.model.model import Model

TRIALS = 24


def can_go_negative(model: Model, control_ranges: Mapping[str, tuple[float, float]]) -> list[str]:
    """The compartments that still lose members when empty, in trials with the others filled at random.

    The trials keep to the initial total, so that a term such as `N - I` stays meaningful.
    """
    compartments, random = list(model.compartments), np.random.default_rng(0)
    count, population = len(compartments), sum(map(abs, model.initial.values())) or 1.0
    # [compartment, which one is empty, trial]
    states = random.uniform(size=(count, 1, TRIALS)) ** 3 * (1 - np.eye(count))[..., None]
    states *= population / np.maximum(states.sum(axis=0), 1e-300)
    known = dict(zip(compartments, states, strict=True)) | {TIME: np.geomspace(1e-2, 1e3, TRIALS)}
    for name, (lower, upper) in control_ranges.items():
        known[name] = random.choice(np.clip([lower, upper], -1e6, 1e6), TRIALS)
    values = lower_all(model.formulas, NUMPY, known)
    draining = []
    for row, (name, rate) in enumerate(model.rates.items()):
        rates = np.broadcast_to(evaluate(rate, values), (count, TRIALS))
        noise = 1e-12 * np.abs(rates[np.isfinite(rates)]).max(initial=0.0)
        if not model.compartments[name].signed and (rates[row] < -noise).any():
            draining.append(name)
    return draining
