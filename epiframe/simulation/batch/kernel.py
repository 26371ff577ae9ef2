"""The integration loop of the batch engine, written for one system.

    run(samples, columns, stretches, stops, constants, initial, settings, rows, states)

`stops` is [stop, column], with a column for each sample, or with one vector of them that all samples share.
`rows` says, for each stretch, in which row of `states` its end is stored. Every other array is
[..., sample]. Each sample has its own step size, so but for rounding its result does not depend on
its neighbours. A sample that needs too many steps, or has lost a trough, comes back as NaN.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import lru_cache, reduce
from typing import Any

from llvmlite import ir

from epiframe.simulation.batch.compiler import compiled
from epiframe.simulation.batch.events import EventCode, event_formulas
from epiframe.simulation.batch.formulas import Formulas
from epiframe.simulation.batch.lanes import (
    DOUBLE,
    INDEX,
    WIDTH,
    Code,
    Lanes,
    chosen,
    least,
    most,
)
from epiframe.simulation.batch.tableaux import Tableau
from epiframe.simulation.batch.troughs import TroughCode
from epiframe.simulation.system import System

# The rows of `settings`. A stretch no longer than `instant` is one moment in time.
SETTINGS = ("rtol", "atol", "longest_step", "most_steps", "instant")
# Slopes only steer a search, and share the steps that the states need, so their tolerance is this much wider.
SLOPE_SLACK = 30
# The first step, as a share of the longest, and the limits of one step over the one before.
FIRST_STEP = 0.01
LEAST_GROWTH = 0.1
MOST_GROWTH = 6
SAFETY = 0.85
# A step is stretched by this much to reach a stop, which saves a tiny one after it.
REACH = 1.01
# Below this share of an instant, a step means that the solution has blown up or is undefined.
HOPELESS_STEP = 1e-9


@dataclass(frozen=True)
class Scheme:
    """A `tableau` with an embedded solution controls its error; one without steps at `longest_step`.

    With `slopes`, the second half of the states are the derivatives of the first along some direction.
    With `jumps`, the rows of `stops` are followed by how fast each stop moves along that direction.
    With `abreast`, all samples have the same stops, so that a series is looked up once for all lanes.
    """

    tableau: Tableau
    slopes: bool = False
    jumps: bool = False
    abreast: bool = False


def kernel(system: System, scheme: Scheme) -> Callable[..., None]:
    return _compiled_for(_Structure(system), scheme)


class _Structure:
    """All of a system that its code depends on, so that systems which differ only in values share it."""

    def __init__(self, system: System) -> None:
        self.system = system
        jumps = tuple((jump.trigger, *jump.changes.items(), jump.at_start) for jump in system.jumps)
        formulas = (*system.rates.items(), *system.definitions.items())
        self.key = (formulas, tuple(system.inputs), system.flags, jumps, system.unsigned)

    def __hash__(self) -> int:
        return hash(self.key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Structure) and self.key == other.key


@lru_cache(maxsize=32)
def _compiled_for(structure: _Structure, scheme: Scheme) -> Callable[..., None]:
    module = ir.Module()
    _Kernel(structure.system, module, scheme).write()
    return compiled(str(module), arrays=6)


def _combination(weights: Sequence[float], slopes: Sequence[Lanes]) -> Lanes:
    terms = (slope * weight for weight, slope in zip(weights, slopes, strict=True) if weight)
    return reduce(Lanes.__add__, terms)


class _Kernel:
    """Writes `run`. Its attributes of the type `Slots` are the variables of the machine code."""

    def __init__(self, system: System, module: Any, scheme: Scheme) -> None:
        self.system = system
        self.scheme = scheme
        self.size = len(system.rates)
        self.own_size = self.size // 2 if scheme.slopes else self.size
        doubles = DOUBLE.as_pointer()
        self.code = code = Code(module, "run", [INDEX] * 3 + [doubles] * 4 + [INDEX.as_pointer(), doubles])
        # Else the vectors that spill to the stack may straddle cache lines, in one process and not the next.
        # llvmlite prints the alignment only beside some other attribute.
        code.function.attributes.alignstack = 8 * WIDTH
        code.function.attributes.add("nounwind")
        self.formulas = Formulas(system, code, [*system.rates.values(), *event_formulas(system)])
        self.rates = self.formulas.function("rates", list(system.rates.values()))
        self.state = code.slots(self.size)
        self.velocity = code.slots(self.size)
        # The time, the length planned for the next step, and the steps left.
        self.clock = code.slots(3)
        self.troughs = TroughCode(self.state, self.own_size)
        # The time at which the flags are read, and the shift of a switch that has yet to take effect.
        self.moment = code.slots(1)
        self.pending = code.slots(1)
        self.events = EventCode(self.formulas, self.state) if system.jumps else None
        self.watch = self.events if system.watched else None
        # The time by which a step that was taken back has shown an event to happen.
        self.bracket = code.slots(1)

    def write(self) -> None:
        code = self.code
        builder = code.builder
        samples, columns, stretches, stops, constants, initial, settings, rows, states = code.function.args
        with code.counting(builder.udiv(samples, INDEX(WIDTH))) as block:
            first_sample = builder.mul(block, INDEX(WIDTH))
            first_column = builder.urem(first_sample, columns)

            def offset(row: int, after: Any = None) -> Any:
                position = INDEX(row) if after is None else builder.add(after, INDEX(row))
                return builder.add(builder.mul(position, samples), first_sample)

            def stop(row: Any) -> Lanes:
                return code.load(stops, builder.add(builder.mul(row, columns), first_column))

            inputs = {name: code.load(constants, offset(k)) for k, name in enumerate(self.system.inputs)}
            self.settings = {name: code.load(settings, offset(k)) for k, name in enumerate(SETTINGS)}
            self._begin(stop(INDEX(0)), [code.load(initial, offset(k)) for k in range(self.size)])
            if self.events:
                self.formulas.freeze(self.moment.get()[0], inputs)
                self.events.begin(self.clock.get()[0])
            with code.counting(stretches) as stretch:
                following = builder.add(stretch, INDEX(1))
                begin = stop(stretch)
                end = stop(following)
                lasts = end - begin > self.settings["instant"]
                moment = lasts.choose((begin + end) * 0.5, *self.moment.get())
                self.moment.set([moment])
                self.formulas.freeze(moment, inputs, self.scheme.abreast)
                if self.scheme.jumps:
                    self._at_stop(begin, stop(builder.add(stretches, following)), lasts)
                elif self.events:
                    self.events.settle(begin, code.lanes(0))
                self._run_to(begin, end)
                first_row = builder.mul(builder.load(builder.gep(rows, [stretch])), INDEX(self.size))
                self._report(end, states, [offset(k, first_row) for k in range(self.size)])
        builder.ret_void()

    def _report(self, end: Lanes, states: Any, offsets: Sequence[Any]) -> None:
        arrived = self.clock.get()[0] >= end

        def store(values: list[Lanes]) -> None:
            for value, offset in zip(values, offsets, strict=True):
                self.code.store(arrived.choose(value, math.nan), states, offset)

        store(self.state.get())
        with self.code.builder.if_then(self.troughs.has_sunk().any(), likely=False):
            store(self.troughs.without_noise())

    def _begin(self, start: Lanes, state: list[Lanes]) -> None:
        settings = self.settings
        self.state.set(state)
        self.velocity.set([0.0] * self.size)
        self.troughs.begin(settings["atol"])
        self.clock.set([start, settings["longest_step"] * FIRST_STEP, settings["most_steps"]])
        self.moment.set([start - settings["instant"]])
        self.pending.set([0.0])
        self.bracket.set([math.inf])

    def _at_stop(self, time: Lanes, shift: Lanes, lasts: Lanes) -> None:
        """The `shift` of a switch takes effect once the flags have changed, at a stretch that `lasts`."""
        shift = (abs(shift) > 0).choose(shift, *self.pending.get())
        self.pending.set([lasts.choose(0, shift)])
        self._across(time, shift)

    def _across(self, time: Lanes, shift: Lanes) -> None:
        """Where a switch or event moves by `shift`, the slopes gain f⁻·shift and lose f⁺·shift."""
        self._shift_slopes(shift)
        if self.events:
            self.events.settle(time, shift)
        self.velocity.set(self.rates(time, self.state.get()))
        self._shift_slopes(-shift)

    def _shift_slopes(self, shift: Lanes) -> None:
        state = self.state.get()
        for k, rate in enumerate(self.velocity.get()[: self.size - self.own_size]):
            state[self.own_size + k] += rate * shift
        self.state.set(state)

    def _run_to(self, begin: Lanes, end: Lanes) -> None:
        def unfinished() -> Lanes:
            time, _, steps_left = self.clock.get()
            return (time < end) & (steps_left > 0)

        self.velocity.set(self.rates(begin, self.state.get()))
        with self.code.while_any(unfinished) as active:
            self._step(active, end)
            if self.watch:
                self._fire(self.watch)
            if self.scheme.tableau.embedded:
                self._look_at_troughs()
        self.troughs.follow_arrivals()

    def _look_at_troughs(self) -> None:
        with self.troughs.now_and_then():
            is_lost = self.troughs.hold_up()
            time, planned, steps_left = self.clock.get()
            self.clock.set([is_lost.choose(math.nan, time), planned, steps_left])

    def _fire(self, events: EventCode) -> None:
        """Lets the events happen that the last step has set off."""
        time = self.clock.get()[0]
        events.note_falls(time)
        due = events.rises(events.triggers(time, self.state.get()))
        with self.code.builder.if_then(due.any()):
            self._across(time, due.choose(events.crossing_shift(time), 0))
            self.velocity.set(self.rates(time, self.state.get()))

    def _closing_in(self, time: Lanes, wanted: Lanes) -> Lanes:
        """The length of the next step: half the way to an event that is known to lie ahead."""
        half = (self.bracket.get()[0] - time) * 0.5
        return least(wanted, most(half, self.settings["instant"] * 0.5))

    def _stops_short(
        self, events: EventCode, accepted: Lanes, time: Lanes, step: Lanes, new: list[Lanes]
    ) -> Lanes:
        """Whether an accepted step stands. One that sets off an event does only if it takes an instant."""
        reached = time + step
        sets_off = accepted & events.rises(events.triggers(reached, new))
        overshoots = sets_off & (step > self.settings["instant"])
        (bracket,) = self.bracket.get()
        is_over = sets_off | (accepted & (reached >= bracket))
        self.bracket.set([overshoots.choose(reached, is_over.choose(math.inf, bracket))])
        return accepted & ~overshoots

    def _step(self, active: Lanes, end: Lanes) -> None:
        tableau = self.scheme.tableau
        time, planned, steps_left = self.clock.get()
        state = self.state.get()
        step, last = self._length(time, planned, end)
        new, stages = self._stages(time, state, step)
        # Otherwise the last step of a stretch can do without it, since the next stretch works out its own.
        needs_velocity = tableau.reads_new_velocity or self.scheme.jumps or self.watch is not None
        if needs_velocity:
            stages.append(self.rates(time + step, new))
        error = self._error(state, new, stages, step) if tableau.embedded else self.code.lanes(0)
        accepted = active & (error <= 1)
        if self.watch:
            accepted = self._stops_short(self.watch, accepted, time, step, new)
        # The second branch alone would do. But the processor guesses a branch and runs on, where a choice
        # makes it wait for the error and its roots. Among close stops, that wait is a third of the time.
        with self.code.builder.if_else((~(accepted & last)).any()) as (some_go_on, all_arrive):
            with all_arrive:
                self.state.set(new)
                if needs_velocity:
                    self.velocity.set(stages[-1])
                self.clock.set([end, planned, steps_left - 1])
            with some_go_on:
                velocity = stages[-1] if needs_velocity else self.rates(time + step, new)
                self.state.set(chosen(accepted, new, state))
                self.velocity.set(chosen(accepted, velocity, stages[0]))
                reached = accepted.choose(last.choose(end, time + step), time)
                self.clock.set([reached, planned, active.choose(steps_left - 1, steps_left)])
                if tableau.embedded:
                    self._plan_next(active, step, last, error)

    def _plan_next(self, active: Lanes, step: Lanes, last: Lanes, error: Lanes) -> None:
        """Sets the length that the next step should have, from the error of this one."""
        time, planned, steps_left = self.clock.get()
        longest = self.settings["longest_step"]
        # A step cut short by a stop or an event says little, unless that twice its length would have done.
        is_cut_short = (error <= 1) & (last | (step < planned))
        may_double = active & is_cut_short & ~last & (error < 0.5**self.scheme.tableau.order)
        planned = may_double.choose(most(planned, least(step * 2, longest)), planned)
        self.clock.set([time, planned, steps_left])
        is_telling = active & ~is_cut_short
        with self.code.builder.if_then(is_telling.any()):
            planned = is_telling.choose(least(step * self._growth(error), longest), planned)
            is_hopeless = planned < self.settings["instant"] * HOPELESS_STEP
            self.clock.set([time, planned, is_hopeless.choose(0, steps_left)])

    def _length(self, time: Lanes, wanted: Lanes, end: Lanes) -> tuple[Lanes, Lanes]:
        """The length of the next step, and whether it is the last of its stretch."""
        remaining = end - time
        if not self.scheme.tableau.embedded:
            # Less a rounding error, which would otherwise add a step.
            count = self.code.intrinsic("ceil", remaining / self.settings["longest_step"] - 1e-9)
            wanted = remaining / most(count, 1)
        if self.watch:
            wanted = self._closing_in(time, wanted)
        last = remaining <= wanted * REACH
        # Two equal steps are rejected less often than a long one and a short one.
        return last.choose(remaining, least(wanted, remaining * 0.5)), last

    def _stages(self, time: Lanes, state: list[Lanes], step: Lanes) -> tuple[list[Lanes], list[list[Lanes]]]:
        """The new state, and the velocities [stage][state] that lead to it."""
        tableau = self.scheme.tableau
        stages = [self.velocity.get()]

        def moved(weights: Sequence[float]) -> list[Lanes]:
            return [x + step * _combination(weights, own) for x, *own in zip(state, *stages, strict=True)]

        for node, row in zip(tableau.nodes, tableau.rows, strict=True):
            stages.append(self.rates(time + step * node, moved(row)))
        return moved(tableau.weights), stages

    def _error(self, state: list[Lanes], new: list[Lanes], stages: list[list[Lanes]], step: Lanes) -> Lanes:
        """The sum of the states' errors, each over its tolerance. A sum, unlike a maximum, keeps a NaN."""
        relative = [self.settings["rtol"] * most(abs(a), abs(b)) for a, b in zip(state, new, strict=True)]
        tolerances = [atol + own for atol, own in zip(self.troughs.atols.get(), relative, strict=False)]
        for k, own in enumerate(relative[self.own_size :]):
            tolerances.append((tolerances[k] + own) * SLOPE_SLACK)
        weights = self.scheme.tableau.error_weights
        ratios = [
            abs(_combination(weights, own)) / tolerance
            for tolerance, *own in zip(tolerances, *stages[: len(weights)], strict=True)
        ]
        return step * reduce(Lanes.__add__, ratios)

    def _growth(self, error: Lanes) -> Lanes:
        """Goes as error^(−3/16): near the usual fifth or sixth root, but square roots vectorise."""
        eighth = reduce(lambda value, _: self.code.intrinsic("sqrt", value), range(3), error)
        factor = SAFETY / (eighth * self.code.intrinsic("sqrt", eighth))
        return (factor > LEAST_GROWTH).choose(least(factor, MOST_GROWTH), LEAST_GROWTH)
