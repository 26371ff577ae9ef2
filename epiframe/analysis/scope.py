"""What R0 is about: which compartments carry the infection, and which only count.

Authors leave a relapsing class or a reservoir off `infected`, and add counters of deaths or cases, which
never rest while the epidemic lasts. Both are put right here, once, for every step.
"""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from epiframe.analysis.disease_free import DiseaseFree
from epiframe.analysis.equilibria import Landscape
from epiframe.analysis.field import Field
from epiframe.analysis.matrices import reaches
from epiframe.analysis.settling import Fate
from epiframe.analysis.split import Split
from epiframe.errors import InputError
from epiframe.expressions import TIME, Number, needed
from epiframe.expressions.tokens import family_of
from epiframe.model import Model
from epiframe.model.movements import counters, movements, populations
from epiframe.model.reduction import with_infected, without
from epiframe.results import number
from epiframe.results.blocks import listing

# A compartment below this share of the largest is empty at the disease-free state.
EMPTY = 1e-12
# A rate that is zero at one moment may not be at these later ones, which share no period.
LATER = (0.0, 0.37, 1.71, 41.3, 199.1)
# Stands in for a parameter that is zero now, but is to be varied.
SMALL_VALUE = 1e-3


@dataclass(frozen=True)
class Scope:
    """`split.model` is the model to analyse: frozen, without `counters`, and with all the infected listed.

    `left_out` warns of the series and the events that freezing it loses.
    """

    split: Split
    counters: tuple[str, ...]
    warnings: tuple[str, ...]
    left_out: tuple[str, ...]

    @classmethod
    def of(cls, model: Model, time: float = 0.0, varied: Collection[str] = ()) -> "Scope":
        """The rates are those of `time`, and the scope holds for any values of the parameters `varied`."""
        left_out = tuple(_left_out(model, time))
        varied = [*varied, *model.series, *model.forcing.switched]
        model = model.frozen(time)
        warnings = []
        split = Split(model)
        if bystanders := _bystanders(model):
            split = Split(with_infected(model, set(model.infected) - set(bystanders)))
            warnings.append(
                f"{listing(bystanders)} is listed under `infected`, but infects nobody and is never left, "
                "so it is treated as a counter"
            )
        if carriers := _carriers(split, time, varied):
            split = Split(with_infected(split.model, {*split.infected, *carriers}))
            written = list(model.summed_stages(dict.fromkeys(carriers, 0)))
            them = "it" if len(written) == 1 else "them"
            warnings.append(
                f"the infection also passes through {listing(written)}, so R0 counts {them} as infected. "
                f"Add {them} to the `infected` list"
            )
        split = _without_counters(split, time)
        if split.born_into and _grows_without_contacts(split, time):
            warnings.append(
                f"{listing(split.born_into)} would grow without any contact, so what the infected add there "
                "(births, or shedding) is counted as new infection"
            )
            split = Split(split.model, births_infect=True)
        if split.born_into:
            warnings.append(
                f"what the infected add to {listing(split.born_into)} without leaving their own compartment "
                "(births, or shedding) is counted as a transition; mark it with infection = true, or under "
                "`new_infections`, to count it as infection"
            )
        dropped = tuple(name for name in model.compartments if name not in split.model.compartments)
        return cls(split, dropped, tuple(warnings), left_out)

    def reduced(self, frozen: Model) -> Model:
        """The same scope, for a model with other values."""
        return with_infected(without(frozen, self.counters), self.split.infected)


def rates_depend_on_time(model: Model) -> bool:
    """Whether they do between the events, through a formula or a series."""
    return TIME in needed(model.rates.values(), model.formulas)


def _left_out(model: Model, time: float) -> Iterator[str]:
    if series := list(dict.fromkeys(map(family_of, model.series))):
        yield f"R0 takes the series {listing(series)} as at t = {number(time)}, and leaves out any change"
    for name, event in {family_of(name): event for name, event in model.events.items()}.items():
        repeats = event.every and event.until is None
        advice = ". Only the R0 of [analyze], with a `period`, can count it" if repeats else ""
        switched = list(dict.fromkeys(family_of(own) for own in event.changes if own in model.parameters))
        consequence = f", and takes {listing(switched)} as before any event" if switched else ""
        yield f"R0 leaves out the event {name}{consequence}{advice}"


def _bystanders(model: Model) -> list[str]:
    """Counters that are listed as infected, which would make V singular."""
    listed = [name for name in counters(model) if name in model.infected and name not in model.new_infections]
    return listed if len(listed) < len(model.infected) else []


def _carriers(split: Split, time: float, varied: Collection[str]) -> list[str]:
    """The unlisted compartments that lie on a way from the infected back to them.

    They must be empty without infection. The ways are read from the Jacobian of the whole model at the
    disease-free state.
    """
    model = split.model
    if not split.healthy:
        return []
    dormant = [name for name in varied if name in model.values and not model.values[name]]
    field = Field(model, [TIME, *dormant], time)
    # Beside a counter that fills for ever, everything would seem empty.
    disease_free = DiseaseFree(split, field, held=counters(model))
    start = disease_free.start.copy()
    start[field.rows(_reservoirs(split))] = 0.0
    (state,), _ = disease_free.states(field.values[None], start[None])
    if not np.isfinite(state).all():
        return []
    empty = np.abs(state) <= EMPTY * np.abs(state).max()
    values = np.full((len(LATER), len(field.values)), SMALL_VALUE)
    values[:, 0] = time + np.array(LATER)
    jacobians = field.linearised(np.tile(np.where(empty, 0.0, state), (len(LATER), 1)), values)[1]
    reach = reaches((np.nan_to_num(jacobians) != 0).any(axis=0) & np.outer(empty, empty))
    infected = field.rows(split.infected)
    on_a_way = reach[infected].any(axis=0) & reach[:, infected].any(axis=1)
    found = [
        name for name, row in zip(split.healthy, field.rows(split.healthy), strict=True) if on_a_way[row]
    ]
    # Under an inflow of cases the susceptibles end up empty too; but without them nobody could be infected.
    contacts = [
        inflow
        for inflows in split.inflows.values()
        for inflow in inflows
        if inflow.new and split.is_infectious(inflow.rate)
    ]
    if contacts and all(inflow.source in found for inflow in contacts):
        return []
    return [name for name in found if name not in model.disease_free]


def _reservoirs(split: Split) -> list[str]:
    """Where the infected shed. The pathogen may live on there, but it is absent before the first case."""
    model = split.model
    alone = {members[0] for members in populations(model) if len(members) == 1}
    return [
        move.target
        for move in movements(model, joined=True)
        if move.target in alone
        and move.target in split.healthy
        and move.source is None
        and split.vanishes(move.rate)
    ]


def _without_counters(split: Split, time: float) -> Split:
    """Counters are left out, unless a closed population ends up in them, as in the R of an SIR."""
    model = split.model
    idle = [name for name in counters(model) if name not in model.infected]
    if not idle:
        return split
    rest = _without(split, idle)
    if rest and _stands_alone(rest, time):
        return rest
    # A counter that nobody moves into repeats a term, and is no part of the population.
    filled = {move.target for move in movements(model, joined=True) if move.source}
    tallies = [name for name in idle if name not in filled and model.rates[name] != Number(0.0)]
    return (tallies and _without(split, tallies)) or split


def _stands_alone(split: Split, time: float) -> bool:
    """Whether the model has a disease-free state of its own, and not one of a family."""
    if not split.healthy:
        return False
    field = Field(split.model, (), time)
    disease_free = DiseaseFree(split, field)
    if disease_free.fate is not Fate.SETTLES:
        return disease_free.fate is Fate.GROWS
    state = disease_free.state
    if not state.any() or not np.isfinite(disease_free.jacobian).all():
        return False
    return not Landscape(field, state[None], field.values[None]).in_family(state, field.values)


def _without(split: Split, idle: Sequence[str]) -> Split | None:
    try:
        return Split(without(split.model, idle))
    except InputError:
        return None


def _grows_without_contacts(split: Split, time: float) -> bool:
    """Whether V has a negative eigenvalue, so that births cannot be transitions."""
    field = Field(split.model, (), time)
    state = DiseaseFree(split, field).state
    transitions = split.matrices(field).at(state, field.values)[2]
    return bool(np.isfinite(transitions).all() and np.linalg.eigvals(transitions).real.min() <= 0)
