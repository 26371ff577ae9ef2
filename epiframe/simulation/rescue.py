"""When CVODES gives up: a second integrator either gets through, or finds when and why none can."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np

from epiframe.arrays import Array
from epiframe.errors import NoSolutionError
from epiframe.expressions import NUMPY, TIME, evaluate, lower_all, needed, to_text
from epiframe.simulation.system import System

# Stepping from Python, this many take about a second.
MOST_STEPS = 30_000
RTOL = 1e-10
# These two are multiples of the largest state at the beginning.
ATOL = 1e-13
BLOWN_UP = 1e9
# A state may dip this many absolute tolerances below zero and still count as empty.
DIP = 1e3
# The moment at which a rate becomes undefined is located to this share of the stretch.
LOCATED = 1e-9
# A step of this share of the time itself no longer advances it.
STALLED = 1e-15


@dataclass(frozen=True)
class Stretch:
    """A run between two switches: from `state` at `begin` to each of `stops`, under `constants`."""

    begin: float
    stops: Array
    state: Array
    constants: Array
    longest_step: float | None

    @property
    def size(self) -> float:
        return float(np.abs(self.state).max()) or 1.0


class _Undefined(Exception):
    """A rate is not finite at this time and state."""

    def __init__(self, time: float, state: Array) -> None:
        self.time = time
        self.state = state


def rescue_atol(stretch: Stretch) -> float:
    return ATOL * stretch.size


def rescue(system: System, ode: Any, stretch: Stretch) -> Array:
    """The states at the stretch's stops, by LSODA, which needs no exact Jacobian."""
    from scipy.integrate import LSODA

    stops = stretch.stops
    atol = rescue_atol(stretch)

    def rates(time: float, state: Array) -> Array:
        values = ode(time, state, stretch.constants).full().ravel()
        if not np.isfinite(values).all():
            # A state that has run down to zero may dip under it by a rounding error, and under a root.
            dipped = (state < 0) & (state > -DIP * atol)
            values = ode(time, np.where(dipped, 0.0, state), stretch.constants).full().ravel()
        if not np.isfinite(values).all():
            raise _Undefined(time, state.copy())
        return values

    def solver_from(time: float, state: Array, longest_step: float) -> Any:
        return LSODA(rates, time, state, stops[-1], rtol=RTOL, atol=atol, max_step=longest_step)

    def failure(time: float, state: Array) -> NoSolutionError:
        return NoSolutionError(_diagnosis(system, time, state, stretch.constants, stretch.size))

    path = np.empty((len(stretch.state), len(stops)))
    time = stretch.begin
    state = stretch.state
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        solver = solver_from(time, state, stretch.longest_step or np.inf)
        for _ in range(MOST_STEPS):
            try:
                solver.step()
            except _Undefined as undefined:
                # Close in on the moment with shorter steps; a trial step alone may have strayed.
                step = (undefined.time - time) / 4
                has_blown_up = np.abs(state).max() > BLOWN_UP * stretch.size
                if has_blown_up or step < LOCATED * (stops[-1] - stretch.begin):
                    raise failure(undefined.time, undefined.state) from None
                solver = solver_from(time, state, step)
                continue
            if solver.status == "failed" or solver.t - time <= STALLED * abs(time):
                break
            reached = (stops > time) & (stops <= solver.t)
            path[:, reached] = solver.dense_output()(stops[reached])
            if solver.status == "finished":
                return path
            time = solver.t
            state = solver.y.copy()
    raise failure(time, state)


def _diagnosis(system: System, time: float, state: Array, constants: Array, size: float) -> str:
    """Why the integration cannot go on from this state."""
    largest = int(np.argmax(np.nan_to_num(np.abs(state), nan=np.inf)))
    if not abs(state[largest]) < BLOWN_UP * size:
        return (
            f"the solution blows up near t = {time:.6g}: {_spoken(system.states[largest])} grows without "
            "bound. Check the signs in its equation and the size of its rates, or end earlier"
        )
    known = dict(zip((*system.states, *system.inputs, *system.flags), (*state, *constants), strict=True))
    values = lower_all(system.definitions, NUMPY, {TIME: np.float64(time), **known})
    if undefined := _undefined_formula(system, values):
        return undefined
    rates = np.abs([evaluate(expr, values) for expr in system.rates.values()])
    fastest = _spoken(system.states[int(np.argmax(rates))])
    return (
        f"the integrator stalls near t = {time:.6g}, where {fastest} changes fastest. Either a rate blows up "
        "there, or a condition on a compartment flips back and forth; replace such an if() by a smooth step, "
        "such as tanh"
    )


def _undefined_formula(system: System, values: dict[str, Any]) -> str:
    """The message for the first formula that is not finite, if there is one."""
    formulas = {**system.definitions_for(system.rates.values()), **system.rates}
    for name, expr in formulas.items():
        result = evaluate(expr, values)
        if np.isfinite(result):
            continue
        what = f"the rate of {_spoken(name)}" if name in system.rates else f"'{name}'"
        outcome = "NaN" if np.isnan(result) else "infinite"
        used = needed([expr], system.definitions)
        involved = [f"{state} = {values[state]:.4g}" for state in system.states if state in used]
        where = f", where {', '.join(involved[:6])}" if involved else ""
        return (
            f"{what} ({to_text(expr)[:120]}) becomes {outcome} at t = {values[TIME]:.6g}{where}. Look for a "
            "division by zero, or a log, root or power of a negative number; max(x, 0) guards the last"
        )
    return ""


def _spoken(state: str) -> str:
    return state.removeprefix("@")
