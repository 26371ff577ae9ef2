"""The checks of R0 against the whole model, each of which gives a warning in the user's terms."""

import math
from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from epiframe.analysis.matrices import reaches, spectral_radius
from epiframe.analysis.settling import Fate
from epiframe.expressions import needed
from epiframe.model import Model
from epiframe.model.movements import populations
from epiframe.results import number

if TYPE_CHECKING:
    from epiframe.analysis.reproduction import Reproduction

# Within this distance of 1, a reproduction number says neither that an outbreak grows nor that it fades.
NEAR_ONE = 0.01
AT_THRESHOLD = 1e-6
# As shares of what they are compared with, these are zero but for rounding.
NEGLIGIBLE = 1e-9
EMPTY = 1e-12


def without_endemic_state(model: Model) -> str:
    """To follow a count of failed runs. Those below the threshold are no random share of them."""
    if not model.endemic:
        return ""
    return '. With initial = "endemic", a run fails wherever R0 is below 1, since there is no such state'


def about(reproduction: "Reproduction") -> Iterator[str]:
    """The warnings about an R0 that is defined."""
    yield from _unsettled_population(reproduction)
    yield from _other_story_at_the_start(reproduction)
    if contradicts_growth(reproduction):
        growth = growth_rate(reproduction)
        yield (
            f"R0 = {number(reproduction.value, 4)} is no threshold for this model: a small outbreak "
            f"{'grows' if growth > 0 else 'fades'} at the rate {number(abs(growth), 4)}. "
            "Check `infected` and what counts as a new infection"
        )
    yield from _coincident_totals(reproduction)


def growth_rate(reproduction: "Reproduction") -> float:
    """The rate at which a small outbreak grows, from the whole model's Jacobian and not from F and V."""
    free = reproduction.disease_free
    if not np.isfinite(free.jacobian).all():
        return math.nan
    state = np.abs(free.state)
    slopes = np.abs(free.jacobian)
    # What a settling has left in an emptied compartment links it to nothing.
    links = slopes > EMPTY * slopes.max(axis=0)
    feeding = reaches(links)[reproduction.infected].any(axis=0)
    rows = np.flatnonzero(feeding & (state <= EMPTY * state.max()))
    return float(np.linalg.eigvals(free.jacobian[np.ix_(rows, rows)]).real.max())


def contradicts_growth(reproduction: "Reproduction") -> bool:
    growth = growth_rate(reproduction)
    if math.isnan(growth) or abs(reproduction.value - 1) < AT_THRESHOLD:
        return False
    return (growth > 0) != (reproduction.value > 1)


def _unsettled_population(reproduction: "Reproduction") -> Iterator[str]:
    fate = reproduction.disease_free.fate
    if fate is not Fate.SETTLES:
        yield (
            f"without infection the population {'grows without end' if fate is Fate.GROWS else 'dies out'}, "
            "so it has no disease-free equilibrium in counts. R0 is taken at the shares that it tends to, "
            "and tells whether the number of infected grows, not their share"
        )


def _other_story_at_the_start(reproduction: "Reproduction") -> Iterator[str]:
    r0 = reproduction.value
    if r0 < NEGLIGIBLE * reproduction.at_start:
        yield (
            "R0 is 0 only because, without infection, the susceptibles all leave in the end. "
            f"At the start the reproduction number is {number(reproduction.at_start)}; "
            "pin `disease_free` to analyse that state"
        )
        return
    initial = reproduction.initial
    if r0 < 1 and initial > 1 + NEAR_ONE:
        yield (
            f"R0 = {number(r0, 4)} holds only once the uninfected have settled. At the initial state the "
            f"reproduction number is {number(initial, 4)}, so an outbreak grows at first"
        )
    elif r0 > 1 and initial < 1 - NEAR_ONE:
        yield (
            f"R0 = {number(r0, 4)} is that of the disease-free state. At the initial state the "
            f"reproduction number is {number(initial, 4)}, so the infection does not spread at first"
        )


def _coincident_totals(reproduction: "Reproduction") -> Iterator[str]:
    """With N = 1000 beside S = 990 and I = 10, a change of N changes beta/N and leaves the population."""
    model = reproduction.model
    field = reproduction.field
    in_initial_values = needed((part.initial for part in model.compartments.values()), model.formulas)
    in_rates = needed(model.rates.values(), model.formulas)
    for members in populations(model):
        size = sum(model.initial[name] for name in members)
        for name in field.inputs:
            if name not in model.parameters or name not in in_rates:
                continue
            # Any rate may happen to be 1, which is also the sum of shares.
            equal = math.isclose(model.values[name], size) and (size != 1 or name.upper().startswith("N"))
            tied = not in_initial_values.isdisjoint({name, *needed([model.formulas[name]], model.formulas)})
            if equal and not tied and size > 0 and _remembers_size(reproduction, members):
                yield (
                    f"{name} = {number(size)} merely equals the sum of the initial values, so a change of "
                    f"{name} leaves the population as it is, and its index misleads. To tie them, write "
                    f"{_tied_initial_value(reproduction, members, name)}"
                )


def _remembers_size(reproduction: "Reproduction", members: list[str]) -> bool:
    """Whether R0 depends on the initial size of a population, as it may in a closed one."""
    values = reproduction.field.values[None]
    larger = reproduction.disease_free.start.copy()
    larger[reproduction.field.rows(members)] *= 2
    states, _ = reproduction.disease_free.states(values, larger[None])
    radius = spectral_radius(*reproduction.matrices(states, values)[1:])[0]
    return bool(abs(radius - reproduction.value) > AT_THRESHOLD * reproduction.value)


def _tied_initial_value(reproduction: "Reproduction", members: list[str], total: str) -> str:
    initial = reproduction.model.initial
    largest = max(members, key=initial.__getitem__)
    others = sum(initial[name] for name in members if name != largest)
    return f'{largest} = "{total} - {others:.12g}"' if others else f'{largest} = "{total}"'
