"""Troughs in the machine code of the batch engine: how far down a state is followed, and when it is lost."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import reduce

from epiframe.simulation.batch.lanes import INDEX, Lanes, Slots

# The sizes below are shares of the usual absolute tolerance.
# The absolute tolerance of a state that has been there: an epidemic may come back from far down.
DEEP = 1e-250
# Nearer to that tolerance, a state has lost its digits.
SUNK = 1e4 * DEEP
# It is held up here, for if it underflowed to zero it could never show that it grows back.
HELD = 1e-3 * DEEP
# What grows back takes hundreds of steps through this range. An importation leaps over it.
GROWING_BACK = (1e-130, 1e-60)
# Too few steps for a state to underflow unseen.
STEPS_BETWEEN_LOOKS = 16


class TroughCode:
    """Minds the first `size` of `state`. `atols` are their absolute tolerances."""

    def __init__(self, state: Slots, size: int) -> None:
        self.code = state.code
        self.state = state
        self.atols = self.code.slots(size)
        # 1 for a state that has sunk and has not been imported since.
        self._marks = self.code.slots(size)
        self._any_mark = self.code.slots(1)
        self._steps = self.code.builder.alloca(INDEX)

    def begin(self, atol: Lanes) -> None:
        self.atol = atol
        self.atols.set([(size > 0).choose(atol * DEEP, atol) for size in self._sizes()])
        self._marks.set([0.0] * self._marks.count)
        self._any_mark.set([0.0])
        self.code.builder.store(INDEX(0), self._steps)

    def _sizes(self) -> list[Lanes]:
        return [abs(value) for value in self.state.get()[: self.atols.count]]

    def follow_arrivals(self) -> None:
        """A state that starts empty, as an imported strain does, is followed down once it is there."""
        pairs = zip(self._sizes(), self.atols.get(), strict=True)
        self.atols.set([(size > atol).choose(self.atol * DEEP, atol) for size, atol in pairs])

    def has_sunk(self) -> Lanes:
        """Whether some state has been marked."""
        return self._any_mark.get()[0] > 0

    @contextmanager
    def now_and_then(self) -> Iterator[None]:
        """A part of each step that runs only every `STEPS_BETWEEN_LOOKS` times."""
        builder = self.code.builder
        steps = builder.add(builder.load(self._steps), INDEX(1))
        builder.store(steps, self._steps)
        is_due = builder.icmp_unsigned("==", builder.urem(steps, INDEX(STEPS_BETWEEN_LOOKS)), INDEX(0))
        with builder.if_then(is_due, likely=False):
            yield

    def without_noise(self) -> list[Lanes]:
        """The state as it is reported: zero for what has sunk."""
        state = self.state.get()
        highest_noise = self.atol * GROWING_BACK[0]
        for k, mark in enumerate(self._marks.get()):
            state[k] = ((mark > 0) & (abs(state[k]) < highest_noise)).choose(0, state[k])
        return state

    def hold_up(self) -> Lanes:
        """Keeps sunken states from underflow. Gives the lanes in which one is growing back from noise."""
        least, most = (self.atol * share for share in GROWING_BACK)
        held = self.atol * HELD
        state = self.state.get()
        marks = self._marks.get()
        lost = []
        for k, size in enumerate(self._sizes()):
            lost.append((marks[k] > 0) & (size > least) & (size < most))
            is_sunk = (size > 0) & (size < self.atol * SUNK)
            marks[k] = is_sunk.choose(1, (size > most).choose(0, marks[k]))
            state[k] = ((size > 0) & (size < held)).choose(held, state[k])
        self.state.set(state)
        self._marks.set(marks)
        self._any_mark.set([reduce(Lanes.__add__, marks)])
        return reduce(Lanes.__or__, lost)
