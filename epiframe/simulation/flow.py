"""One ODE, carried by CVODES across the stretches between switches, and through its events."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property, lru_cache

import casadi
import numpy as np

from epiframe.arrays import Array
from epiframe.errors import NoSolutionError
from epiframe.simulation import accuracy
from epiframe.simulation.accuracy import Method, smallest_size
from epiframe.simulation.marching import Marcher, Steps
from epiframe.simulation.quiet import quietly
from epiframe.simulation.rescue import Stretch, rescue, rescue_atol
from epiframe.simulation.symbolic import Symbolic
from epiframe.simulation.watching import FRACTIONS


@dataclass(frozen=True)
class Effort:
    """How hard to try: the `methods` in turn, for a run whose smallest initial value is `size`.

    With `diagnose`, a failure is explained. `floors` collects those of the methods that it has taken.
    """

    methods: Sequence[Method]
    size: float
    diagnose: bool = False
    floors: set[float] = field(default_factory=set)


class Flow:
    """x' = rates, where the first `size` states are the system's, and any others are their slopes."""

    def __init__(self, symbolic: Symbolic, rtol: float, x: casadi.SX, rates: casadi.SX) -> None:
        constants = casadi.vertcat(symbolic.p, symbolic.flags)
        self.system = symbolic.system
        self.rtol = rtol
        self.size = symbolic.x.numel()
        self.ode = casadi.Function("ode", [symbolic.t, x, constants], [rates], ["t", "x", "p"], ["ode"])
        # CVODES reads a parameter that events change as a constant, or rounding errors would leak into a 0.
        self.resting = symbolic.system.resting
        held = casadi.SX.sym("held", len(self.resting))
        if self.resting:
            rates = casadi.substitute(rates, x[self.resting, 0], held)
        self.dae = {"t": symbolic.t, "x": x, "p": casadi.vertcat(constants, held), "ode": rates}
        # Making a solver costs as much as running it, and a fit asks for the same ones again and again.
        self._solver = lru_cache(maxsize=64)(self._new_solver)
        self._scanner = lru_cache(maxsize=8)(self._new_scanner)

    def _new_solver(
        self, method: Method, size: float, start: float, stops: bytes, longest_step: float | None
    ) -> casadi.Function:
        options = method.options(self.rtol, size, longest_step)
        return casadi.integrator("flow", "cvodes", self.dae, start, np.frombuffer(stops).tolist(), options)

    def _new_scanner(self, method: Method, size: float) -> casadi.Function:
        """A solver in the fraction of a span, whose beginning and length come before the constants."""
        fraction = casadi.SX.sym("fraction")
        span = casadi.SX.sym("span", 2)
        rates = span[1] * casadi.substitute(self.dae["ode"], self.dae["t"], span[0] + span[1] * fraction)
        dae = {"t": fraction, "x": self.dae["x"], "p": casadi.vertcat(span, self.dae["p"]), "ode": rates}
        options = method.options(self.rtol, size, FRACTIONS[1] if self.system.drifts else None)
        return casadi.integrator("scan", "cvodes", dae, 0.0, FRACTIONS.tolist(), options)

    @cached_property
    def _marcher(self) -> Marcher:
        return Marcher(self.ode)

    def along(self, stretch: Stretch, effort: Effort) -> Array:
        """The states [state, stop]."""
        stops = stretch.stops.tobytes()

        def solved(method: Method) -> casadi.DM:
            solver = self._solver(method, effort.size, stretch.begin, stops, stretch.longest_step)
            return solver(x0=stretch.state, p=np.append(stretch.constants, stretch.state[self.resting]))["xf"]

        return self._by_any_method(solved, stretch, effort)

    def scan(self, constants: Array, effort: Effort, begin: float, end: float, state: Array) -> Array:
        """The states [state, fraction] at `FRACTIONS` of the way from `begin` to `end`."""

        def solved(method: Method) -> casadi.DM:
            given = [begin, end - begin, *constants, *state[self.resting]]
            return self._scanner(method, effort.size)(x0=state, p=given)["xf"]

        stretch = Stretch(begin, begin + (end - begin) * FRACTIONS[1:], state, constants, None)
        path = self._by_any_method(solved, stretch, effort)
        return np.column_stack([state, path[:, -len(stretch.stops) :]])

    def march(self, edges: Array, constants: Array, state: Array, effort: Effort) -> Steps | None:
        """Explicit steps from the first edge to the last; None if the model is too stiff for them."""
        method = effort.methods[0]
        atol = np.full(len(state), method.floor * effort.size)
        steps = self._marcher.steps(edges, constants, state, self.rtol, atol)
        return steps and Steps(steps.times, _without_noise(steps.states, state, method, effort.size))

    def _by_any_method(
        self, solved: Callable[[Method], casadi.DM], stretch: Stretch, effort: Effort
    ) -> Array:
        for method in effort.methods:
            try:
                with quietly():
                    path = solved(method).full()
            except RuntimeError:
                continue
            if np.isfinite(path).all():
                path = _without_noise(path, stretch.state, method, effort.size)
                path[self.resting] = stretch.state[self.resting, None]
                effort.floors.add(method.floor)
                return path
        if effort.diagnose and len(stretch.state) == self.size:
            effort.floors.add(rescue_atol(stretch) / effort.size)
            return rescue(self.system, self.ode, stretch)
        raise NoSolutionError("the model cannot be integrated at these values")


def _without_noise(path: Array, first: Array, method: Method, size: float) -> Array:
    """Far below the absolute tolerance there is only rounding noise, which would print as 1e-30."""
    noise = min(method.floor * size, accuracy.USUAL * smallest_size(first)) / 100
    return np.where(np.abs(path) < noise, 0.0, path)
