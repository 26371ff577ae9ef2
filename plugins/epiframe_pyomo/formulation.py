"""A discrete problem as a Pyomo.DAE model."""

from collections import ChainMap
from itertools import product
from typing import Any

import numpy as np
from pyomo import core, dae
from pyomo.common.gc_manager import PauseGC

from epiframe.plugin import DiscreteProblem, Term, lower, lower_all, radau
from epiframe_pyomo.target import PYOMO


def formulate(discrete: DiscreteProblem) -> Any:
    with PauseGC():
        return _Formulation(discrete).model


class _Formulation:
    """The variables are scaled; `state`, `control` and `cost` give them in real units."""

    def __init__(self, discrete: DiscreteProblem) -> None:
        self.discrete, self.problem, self.mesh = discrete, discrete.problem, discrete.mesh
        self.system = self.problem.system
        self.times: list[float] = self.mesh.node_times.tolist()
        self.scale = dict(
            zip(product(self.system.states, self.times), discrete.states.scale.ravel().tolist(), strict=True)
        )
        self.model = core.ConcreteModel()
        self._declare_variables()
        self.scopes: dict[int, dict[str, Any]] = {}
        self._add_dynamics()
        self._add_constraints()
        self._add_objective()

    def _declare_variables(self) -> None:
        m, discrete = self.model, self.discrete
        m.t = dae.ContinuousSet(initialize=self.times)
        m.states = core.Set(initialize=self.system.states)
        m.controls = core.Set(initialize=self.system.controls)
        m.x = core.Var(m.states, m.t)
        m.dx = dae.DerivativeVar(m.x, wrt=m.t, initialize=0.0)
        m.coefficient = core.Var(range(len(discrete.coefficients.guess)))
        m.unknown = core.Var(range(len(discrete.unknowns.guess)))
        for component, given in (
            (m.x, discrete.states),
            (m.coefficient, discrete.coefficients),
            (m.unknown, discrete.unknowns),
        ):
            columns = (part.ravel().tolist() for part in (given.guess, given.lower, given.upper))
            for variable, guess, low, high in zip(component.values(), *columns, strict=True):
                variable.set_value(guess, skip_validation=True)
                variable.bounds = (low, high)
        self.inputs = {
            name: float(discrete.unknowns.scale[k]) * m.unknown[k]
            for k, name in enumerate(self.system.inputs)
        }
        guess = discrete.unknowns.guess
        self.edges = [
            float(edge - moves @ guess)
            + sum(float(moves[k]) * m.unknown[k] for k in np.flatnonzero(moves).tolist())
            for edge, moves in zip(self.mesh.edges, discrete.motion, strict=True)
        ]
        point_at = dict(zip(self.times, [0, *self.mesh.points.collocated.tolist()], strict=True))
        m.state = core.Expression(m.states, m.t, rule=lambda m, name, t: self.scale[name, t] * m.x[name, t])
        m.control = core.Expression(m.controls, m.t, rule=lambda m, name, t: self._control(name, point_at[t]))

    def _control(self, name: str, point: int) -> Any:
        row = self.system.controls.index(name)
        which, weights = (part[row, point].tolist() for part in self.discrete.control_basis)
        return sum(
            weight * self.model.coefficient[k] for k, weight in zip(which, weights, strict=True) if weight
        )

    def _scope(self, point: int) -> dict[str, Any]:
        if point not in self.scopes:
            self.scopes[point] = self._scope_with(
                point, self.discrete.flags[:, self.mesh.points.interval[point]]
            )
        return self.scopes[point]

    def _scope_with(self, point: int, flags: Any) -> dict[str, Any]:
        """Every name of the system at one point."""
        m, points = self.model, self.mesh.points
        interval, fraction, t = (
            points.interval[point],
            float(points.fraction[point]),
            self.times[points.node[point]],
        )
        known = {
            "t": (1 - fraction) * self.edges[interval] + fraction * self.edges[interval + 1],
            **self.inputs,
        }
        known |= {name: self.scale[name, t] * m.x[name, t] for name in self.system.states}
        known |= {
            name: m.control[name, t].expr if fraction else self._control(name, point)
            for name in self.system.controls
        }
        return lower_all(
            self.system.definitions, PYOMO, known | dict(zip(self.system.flags, flags.tolist(), strict=True))
        )

    def _add_dynamics(self) -> None:
        """What `dae.collocation` would add, but with a degree for each interval."""
        m, mesh, system = self.model, self.mesh, self.system
        m.initial = core.Constraint(m.states)
        m.ode = core.Constraint(m.states, m.t)
        m.dx_disc_eq = core.Constraint(m.states, m.t)
        for name, initial in system.initial.items():
            start = (name, self.times[0])
            m.initial[name] = m.x[start] - lower(initial, PYOMO, self._scope(0)) / self.scale[start] == 0
        for k, (first, degree) in enumerate(
            zip(mesh.first_nodes.tolist(), mesh.degrees.tolist(), strict=False)
        ):
            times = self.times[first : first + degree + 1]
            nominal, length = times[-1] - times[0], self.edges[k + 1] - self.edges[k]
            for row, name in enumerate(system.states):
                values, scale = [m.x[name, t] for t in times], self.scale[name, times[-1]]
                derivative = radau(degree).derivative * [self.scale[name, t] / scale for t in times]
                slopes = derivative @ self.discrete.states.guess[row, first : first + degree + 1] / nominal
                for j, (t, weights) in enumerate(zip(times[1:], derivative.tolist(), strict=True)):
                    slope = m.dx[name, t]
                    slope.set_value(float(slopes[j]))
                    rate = lower(system.rates[name], PYOMO, self._scope(first + k + j + 1))
                    m.ode[name, t] = nominal * slope - length / scale * rate == 0
                    m.dx_disc_eq[name, t] = (
                        sum(w * x for w, x in zip(weights, values, strict=True)) == nominal * slope
                    )
        m.reclassify_component_type(m.dx, core.Var)

    def _add_constraints(self) -> None:
        m, discrete = self.model, self.discrete
        m.path, m.final = core.Constraint(core.Any), core.Constraint(core.Any)
        imposed: list[tuple[Any, ...]] = [
            (m.path, (row, point), constraint, point, equal)
            for row, (constraint, (points, equalities)) in enumerate(
                zip(self.problem.pointwise, discrete.path_points, strict=True)
            )
            for point, equal in zip(points.tolist(), equalities.tolist(), strict=True)
        ]
        last = len(self.mesh.points.node) - 1
        imposed += [(m.final, row, item, last, item.equality) for row, item in enumerate(self.problem.final)]
        for component, key, constraint, point, equal in imposed:
            excess = lower(constraint.excess, PYOMO, self._scope(point)) / constraint.size
            # What no variable can change is left to verification.
            if core.is_potentially_variable(excess):
                component[key] = excess == 0 if equal else excess <= 0
        m.edge_order = core.ConstraintList()
        for k in discrete.stretchable.tolist():
            nominal = float(self.mesh.edges[k + 1] - self.mesh.edges[k])
            m.edge_order.add((self.edges[k + 1] - self.edges[k] - float(discrete.shortest)) / nominal >= 0)

    def _add_objective(self) -> None:
        m = self.model
        at_end = lower(self.problem.objective, PYOMO, self._scope(len(self.mesh.points.node) - 1))
        m.cost = core.Expression(expr=at_end + sum(map(self._term, self.problem.terms)))
        m.objective = core.Objective(expr=m.cost / self.discrete.objective_scale)

    def _term(self, term: Term) -> Any:
        m, mesh = self.model, self.mesh
        points = np.searchsorted(mesh.points.node, mesh.nodes_at(term.times)).tolist()
        flags = self.problem.switches.flags(term.times, self.discrete.guess.inputs)
        own: dict[str, Any] = {name: list(values) for name, values in term.data.items()}
        for name, (state, times) in term.earlier.items():
            own[name] = [m.state[state, self.times[node]] for node in mesh.nodes_at(times)]
        return sum(
            lower(
                term.expr,
                PYOMO,
                ChainMap({name: own[name][k] for name in own}, self._scope_with(point, flags[:, k])),
            )
            for k, point in enumerate(points)
        )
