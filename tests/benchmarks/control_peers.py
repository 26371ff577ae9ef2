"""The control problems as a user of CasADi's Opti or of rockit would write them, and one judge for all."""

from collections.abc import Callable
from dataclasses import dataclass

import casadi
import numpy as np
from scipy.integrate import solve_ivp

IPOPT = {"print_level": 0, "sb": "yes", "tol": 1e-8, "mumps_permuting_scaling": 0}


@dataclass
class Problem:
    """Well scaled by hand. `parts(x, u)` gives the rates, the running cost, and an excess that must stay
    below 0.
    """

    parts: Callable
    initial: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    guess: np.ndarray
    end: float

    def function(self):
        x, u = casadi.SX.sym("x", len(self.initial)), casadi.SX.sym("u", len(self.lower))
        return casadi.Function("parts", [x, u], list(self.parts(x, u)))

    def guessed_states(self, times):
        parts = self.function()
        return solve_ivp(
            lambda _, x: parts(x, self.guess)[0].full().ravel(),
            (0, self.end),
            self.initial,
            t_eval=np.minimum(times, self.end),
        ).y

    def judged(self, policy):
        """The objective under controls [control, interval, end], by SciPy."""
        parts, state = self.function(), np.append(self.initial, 0)
        length = self.end / policy.shape[1]
        for first, last in policy.transpose(1, 2, 0):

            def at(t, x, first=first, last=last):
                return parts(x[:-1], first + (last - first) * t / length)

            run = solve_ivp(
                lambda t, x: casadi.vertcat(*at(t, x)[:2]).full().ravel(),
                (0, length),
                state,
                "DOP853",
                rtol=1e-10,
                atol=1e-12,
            )
            state = run.y[:, -1]
        return state[-1]


def diphtheria():
    def parts(x, u):
        s, e, i, q, r = casadi.vertsplit(x)
        rates = [
            (0.5 - u[0]) * 0.017 - 0.57 * s * i - 0.006 * s,
            0.57 * s * i - 0.236 * e,
            0.23 * e - (u[1] + 0.006) * i,
            u[1] * i - 0.506 * q,
            (0.5 + u[0]) * 0.017 + 0.5 * q - 0.006 * r,
        ]
        return casadi.vertcat(*rates), i + casadi.sumsqr(u) / 2, 0

    return Problem(
        parts,
        np.array([0.95, 0, 0.05, 0, 0]),
        np.array([0, 0.1]),
        np.array([0.5, 1]),
        np.array([0.1, 0.3]),
        100,
    )


def two_strain():
    """In thousands of people, and so is the cost."""

    def parts(x, u):
        s, t, l1, i1, l2, i2 = casadi.vertsplit(x)
        first, second, mu, lapse = 13 * i1 / 30, 0.029 * i2 / 30, 0.0143, 1 - u[1]
        rates = [
            mu * 30 - (first + second + mu) * s,
            2 * u[0] * l1 + (1 - 0.5 * lapse) * i1 - (first + second + mu) * t,
            first * (s + t) + 0.4 * lapse * i1 - (mu + 0.5 + 2 * u[0] + second) * l1,
            0.5 * l1 - (mu + 1) * i1,
            0.1 * lapse * i1 + second * (s + l1 + t) - (mu + 1) * l2,
            l2 - mu * i2,
        ]
        return casadi.vertcat(*rates), l2 + i2 + 0.025 * u[0] ** 2 + 0.25 * u[1] ** 2, 0

    return Problem(
        parts, np.array([19, 0.25, 9, 1, 0.5, 0.25]), np.full(2, 0.05), np.full(2, 0.95), np.full(2, 0.5), 5
    )


def age_vaccination(contacts, population):
    """In per cent of each age group and per cent a day; the cost is per head."""
    weights, count = population / population.sum(), len(population)

    def parts(x, u):
        s, e, i = casadi.vertsplit(x, count)
        infection = 0.025 * (contacts @ i) / 100 * s
        rates = casadi.vertcat(-infection - u * s / 100, infection - 0.25 * e, 0.25 * e - 0.2 * i)
        return (
            rates,
            casadi.dot(weights, i / 100 + 10 * (u / 100) ** 2),
            casadi.dot(population, u * s) / 1e10 - 1,
        )

    return Problem(
        parts,
        np.repeat([99.9, 0, 0.1], count),
        np.zeros(count),
        np.full(count, 5.0),
        np.full(count, 0.3),
        180,
    )


def opti(problem, intervals, degree, linear, expand):
    """Radau collocation in a loop over the intervals, as in CasADi's own examples."""
    nlp, parts, length = casadi.Opti(), problem.function(), problem.end / intervals
    points = casadi.collocation_points(degree, "radau")
    slopes, _, weights = casadi.collocation_coeff(points)
    states, controls = (
        nlp.variable(len(problem.initial), intervals * degree + 1),
        nlp.variable(len(problem.lower), intervals + linear),
    )
    nlp.subject_to(states[:, 0] == problem.initial)
    nlp.subject_to(
        nlp.bounded(
            np.tile(problem.lower, controls.shape[1]),
            casadi.vec(controls),
            np.tile(problem.upper, controls.shape[1]),
        )
    )
    cost = 0
    for k in range(intervals):
        own = states[:, k * degree : (k + 1) * degree + 1]
        held = (
            controls[:, k] @ casadi.DM([1 - np.array(points)]) + controls[:, k + linear] @ casadi.DM([points])
            if linear
            else controls[:, k]
        )
        rates, running, _ = parts(own[:, 1:], held)
        nlp.subject_to(casadi.vec(own @ slopes - length * rates) == 0)
        cost += length * running @ weights
    nlp.minimize(cost)
    nlp.set_initial(
        states, problem.guessed_states(np.append(0, length * (np.arange(intervals)[:, None] + points)))
    )
    nlp.set_initial(controls, np.tile(problem.guess[:, None], controls.shape[1]))
    nlp.solver("ipopt", {"expand": expand, "print_time": False, "detect_simple_bounds": True}, IPOPT)
    found = nlp.solve().value(controls)
    return np.stack([found[:, :intervals], found[:, linear:]], axis=-1)


def opti_on_mesh(problem, edges, degree):
    """The objective by Radau collocation between the given edges, with a control at every point."""
    nlp, parts, lengths = casadi.Opti(), problem.function(), np.diff(edges)
    points = casadi.collocation_points(degree, "radau")
    slopes, _, weights = casadi.collocation_coeff(points)
    count = len(lengths) * degree
    states, controls = nlp.variable(len(problem.initial), count + 1), nlp.variable(len(problem.lower), count)
    nlp.subject_to(states[:, 0] == problem.initial)
    nlp.subject_to(
        nlp.bounded(np.tile(problem.lower, count), casadi.vec(controls), np.tile(problem.upper, count))
    )
    cost = 0
    for k, length in enumerate(lengths):
        own = states[:, k * degree : (k + 1) * degree + 1]
        rates, running, excess = parts(own[:, 1:], controls[:, k * degree : (k + 1) * degree])
        nlp.subject_to(casadi.vec(own @ slopes - length * rates) == 0)
        nlp.subject_to(excess <= 0)
        cost += length * running @ weights
    nlp.minimize(cost)
    nlp.set_initial(
        states, problem.guessed_states(np.append(0, edges[:-1, None] + lengths[:, None] * points))
    )
    nlp.set_initial(controls, np.tile(problem.guess[:, None], count))
    # With this many bounds, the barrier leaves the objective 2e-6 too high at the usual tolerance.
    nlp.solver(
        "ipopt", {"expand": True, "print_time": False, "detect_simple_bounds": True}, IPOPT | {"tol": 1e-9}
    )
    return nlp.solve().value(cost)


def rockit(problem, intervals, collocation):
    """With piecewise-linear controls, which reach the accuracy on far fewer intervals."""
    from rockit import DirectCollocation, MultipleShooting, Ocp

    ocp = Ocp(T=problem.end)
    x, u = ocp.state(len(problem.initial)), ocp.control(len(problem.lower), order=1)
    rates, running, _ = problem.parts(x, u)
    ocp.set_der(x, rates)
    ocp.add_objective(ocp.integral(running))
    ocp.subject_to(ocp.at_t0(x) == problem.initial)
    ocp.subject_to(casadi.DM(problem.lower) <= (u <= casadi.DM(problem.upper)))
    times = np.linspace(0, problem.end, intervals + 1)
    ocp.set_initial(
        x, casadi.interpolant("guess", "linear", [times], problem.guessed_states(times).T.ravel())(ocp.t)
    )
    ocp.set_initial(u, problem.guess)
    ocp.solver("ipopt", {"expand": True, "print_time": False, "ipopt": IPOPT})
    ocp.method(
        DirectCollocation(N=intervals, degree=3)
        if collocation
        else MultipleShooting(N=intervals, M=2, intg="rk")
    )
    found = ocp.solve().sample(u, grid="control")[1].T
    return np.stack([found[:, :-1], found[:, 1:]], axis=-1)
