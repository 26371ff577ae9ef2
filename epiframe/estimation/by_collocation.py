"""The estimator that any transcription becomes: the core finds the basin, and collocation its optimum."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from epiframe.arrays import Array
from epiframe.collocation import DiscreteProblem, DynamicProblem, Piecewise, Term, Transcriber, Transcription
from epiframe.collocation.discrete import Guess, Iterate
from epiframe.collocation.mesh import FOLLOWING, Mesh, following
from epiframe.collocation.piecewise import times_in
from epiframe.errors import InputError, NoSolutionError
from epiframe.estimation.estimate import Estimate
from epiframe.estimation.estimator import LocalEstimator
from epiframe.estimation.evaluation import EXACT, Observations
from epiframe.estimation.loss import MEAN, NOISE
from epiframe.estimation.problem import NEAR_ENOUGH, FitProblem
from epiframe.expressions import Expr, Name, call, names, substitute, total
from epiframe.simulation import System

# IPOPT's, relative to the objective.
TOLERANCE = 1e-7
# How closely the polynomials of each mesh in turn follow the simulated states. The error at the nodes, where
# the observations are, falls with nearly the square of this.
MESH_ACCURACIES = (1e-3, 3e-5, 1e-6, 3e-8)
FIRST_INTERVALS = 8
MOST_INTERVALS = 600
# Every observation is an edge. Where they are dense, the intervals are short and need no high degree.
DENSE = 40
DENSE_DEGREE = 3
SPARSE_DEGREE = 5
# IPOPT's tolerance is relative to the objective at its start. After a fall by this factor, it solves again.
RESCALE_AFTER = 300
# A change point on an observation is moved off it by this share of the horizon, so that each keeps its edge.
NUDGE = 1e-7
# As a share of an interval.
BEFORE_THE_EDGE = 1e-3


class CollocationEstimator(LocalEstimator):
    """`transcriber(problem, options)` returns the plugin's `Transcription`."""

    includes = "epiframe's search on the batch engine, then collocation from its best optimum"
    explores = True

    def __init__(
        self,
        name: str,
        summary: str,
        transcriber: Transcriber,
        check_options: Callable[[Mapping[str, Any]], None] | None = None,
    ) -> None:
        self.name = name
        self.summary = summary
        self.transcriber = transcriber
        self._check_options = check_options

    def check_options(self, options: Mapping[str, Any]) -> None:
        if self._check_options:
            self._check_options(options)

    def check_problem(self, problem: FitProblem) -> None:
        system = problem.evaluation.system
        for jump in system.watched:
            raise InputError(
                f"the event {jump.name} is set off by the state, which collocation cannot follow; use "
                '"shooting"'
            )
        if system.jumps:
            # Asked with a plain problem, since a transcription that knows no events must never get one.
            plain = _dynamic_problem(problem, replace(system, jumps=(), endemic=False), np.zeros(0))
            if "jumps" not in getattr(self.transcriber(plain, {}), "features", ()):
                raise InputError(
                    f"'{self.name}' cannot follow the event {system.jumps[0].name}; use \"shooting\""
                )

    def descend(self, problem: FitProblem, start: Array, options: Mapping[str, Any]) -> Estimate:
        """Solves on ever finer meshes, until the answer's objective is that of its re-simulation."""
        values = start
        objective = problem.loss(start)
        iterations = 0
        self.check_problem(problem)
        for accuracy in MESH_ACCURACIES:
            values = _off_observations(problem, values)
            dynamic = _dynamic_problem(
                problem, _with_known_start(problem, values), _event_times(problem, values)
            )
            transcription = self.transcriber(dynamic, options)
            discrete = _discretised(problem, transcription, values, objective, accuracy)
            solution = transcription.solve(discrete)
            iterations += solution.iterations
            if not solution.settled:
                failure = f"IPOPT said: {solution.message}"
                continue
            failure = "refining the mesh did not bring the objective to that of the re-simulation"
            iterate = discrete.read(solution)
            reached = _values_of(problem, iterate)
            simulated = problem.loss(reached)
            if not np.isfinite(simulated):
                continue
            slack = problem.negligible(simulated, NEAR_ENOUGH / 10)
            faithful = abs(iterate.objective - simulated) <= problem.negligible(simulated)
            well_scaled = problem.size(objective) <= RESCALE_AFTER * problem.size(simulated)
            if faithful and well_scaled and simulated <= objective + slack:
                return Estimate(
                    values=reached,
                    objective=iterate.objective,
                    evaluations=iterations,
                    method=f"Radau collocation on {len(iterate.mesh)} intervals",
                    solver=transcription.solver,
                )
            # A coarse mesh can have optima that the model has not, so only a real gain moves the start.
            if simulated < objective:
                values = reached
                objective = simulated
        raise NoSolutionError(failure, values)


def _discretised(
    problem: FitProblem, transcription: Transcription, values: Array, objective: float, accuracy: float
) -> DiscreteProblem:
    """Starts from a simulation at these values, on a mesh made to follow it."""
    dynamic = transcription.problem
    evaluation = problem.evaluation
    inputs = np.where(problem.logs, 1 + problem.to_unit(values), values)

    def sample(edges: Array) -> Array:
        times = times_in(edges, FOLLOWING)
        if evaluation.system.jumps:
            # An interval ends with the state before an event, and a simulation gives the one after it.
            times[:, -1] -= BEFORE_THE_EDGE * np.diff(edges)
        ascending = np.maximum.accumulate(times.ravel())
        states = evaluation.batch(EXACT).states(problem.start, ascending, values[:, None])
        if np.isnan(states).any():
            raise NoSolutionError("the model cannot be integrated at these values")
        return states[..., 0].T.reshape(-1, *times.shape)

    degree = DENSE_DEGREE if len(evaluation.times) >= DENSE else SPARSE_DEGREE
    first = Mesh.even(dynamic, inputs, FIRST_INTERVALS, degree)
    mesh, states = following(first, sample, accuracy, len(evaluation.times) + MOST_INTERVALS)
    no_controls = Piecewise.constant(mesh.edges, np.zeros(0))
    guess = Guess(inputs, states, no_controls, float(problem.size(objective)), close=True)
    return DiscreteProblem(dynamic, mesh, guess, TOLERANCE)


def _values_of(problem: FitProblem, iterate: Iterate) -> Array:
    on_log_scale = problem.from_unit(np.where(problem.logs, iterate.inputs - 1, 0.0))
    return np.clip(np.where(problem.logs, on_log_scale, iterate.inputs), problem.lower, problem.upper)


def _off_observations(problem: FitProblem, values: Array) -> Array:
    """A mesh has one edge for a change point and an observation at the same time, and would move both."""
    evaluation = problem.evaluation
    times = np.union1d(evaluation.times, [problem.start])
    reach = NUDGE * (times[-1] - times[0])
    for switch in evaluation.accurate.switches.between(times[0] - 1, times[-1] + 1, values):
        if switch.gradient.any() and np.abs(times - switch.time).min() < reach:
            move = 2 * reach * switch.gradient / (switch.gradient @ switch.gradient)
            sides = [side for side in (values - move, values + move) if _within_bounds(problem, side)]
            values = min(sides, key=problem.loss, default=values)
    return values


def _within_bounds(problem: FitProblem, values: Array) -> bool:
    return bool(((problem.lower <= values) & (values <= problem.upper)).all())


def _event_times(problem: FitProblem, values: Array) -> Array:
    evaluation = problem.evaluation
    if not evaluation.system.jumps:
        return np.zeros(0)
    # Past the last observation, so that an event on it is found too.
    switches = evaluation.accurate.switches.between(problem.start - 1, evaluation.times[-1] + 1, values)
    return np.array([problem.start, *(switch.time for switch in switches)])


def _after_events(times: Array, events: Array, horizon: float) -> Array:
    """The node at an event holds the state before it, so an observation there is read a moment later."""
    reach = NUDGE * horizon
    coincide = (np.abs(times[:, None] - events) < reach / 2).any(axis=1)
    return times + reach * coincide


def _dynamic_problem(problem: FitProblem, system: System, events: Array) -> DynamicProblem:
    """The fit in collocation's terms. A parameter on a log scale follows an input between 1 and 2."""
    evaluation = problem.evaluation
    natural: dict[str, Expr] = {}
    bounds = {}
    for unknown, log in zip(problem.unknowns, problem.logs, strict=True):
        if log:
            unit = Name(f"@unit {unknown.name}")
            natural[unknown.name] = unknown.lower * call(
                "exp", np.log(unknown.upper / unknown.lower) * (unit - 1)
            )
            bounds[unit.name] = (1.0, 2.0)
        else:
            bounds[unknown.name] = (unknown.lower, unknown.upper)
    system = replace(
        system,
        inputs={name: lower for name, (lower, _) in bounds.items()},
        definitions={**natural, **system.definitions},
    )
    penalty = total(term.formula for term in evaluation.penalties.terms)
    horizon = float(evaluation.times[-1]) - problem.start
    parts = [replace(part, times=_after_events(part.times, events, horizon)) for part in evaluation.parts]
    terms = tuple(_term(part, evaluation.earlier) for part in parts)
    # Data at the start alone still need an interval.
    end = max(problem.start + 1e-6, *(float(part.times[-1]) for part in parts))
    return DynamicProblem(
        system, problem.start, end, bounds, penalty, terms, populations=_populations(problem)
    )


def _with_known_start(problem: FitProblem, near: Array) -> System:
    """An endemic start has no formula, so it is replaced by its tangent at the values `near`.

    An optimum that stays there meets the exact conditions, and the re-simulation catches one that does not.
    """
    system = problem.evaluation.system
    if not system.endemic:
        return system
    # Before any event at the start, which the transcription applies itself.
    state, slopes = problem.evaluation.accurate.initial(problem.start, near)
    moves = [Name(name) - value for name, value in problem.named(near).items()]
    initial = {
        name: float(state[row])
        + total(float(slope) * move for slope, move in zip(slopes[row], moves, strict=True))
        for row, name in enumerate(system.states)
    }
    return replace(system, initial=initial, endemic=False)


def _term(part: Observations, earlier: Mapping[str, str]) -> Term:
    scorer = part.scorer
    return Term(
        substitute(scorer.point, {MEAN: part.mean, NOISE: part.noise}),
        part.times,
        {name: column[:, 0] for name, column in scorer.data.items()},
        {name: (state, part.period_starts) for name, state in earlier.items() if name in names(part.mean)},
    )


def _populations(problem: FitProblem) -> frozenset[str]:
    """The states that cannot be negative. Of free-form equations, only the infected are sure to be such."""
    model = problem.model
    unsigned = frozenset(name for name, part in model.compartments.items() if not part.signed)
    return frozenset(model.infected) if model.equations or not unsigned else unsigned
