"""The disease-free cycle of a model whose rates, series and events repeat."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from datetime import datetime
from functools import cached_property

import casadi
import numpy as np

from epiframe.analysis.disease_free import DiseaseFree
from epiframe.analysis.field import Batched, Field
from epiframe.analysis.reproduction import NoReproductionNumber
from epiframe.analysis.scope import Scope
from epiframe.analysis.settling import Fate
from epiframe.arrays import Array
from epiframe.errors import InputError
from epiframe.expressions import NUMPY, TIME, Expr, Name, Number, lower_all, needed
from epiframe.expressions.tokens import family_of
from epiframe.model import Model
from epiframe.model.events import Event
from epiframe.model.forcing import now
from epiframe.model.reduction import with_events
from epiframe.simulation import Integrator, System

# As shares of the largest of their kind, these differences are rounding or integration errors.
SAME_RATE = 1e-8
SAME_STATE = 1e-8
AT_REST = 1e-12
# No compartment is held to a finer accuracy than one of this share of the largest.
SMALLEST_SHARE = 1e-3
TRIAL_TIMES = 200
# A rate that changes once, long after the start, repeats at first.
LATER_CYCLES = (1, 7, 1000)
# Newton's method finds the cycle, with slopes from this many steps and a damping that falls to the least.
NEWTON_STEPS = 60
SLOPE_STEPS = 32
LEAST_DAMPING = 1e-6
# As a share of the period: the cycle begins this long after an event at the start, and so has it once.
JUST_AFTER = 1e-8
# As a share of the largest compartment: an event's effect on the infected is read at so few of them.
TRACE = 1e-30


def first_period(model: Model, start: float) -> float:
    """When the period that stands for all begins: at `start`, unless the series have no values then."""
    knots = {name: model.forcing.knots(name) for name in model.series}
    changing = {name: times for name, times in knots.items() if len(times) > 1}
    if all(times[0] <= start < times[-1] for times in changing.values()):
        return start
    latest = max(float(times[0]) for times in changing.values())
    for name, times in changing.items():
        if times[-1] <= latest:
            raise InputError(
                f"the series {family_of(name)} ends before another begins, at t = {latest:g}; give them all "
                "over the same period"
            )
    return latest


def check_period(model: Model, start: float, period: float) -> None:
    """The formulas and the events must repeat. A series is taken to."""
    if period <= 0:
        raise InputError(f"must be positive, but is {period:g}")
    for name, event in model.events.items():
        repeats = period / model.value(event.every) if event.every and event.until is None else math.nan
        if not (repeats >= 1 - SAME_RATE and math.isclose(repeats, round(repeats), rel_tol=SAME_RATE)):
            raise InputError(
                f"the event {family_of(name)} does not repeat after {period:g}. Give it `at` and an `every` "
                "that divides the period, and no `until`"
            )
    field = Field(model.frozen(start), [TIME])
    random = np.random.default_rng(0)
    times = start + period * random.uniform(size=(TRIAL_TIMES, 1))
    states = random.uniform(0.1, 1, (len(times), len(model.compartments)))
    rates = field.batched([field.rates])
    (first,) = rates(states, times)
    for cycles in LATER_CYCLES:
        (later,) = rates(states, times + cycles * period)
        if (np.abs(later - first) > cycles * SAME_RATE * np.abs(first).max(axis=0)).any():
            raise InputError(f"the rates do not repeat after {period:g}; give their period exactly")


@dataclass(frozen=True)
class Pulse:
    """The events at one `time`. `slopes` are those of the state after them in the state before."""

    time: float
    slopes: Array


class Cycle:
    """Over one period of `model`, which has its series and events.

    `field` is of the model that `scope` reduces it to. Its inputs are time, the series, and the parameters
    that events set.
    """

    def __init__(self, scope: Scope, model: Model, start: float, period: float) -> None:
        self.period = period
        self.start = start + JUST_AFTER * period * bool(model.events)
        self.end = self.start + period
        self.model = with_events(
            model, {name: self._phased(own, model) for name, own in model.events.items()}
        )
        frozen = scope.reduced(model.frozen(start))
        self.field = Field(frozen, [TIME, *model.series, *model.forcing.switched], start)
        self.disease_free = DiseaseFree(scope.split, self.field)
        self._names = list(frozen.compartments)
        self._infected = self.field.rows(frozen.infected)

    def _phased(self, event: Event, model: Model) -> Event:
        """The same event as if it had always been repeating, so that the first period is like any other."""
        assert event.every is not None
        every = model.value(event.every)
        firsts = [
            model.forcing.time_of(own) if isinstance(own, datetime) else model.value(own) for own in event.at
        ]
        return replace(event, at=tuple(Number(self.start + (first - self.start) % every) for first in firsts))

    @cached_property
    def switches(self) -> list[float]:
        """When the rates change abruptly, or an event happens."""
        return [own.time for own in self._integrator.switches.between(self.start, self.end, self._origin)]

    def at(self, times: Array) -> tuple[Array, Array]:
        """The states [time, compartment] and the inputs [time, input] of `field`, at ascending times."""
        if self._is_constant:
            return np.tile(self.disease_free.state, (len(times), 1)), times[:, None]
        return self._along(times, self._fixed_point)

    @cached_property
    def pulses(self) -> list[Pulse]:
        return list(self._pulses(self._fixed_point)) if self.model.events else []

    @cached_property
    def _is_constant(self) -> bool:
        free = self.disease_free
        if self.model.events or self.model.series or free.fate is not Fate.SETTLES:
            return False
        times = self.start + self.period * np.random.default_rng(0).uniform(size=(TRIAL_TIMES, 1))
        rates, jacobians = self.field.linearised(np.tile(free.state, (len(times), 1)), times)
        noise = AT_REST * np.abs(np.nan_to_num(jacobians)).max() * np.abs(free.state).max()
        return not (np.abs(rates[:, free.moving]) > noise).any()

    @cached_property
    def _integrator(self) -> Integrator:
        """Of the whole model, in which only the uninfected move. Its inputs are the initial state."""
        system = System.of(self.model)
        moving = {self._names[row] for row in self.disease_free.moving}
        inputs = {f"@initial({name})": 0.0 for name in system.states}
        initial = dict(zip(system.states, map(Name, inputs), strict=True))
        rates = {name: rate if name in moving else Number(0.0) for name, rate in system.rates.items()}
        return Integrator(
            replace(system, initial=initial, rates=rates, inputs=inputs, endemic=False), searching=True
        )

    def _rows(self, names: list[str]) -> list[int]:
        """In the integrator's state."""
        return list(map(self._integrator.system.states.index, names))

    @cached_property
    def _origin(self) -> Array:
        switched = self.model.forcing.switched
        state = np.zeros(len(self._integrator.system.states))
        state[self._rows(self._names)] = self.disease_free.start
        state[self._rows(list(map(now, switched)))] = [self.model.values[name] for name in switched]
        return state

    def _along(self, times: Array, origin: Array) -> tuple[Array, Array]:
        path = self._integrator.states(self.start, times, origin)
        known = dict(zip(self._integrator.system.states, path, strict=True))
        scope = lower_all(self.model.formulas, NUMPY, known | {TIME: times})
        inputs = [
            times,
            *(scope[name] for name in (*self.model.series, *map(now, self.model.forcing.switched))),
        ]
        return path[self._rows(self._names)].T, np.column_stack(np.broadcast_arrays(*inputs))

    @cached_property
    def _fixed_point(self) -> Array:
        """Of the map over one period. Damping makes the steps follow the flow."""
        moving = self._rows([self._names[row] for row in self.disease_free.moving])
        switched = self._rows(list(map(now, self.model.forcing.switched)))
        state = self._origin.copy()
        damping = 1.0
        for _ in range(NEWTON_STEPS):
            reached = self._integrator.states(self.start, np.array([self.end]), state)[:, 0]
            self._refuse_imports(state)
            change = (reached - state)[moving]
            sizes = np.abs(state[moving]) + SMALLEST_SHARE * np.abs(state[moving]).max(initial=0)
            is_settled = np.allclose(reached[switched], state[switched], rtol=SAME_STATE, atol=0)
            if is_settled and (np.abs(change) <= SAME_STATE * sizes).all():
                return state
            monodromy = self._monodromy(state)
            # Newton's method would lead to a cycle that repels too, such as the one without vectors.
            if not is_settled or np.abs(np.linalg.eigvals(monodromy)).max() > 1 + LEAST_DAMPING:
                state[moving + switched] = reached[moving + switched]
                continue
            stepped = state[moving] + np.linalg.solve((1 + damping) * np.eye(len(moving)) - monodromy, change)
            state[moving] = np.where(stepped < 0, reached[moving], stepped)
            damping = max(damping / 100, LEAST_DAMPING)
        raise NoReproductionNumber(
            "without infection the model settles on no cycle of this period; pin a state under `disease_free`"
        )

    def _monodromy(self, origin: Array) -> Array:
        """The slopes of the map in the uninfected, which Newton's method needs only roughly."""
        from scipy.linalg import expm

        edges = np.union1d(np.linspace(self.start, self.end, SLOPE_STEPS + 1), self.switches)
        middles = (edges[:-1] + edges[1:]) / 2
        moving = self.disease_free.moving
        jacobians = self.field.linearised(*self._along(middles, origin))[1][:, moving][:, :, moving]
        factors = dict(zip(middles, expm(np.diff(edges)[:, None, None] * jacobians), strict=True))
        factors |= {pulse.time: pulse.slopes[np.ix_(moving, moving)] for pulse in self._pulses(origin)}
        return np.linalg.multi_dot([factors[time] for time in sorted(factors, reverse=True)])

    @cached_property
    def _occurrences(self) -> dict[float, list[str]]:
        """The names of the events at each time."""
        found: dict[float, list[str]] = {}
        for name, event in self.model.events.items():
            assert event.every is not None
            every = self.model.value(event.every)
            for first in event.at:
                assert isinstance(first, Number)
                for time in first.value + every * np.arange(round(self.period / every)):
                    nearest = self.switches[np.abs(np.array(self.switches) - time).argmin()]
                    found.setdefault(nearest, []).append(name)
        return dict(sorted(found.items()))

    @cached_property
    def _after(self) -> dict[float, Batched]:
        """At each of those times: the state after the events, and its slopes, from the state before."""
        functions = {}
        for time, names in self._occurrences.items():
            new: dict[str, Expr] = {name: Name(name) for name in self._names}
            for name in names:
                changes = {own: expr for own, expr in self.model.events[name].changes.items() if own in new}
                if not needed(changes.values(), {}) <= {*self.field.model.symbols}:
                    raise InputError(f"the event {family_of(name)} reads a counter, which R0 cannot follow")
                new |= changes
            state = self.field(new.values())
            functions[time] = self.field.batched([state], [casadi.jacobian(state, self.field.x)])
        return functions

    def _before_events(self, origin: Array) -> Iterator[tuple[float, Array, Array]]:
        """Each time of events, with the state and the inputs just before."""
        times = np.array(list(self._occurrences))
        if times.size:
            yield from zip(
                times.tolist(), *self._along(times - JUST_AFTER * self.period / 2, origin), strict=True
            )

    def _pulses(self, origin: Array) -> Iterator[Pulse]:
        for time, state, inputs in self._before_events(origin):
            # What an event does to a staged compartment has no slope where that is empty.
            state[self._infected] = TRACE * np.abs(state).max()
            yield Pulse(time, self._after[time].at(state, inputs)[1])

    def _refuse_imports(self, origin: Array) -> None:
        for time, state, inputs in self._before_events(origin):
            if self._after[time].at(state, inputs)[0][self._infected].any():
                raise NoReproductionNumber(
                    f"the event {family_of(self._occurrences[time][0])} adds cases even when nobody is "
                    "infected, so there is no disease-free cycle. Take it out to get R0"
                )
