"""The integration loop of the batch engine, written for one system.

    run(blocks, samples, stretches, stops, constants, initial, settings, states)

Every array is [..., sample]. Each sample has its own step size, so its result does not depend on its
neighbours. A sample that needs too many steps comes back as NaN.
"""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache, reduce
from typing import Any

from llvmlite import ir

from epiframe.expressions import TIME, Expr, Name, lower, lower_all, walk
from epiframe.simulation.batch.compiler import compiled
from epiframe.simulation.batch.lanes import DOUBLE, INDEX, VECTOR, WIDTH, Code, Lanes, Slots, least, most
from epiframe.simulation.system import System

Formulas = tuple[tuple[str, Expr], ...]
SETTINGS = ("rtol", "atol", "longest_step", "most_steps", "seeded_atol")
INLINED_UP_TO = 150

# Butcher tableaux: the rows below the first, the last of which gives the new state.
# Dormand and Prince, J. Comput. Appl. Math. 6 (1980), with the difference from their fourth-order weights.
DORMAND_PRINCE = (
    (1 / 5,),
    (3 / 40, 9 / 40),
    (44 / 45, -56 / 15, 32 / 9),
    (19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729),
    (9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656),
    (35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84),
)
DORMAND_PRINCE_ERROR = (71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40)
CLASSICAL = ((1 / 2,), (0, 1 / 2), (0, 0, 1), (1 / 6, 1 / 3, 1 / 3, 1 / 6))


def kernel(system: System, adaptive: bool) -> Callable[..., None]:
    """Dormand-Prince with error control, or classical Runge-Kutta at `longest_step`."""
    return _compiled_for(
        tuple(system.rates.items()),
        tuple(system.definitions.items()),
        tuple(system.inputs),
        system.flags,
        adaptive,
    )


@lru_cache(maxsize=32)
def _compiled_for(
    rates: Formulas, definitions: Formulas, inputs: tuple[str, ...], flags: tuple[str, ...], adaptive: bool
) -> Callable[..., None]:
    """Keyed by all that the code depends on, so that systems which differ only in their values share it."""
    module, system = (
        ir.Module(),
        System({}, dict(rates), dict.fromkeys(inputs, 0.0), (), dict(definitions), (), flags, ()),
    )
    _Kernel(system, module, adaptive).write()
    return compiled(str(module))


def _rates_function(system: System, module: Any) -> Any:
    """rates([t, states], [inputs, flags], result)"""
    code = Code(module, "rates", [VECTOR.as_pointer()] * 3)
    moving, fixed = (TIME, *system.states), (*system.inputs, *system.flags)
    known: dict[str, Lanes] = {}
    for argument, names in zip(code.function.args, (moving, fixed), strict=False):
        known |= dict(zip(names, Slots(code, argument, len(names)).get(), strict=True))
    known |= {flag: known[flag] > 0.5 for flag in system.flags}
    definitions = system.definitions_for(system.rates.values())
    scope = lower_all(definitions, code.target, known)
    Slots(code, code.function.args[2], len(system.rates)).set(
        [lower(rate, code.target, scope) for rate in system.rates.values()]
    )
    code.builder.ret_void()
    size = sum(1 for expr in (*definitions.values(), *system.rates.values()) for _ in walk(expr))
    code.function.attributes.add("alwaysinline" if size <= INLINED_UP_TO else "noinline")
    code.function.linkage = "internal"
    return code.function


def _combination(weights: Sequence[float], slopes: Sequence[Lanes]) -> Lanes:
    return reduce(
        Lanes.__add__, (slope * weight for weight, slope in zip(weights, slopes, strict=True) if weight)
    )


class _Kernel:
    def __init__(self, system: System, module: Any, adaptive: bool) -> None:
        self.system, self.adaptive, self.size = system, adaptive, len(system.rates)
        self.rates_function = _rates_function(system, module)
        self.code = code = Code(module, "run", [INDEX] * 3 + [DOUBLE.as_pointer()] * 5)
        self.argument, self.result = code.slots(self.size + 1), code.slots(self.size)
        self.constants = code.slots(len(system.inputs) + len(system.flags))
        self.state, self.slope, self.clock = code.slots(self.size), code.slots(self.size), code.slots(3)

    def rates(self, time: Lanes, state: list[Lanes]) -> list[Lanes]:
        self.argument.set([time, *state])
        self.code.builder.call(
            self.rates_function, [self.argument.pointer, self.constants.pointer, self.result.pointer]
        )
        return self.result.get()

    def write(self) -> None:
        code, builder, system = self.code, self.code.builder, self.system
        blocks, samples, stretches, stops, constants, initial, settings, states = code.function.args
        with code.counting(blocks) as block:

            def offset(row: Any) -> Any:
                return builder.add(
                    builder.mul(INDEX(row) if isinstance(row, int) else row, samples),
                    builder.mul(block, INDEX(WIDTH)),
                )

            inputs = {name: code.load(constants, offset(k)) for k, name in enumerate(system.inputs)}
            self.settings = {name: code.load(settings, offset(k)) for k, name in enumerate(SETTINGS)}
            self.state.set([code.load(initial, offset(k)) for k in range(self.size)])
            self.atols = [
                (abs(value) > 0).choose(self.settings["seeded_atol"], self.settings["atol"])
                for value in self.state.get()
            ]
            self.clock.set(
                [
                    code.load(stops, offset(0)),
                    self.settings["longest_step"] * 0.01,
                    self.settings["most_steps"],
                ]
            )
            with code.counting(stretches) as stretch:
                begin, end = (
                    code.load(stops, offset(stretch)),
                    code.load(stops, offset(builder.add(stretch, INDEX(1)))),
                )
                scope = lower_all(
                    system.definitions_for(map(Name, system.flags)),
                    code.target,
                    {TIME: (begin + end) * 0.5, **inputs},
                )
                self.constants.set([*inputs.values(), *(scope[flag].choose(1, 0) for flag in system.flags)])
                self.slope.set(self.rates(begin, self.state.get()))
                with code.while_any(
                    lambda: (self.clock.get()[0] < end) & (self.clock.get()[2] > 0)
                ) as active:
                    self._step(active, end)
                arrived, first_row = self.clock.get()[0] >= end, builder.mul(stretch, INDEX(self.size))
                for k, value in enumerate(self.state.get()):
                    code.store(
                        arrived.choose(value, math.nan), states, offset(builder.add(first_row, INDEX(k)))
                    )
        builder.ret_void()

    def _step(self, active: Lanes, end: Lanes) -> None:
        (time, wanted, steps_left), state, remaining = (
            self.clock.get(),
            self.state.get(),
            end - self.clock.get()[0],
        )
        if not self.adaptive:
            wanted = remaining / most(
                self.code.intrinsic("ceil", remaining / self.settings["longest_step"] - 1e-9), 1
            )
        last = remaining <= wanted * 1.01
        step = last.choose(remaining, wanted)
        slopes = [self.slope.get()]
        for weights in DORMAND_PRINCE if self.adaptive else CLASSICAL:
            new = [
                value + step * _combination(weights, own) for value, *own in zip(state, *slopes, strict=True)
            ]
            slopes.append(self.rates(time + step * sum(weights), new))
        accepted = active
        if self.adaptive:
            error = self._error(state, new, slopes, step)
            accepted = active & (error <= 1)
            proposed = least(step * self._growth(error), self.settings["longest_step"])
            # A step cut short by a stop says little about how long the next may be.
            wanted = active.choose((accepted & last).choose(most(proposed, wanted), proposed), wanted)
        self.state.set([accepted.choose(after, before) for after, before in zip(new, state, strict=True)])
        self.slope.set(
            [accepted.choose(after, before) for after, before in zip(slopes[-1], slopes[0], strict=True)]
        )
        self.clock.set(
            [
                accepted.choose(last.choose(end, time + step), time),
                wanted,
                active.choose(steps_left - 1, steps_left),
            ]
        )

    def _error(self, state: list[Lanes], new: list[Lanes], slopes: list[list[Lanes]], step: Lanes) -> Lanes:
        """The sum of the states' errors, each over its tolerance. A sum, unlike a maximum, keeps a NaN."""
        ratios = [
            abs(_combination(DORMAND_PRINCE_ERROR, own))
            / (atol + self.settings["rtol"] * most(abs(before), abs(after)))
            for atol, before, after, *own in zip(self.atols, state, new, *slopes, strict=True)
        ]
        return step * reduce(Lanes.__add__, ratios)

    def _growth(self, error: Lanes) -> Lanes:
        """0.85·error^(−3/16), within 0.1 and 6: near the usual fifth root, but from square roots, which
        vectorise.
        """
        eighth = reduce(lambda value, _: self.code.intrinsic("sqrt", value), range(3), error)
        factor = 0.85 / (eighth * self.code.intrinsic("sqrt", eighth))
        return (factor > 0.1).choose(least(factor, 6), 0.1)
