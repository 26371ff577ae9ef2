"""The five conditions of van den Driessche and Watmough, under which R0 = 1 is the threshold of invasion."""

from dataclasses import dataclass

import numpy as np

from epiframe.analysis.field import Batched
from epiframe.analysis.reproduction import Reproduction

TRIALS = 50


@dataclass(frozen=True)
class Condition:
    name: str
    statement: str
    holds: bool


def check_conditions(reproduction: Reproduction) -> list[Condition]:
    """The signs are tried at random states around the disease-free one, and in F and V themselves."""
    field, infected, state = reproduction.field, reproduction.infected, reproduction.state
    new, transitions = reproduction.next_generation
    healthy, random = np.setdiff1d(range(len(state)), infected), np.random.default_rng(0)
    size = np.abs(state).max() or 1.0
    states = (state + 1e-3 * size) * random.uniform(0.5, 1, (TRIALS, len(state)))
    terms = Batched(field.x, field.p, [reproduction.new, field.rates[infected] - reproduction.new])
    cleared, emptied = states.copy(), np.repeat(states[:1], len(infected), axis=0)
    cleared[:, infected], emptied[range(len(infected)), infected] = 0, 0
    (gains, _), at_zero, (_, losses) = (terms(points, field.values) for points in (states, cleared, emptied))
    slack = 1e-12 * np.abs(transitions).max()
    resting = field.linearised(state[None], field.values)[1][0][np.ix_(healthy, healthy)]
    off_diagonal = transitions - np.diag(np.diag(transitions))
    in_place = all(
        flow.target in reproduction.model.infected
        for flow in reproduction.model.flows.values()
        if flow.infection
    )
    stable = np.linalg.eigvals(resting).real.max(initial=0) <= 1e3 * slack
    return [
        Condition(
            "A1",
            "New infections are never negative",
            bool(np.nanmin(gains) >= -slack * size and new.min() >= -slack),
        ),
        Condition(
            "A2",
            "Nobody leaves an empty infected compartment",
            bool(np.diag(losses).min() >= -slack * size and off_diagonal.max() <= slack),
        ),
        Condition("A3", "New infections enter only infected compartments", in_place),
        Condition(
            "A4", "Without infection, none arises", bool(np.abs(np.nan_to_num(at_zero)).max() <= slack * size)
        ),
        Condition(
            "A5",
            "Without new infections, the disease-free state is stable, or one of a resting family",
            bool(stable),
        ),
    ]
