"""Integrates through many short stretches in one call, as a daily series needs.

CVODES begins each stretch at first order with tiny steps, which costs more than the stretch itself. This is
Gragg's midpoint rule, extrapolated to order ten as by Bulirsch and Stoer, which needs no past. It is
explicit, and gives up on a stiff model.
"""

from dataclasses import dataclass
from functools import lru_cache

import casadi
import numpy as np

from epiframe.arrays import Array, subdivided

SUBSTEPS = (2, 4, 6, 8, 10)
# The estimate of the error belongs to the last column but one, and goes as this power of the step.
ERROR_ORDER = 2 * len(SUBSTEPS) - 1
# A step that fails is cut into at most this many, and a little finer than its error asks for.
MOST_PARTS = 8
SAFETY = 1.3
MOST_ROUNDS = 6
# With more steps than this for each of those that the caller gave, CVODES is the faster.
MOST_STEPS_EACH = 40


@dataclass(frozen=True)
class Steps:
    """The `states` [state, time] at the beginning of a march and after each of its steps."""

    times: Array
    states: Array


class Marcher:
    """`ode` gives the rates from (t, x, constants)."""

    def __init__(self, ode: casadi.Function) -> None:
        state = casadi.SX.sym("x", ode.numel_in(1))
        # The time at which a step begins, its length, and its constants.
        data = casadi.SX.sym("data", 2 + ode.numel_in(2))
        best, second = _extrapolated(ode, data[0], data[1], state, data[2:, 0])
        self._step = casadi.Function("step", [state, data], [state + best, best - second])
        self._repeated = lru_cache(maxsize=8)(self._step.mapaccum)

    def steps(self, edges: Array, constants: Array, state: Array, rtol: float, atol: Array) -> Steps | None:
        """Steps that stop at all the `edges`, under `constants[:, k]` between edge k and the next."""
        times = edges
        for _ in range(MOST_ROUNDS):
            owners = np.searchsorted(edges, times[:-1], side="right") - 1
            later, errors = self._run(state, np.vstack([times[:-1], np.diff(times), constants[:, owners]]))
            states = np.column_stack([state, later])
            sizes = np.maximum(np.abs(states[:, :-1]), np.abs(later))
            with np.errstate(all="ignore"):
                excess = np.nan_to_num(
                    (np.abs(errors) / (atol[:, None] + rtol * sizes)).max(axis=0), nan=np.inf
                )
            if (excess <= 1).all():
                return Steps(times, states)
            times = _refined(times, excess)
            if len(times) > MOST_STEPS_EACH * len(edges):
                break
        return None

    def _run(self, state: Array, data: Array) -> tuple[Array, Array]:
        count = data.shape[1]
        buffer, evaluate = self._repeated(count).buffer()
        arguments = [np.ascontiguousarray(state), np.ascontiguousarray(data.T)]
        results = [np.empty((count, len(state))) for _ in range(2)]
        for position in range(2):
            buffer.set_arg(position, arguments[position].data)
            buffer.set_res(position, results[position].data)
        evaluate()
        return results[0].T, results[1].T


def _extrapolated(
    ode: casadi.Function, time: casadi.SX, length: casadi.SX, state: casadi.SX, constants: casadi.SX
) -> tuple[casadi.SX, casadi.SX]:
    """The change of the state over one step, by the last two columns of Neville's table."""
    first_rates = ode(time, state, constants)
    row: list[casadi.SX] = []
    for place, count in enumerate(SUBSTEPS):
        step = length / count
        # As changes and not as states, so that rounding errors are shares of the change.
        before = casadi.SX.zeros(state.shape)
        change = step * first_rates
        for k in range(1, count):
            before, change = change, before + 2 * step * ode(time + k * step, state + change, constants)
        above = row
        row = [change]
        for column, earlier in enumerate(above):
            ratio = (count / SUBSTEPS[place - column - 1]) ** 2
            row.append(row[-1] + (row[-1] - earlier) / (ratio - 1))
    return row[-1], row[-2]


def _refined(times: Array, excess: Array) -> Array:
    """Steps that pass narrowly are cut too, since they may fail once the states before them are better."""
    parts = np.clip(np.ceil(SAFETY * excess ** (1 / ERROR_ORDER)), 1, MOST_PARTS).astype(int)
    return subdivided(times, parts)
