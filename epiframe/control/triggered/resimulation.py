"""The independent check of a policy under which the state may set off events."""

from dataclasses import replace
from math import comb

import numpy as np

from epiframe.arrays import Array
from epiframe.collocation import Piecewise
from epiframe.collocation.problem import SAME_TIME
from epiframe.collocation.resimulation import Resimulation, Trajectory
from epiframe.expressions import TIME, Expr, Name, Staircase, call, total
from epiframe.simulation import System
from epiframe.simulation.accuracy import USUAL
from epiframe.simulation.integrator import Integrator
from epiframe.simulation.troughs import faded_states

DECISION = "@decision"
BEGUN = "@interval begun"
LENGTH = "@interval length"
FRACTION = "@interval fraction"


class WatchedResimulation(Resimulation):
    """The integrator of `simulate` locates the events, and a trajectory has an edge at each."""

    def run(self, policy: Piecewise, inputs: Array, samples: int, rtol: float) -> Trajectory:
        system = under_policy(self.problem.system, policy)
        start, end = policy.edges[[0, -1]]
        at_edges, occurrences = Integrator(system, rtol, diagnosing=False).run(start, policy.edges, inputs)

        # An event at the very end has no interval to act on.
        instant = SAME_TIME * (end - start)
        occurrences = [item for item in occurrences if item.time < end - instant]
        starts = dict(zip(policy.edges[:-1].tolist(), at_edges.T, strict=False))
        for item in occurrences:
            nearest = min(starts, key=lambda time: abs(time - item.time))
            starts[nearest if abs(nearest - item.time) < instant else item.time] = item.after
        times = sorted(starts)

        policy = policy.on(np.array([*times, end]))
        first = np.column_stack([starts[time] for time in times])
        deep = bool(faded_states(system, at_edges, USUAL).any())
        states = self.from_starts(policy, inputs, first, samples, rtol, deep)
        # Rounding errors of the integration must not turn a condition such as closed >= 1.
        states[system.resting] = first[system.resting, :, None]
        return replace(self.along(policy, inputs, states), deep=deep, occurrences=occurrences)


def under_policy(system: System, policy: Piecewise) -> System:
    """The system without controls: each is a polynomial in time, whose coefficients are flags."""
    if not system.controls:
        return system
    inner = policy.edges[1:-1]

    def by_interval(values: Array) -> Expr:
        return call(Staircase(inner, values), Name(TIME))

    flags = {BEGUN: by_interval(policy.edges[:-1]), LENGTH: by_interval(np.diff(policy.edges))}
    fraction = Name(FRACTION)
    degree = policy.coefficients.shape[-1] - 1
    controls = {}
    for name, coefficients in zip(system.controls, policy.coefficients, strict=True):
        terms = []
        for k in range(degree + 1):
            flags[f"@{name} {k}"] = by_interval(coefficients[:, k])
            basis = comb(degree, k) * fraction**k * (1 - fraction) ** (degree - k)
            terms.append(Name(f"@{name} {k}") * basis)
        controls[name] = total(terms)

    clock = {DECISION: Name(TIME), FRACTION: (Name(TIME) - Name(BEGUN)) / Name(LENGTH)}
    return replace(
        system,
        controls=(),
        definitions={**flags, **clock, **controls, **system.definitions},
        flags=(*flags, *system.flags),
        crossings=(DECISION, *system.crossings),
        levels={DECISION: tuple(inner.tolist()), **system.levels},
    )
