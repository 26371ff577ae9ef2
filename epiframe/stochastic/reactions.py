"""The jumps of a model: who moves where, one at a time, and at what rate."""

from collections.abc import Collection, Iterator, Mapping
from dataclasses import replace

import numpy as np

from epiframe.arrays import Array
from epiframe.errors import Faults, InputError
from epiframe.expressions import TIME, Expr, Name, call, evaluate, needed, to_text
from epiframe.expressions.tokens import family_of
from epiframe.model import Model
from epiframe.model.movements import Movement, counters, movements
from epiframe.model.reachable import Region
from epiframe.results.blocks import listing
from epiframe.stochastic.counting import Counting, Reaction
from epiframe.stochastic.infection import Infection

TRIALS = 32
# A rate this small, as a share of its largest value, is zero but for rounding.
ROUNDING = 1e-12
# An initial value below this is a share of the population, if it is not whole.
ONE_PERSON = 0.5
# Above this, to round an initial value changes it by less than a percent.
FEW = 50
# A whole number that has been through arithmetic is off by no more than this.
WHOLE = 1e-6
# Near 2^53, floating point loses one person more or less.
MOST_PEOPLE = 1e15


class Reactions:
    """A counter, such as cumulative cases, goes up in the very jumps that it counts.

    `times` span the horizon. `infected` are the compartments in which the infection lives on.
    """

    def __init__(self, model: Model, times: Array) -> None:
        self.model = model
        moves = [move for move in movements(model) if move.source or move.target]
        trials = _Trials(model, times)
        _check_movements(moves, trials)
        self._nobody = trials.scope(emptied=model.compartments)
        self._infection = Infection.of(model, float(times[0]))
        self.infected = self._infection.infected
        self.warnings = list(self._infection.warnings(moves))
        if self._is_imported(moves, trials):
            self.warnings.append(
                "cases also arise while nobody is infected, so an infection that has died out can come back"
            )
        if importing := list(dict.fromkeys(map(family_of, self._importing_events(trials)))):
            self.warnings.append(
                f"the event {listing(importing)} brings cases even while nobody is infected, so a run that "
                "counts as extinct before it may not stay so. The final size leaves those cases out"
            )
        idle = set(counters(model)).difference(self.infected)
        tallies = [move for move in moves if move.source is None and move.target in idle]
        self.all = [self._reaction(move) for move in moves if move not in tallies]
        counting = Counting(model, self.all)
        for tally in tallies:
            self._attach(tally, counting)

    def guarded_rate(self, reaction: Reaction) -> Expr:
        """Nobody leaves an empty compartment, though beta*S*I/N is 0/0 once a population is gone."""
        if reaction.source is None or np.isfinite(evaluate(reaction.rate, self._nobody)).all():
            return reaction.rate
        return call("if", call(">", Name(reaction.source), 0), reaction.rate, 0)

    def _is_imported(self, moves: list[Movement], trials: "_Trials") -> bool:
        scope = trials.scope(emptied=self.infected)
        return any(np.any(evaluate(move.rate, scope) > 0) for move in moves if move.target in self.infected)

    def _importing_events(self, trials: "_Trials") -> Iterator[str]:
        scope = trials.scope(emptied=self.infected)
        for jump in self.model.forcing.jumps:
            event = self.model.events[jump.name]
            # The trigger of a single event is constant over the horizon if it is due outside it.
            may_happen = event.every or event.when or np.ptp(evaluate(jump.trigger, scope))
            cases = [evaluate(expr, scope) for name, expr in jump.changes.items() if name in self.infected]
            if may_happen and any(np.any(own > 0) for own in cases):
                yield jump.name

    def _reaction(self, move: Movement) -> Reaction:
        ends = ((move.source, -1), (move.target, 1))
        return Reaction(
            rate=self.model.forcing.live(move.rate),
            source=move.source,
            changes={name: change for name, change in ends if name},
            flow=move.flow,
            is_infection=self._infection.is_new(move),
        )

    def _attach(self, tally: Movement, counting: Counting) -> None:
        own = self._reaction(tally)
        counter = str(tally.target)
        counted = counting.counted_by(own.rate)
        for place in counted:
            changes = self.all[place].changes
            self.all[place] = replace(
                self.all[place], changes={**changes, counter: changes.get(counter, 0) + 1}
            )
        if counted:
            return
        self.all.append(own)
        if not needed([own.rate], self.model.formulas).isdisjoint(self.model.compartments):
            self.warnings.append(
                f"{tally.target} goes up at the rate {to_text(tally.rate)} in jumps of its own. If it should "
                "count a share of some flow, split that flow in two and count one part"
            )


class _Trials:
    """Some states that the model can reach, at times all over the horizon."""

    def __init__(self, model: Model, times: Array) -> None:
        self._compartments = list(model.compartments)
        self._region = Region(model)
        self._states = np.floor(self._region.sample(TRIALS, np.random.default_rng(0)))
        self._times = np.resize(times, TRIALS)

    def scope(self, emptied: Collection[str] = ()) -> Mapping[str, Array]:
        states = self._states.copy()
        states[[name in emptied for name in self._compartments]] = 0
        return self._region.scope(states, {TIME: self._times})


def _check_movements(moves: list[Movement], trials: _Trials) -> None:
    """Each rate is tried as it is, and with its source empty."""
    scope = trials.scope()
    emptied = {source: trials.scope([source]) for source in {move.source for move in moves} if source}
    with Faults() as faults:
        for move in moves:
            rates = np.nan_to_num(evaluate(move.rate, scope))
            noise = ROUNDING * np.abs(rates).max()
            place = f"flows.{move.flow}" if move.flow else f"equations.{move.source or move.target}"
            opening = f"the model does not split into jumps: in {place}, the rate {to_text(move.rate)}"
            if (rates < -noise).any():
                faults.add(f"{opening} can be negative. Write its gains and its losses as flows of their own")
            elif move.source and (evaluate(move.rate, emptied[move.source]) > noise).any():
                faults.add(
                    f"{opening} takes people from {move.source} even when there are none. Make it a multiple "
                    f"of {move.source}; a total such as N belongs under definitions"
                )


def count_warnings(model: Model, initial: Mapping[str, float], is_computed: bool) -> list[str]:
    """Refuses what are not counts. A state that `is_computed`, as an endemic one is, may be any size."""
    if signed := [name for name, part in model.compartments.items() if part.signed]:
        raise InputError(f"{signed[0]} is `signed`, but a jump process has only counts; make it a definition")
    if crowded := [name for name, value in initial.items() if value > MOST_PEOPLE]:
        raise InputError(
            f"cannot count more than {MOST_PEOPLE:g} in {crowded[0]}; make the population smaller"
        )
    broken = {name: value for name, value in initial.items() if abs(value - round(value)) > WHOLE}
    declared = {} if is_computed else broken
    shares = [name for name, value in declared.items() if value < ONE_PERSON]
    if broken and (shares or sum(initial.values()) < 1 + ONE_PERSON):
        name = (shares or list(broken))[0]
        raise InputError(
            f"needs counts of people, but {name} starts at {initial[name]:g}. Multiply the initial values by "
            "the size N of the population, and write the infections as beta*S*I/N"
        )
    if min(broken.values(), default=FEW) >= FEW:
        return []
    name = min(broken, key=broken.__getitem__)
    how = " at random" if is_computed else ""
    return [f"the initial values are rounded{how} to whole people: {name} from {broken[name]:.4g}, for one"]
