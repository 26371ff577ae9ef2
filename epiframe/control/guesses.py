"""Constant policies, ranked by a rough simulation: the starts for a model that cannot be explored."""

import numpy as np

from epiframe.arrays import Array
from epiframe.collocation import DynamicProblem, Piecewise
from epiframe.collocation.first_mesh import ROUGH_RTOL
from epiframe.collocation.iterate import Candidate
from epiframe.collocation.mesh import FOLLOWING, Mesh
from epiframe.control.problem import ControlProblem
from epiframe.errors import NoSolutionError

# Shares of each control's range.
LEVELS = (0.4, 0.08, 0.85)
# For bounds far wider than any sensible policy, which show as the least of `LEVELS` doing best.
EXTREME_LEVELS = (0.005, 1e-4, 0.0, 1.0)
# Shares of the range of a free end or an optimised constant.
INPUT_SHARES = (0.05, 0.2, 0.5, 0.95)
# For a range so wide that none of those can be simulated, as when an event's size overdraws a compartment.
LEAST_INPUT_SHARES = (0.005, 1e-4, 0.0)
RANDOM_STRETCHES = 6
# Enough intervals to see a constraint being broken.
WATCHED_INTERVALS = 4
# Rough runs cannot tell violations below this apart.
ROUGHLY_FEASIBLE = 1e-3


def constant_candidates(problem: ControlProblem) -> list[Candidate]:
    """Constant policies, best first."""
    found = _constants(problem, LEVELS)
    if not found or np.array_equal(found[0].policy.coefficients[:, 0, 0], levels_at(problem, min(LEVELS))):
        found = ranked(found + _constants(problem, EXTREME_LEVELS))
    if not found and _ranged(problem.dynamic):
        found = _constants(problem, LEVELS, LEAST_INPUT_SHARES)
    if not found:
        raise NoSolutionError(
            "the model blows up, or a rate becomes NaN, under every constant policy tried between the "
            "bounds. Run a simulate step to see where, and narrow the bounds or shorten the horizon"
        )
    return found


def _constants(
    problem: ControlProblem, shares: tuple[float, ...], input_shares: tuple[float, ...] = INPUT_SHARES
) -> list[Candidate]:
    dynamic = problem.dynamic
    found = []
    for input_share in input_shares if _ranged(dynamic) else input_shares[:1]:
        inputs = inputs_at(dynamic, input_share)
        edges = _edges(dynamic, inputs, 1)
        # Without a control, all the shares are one policy.
        for share in shares if problem.controls else shares[:1]:
            found += tried(problem, Piecewise.constant(edges, levels_at(problem, share)), inputs)
    return ranked(found)


def ranked(candidates: list[Candidate]) -> list[Candidate]:
    return sorted(candidates, key=lambda item: (max(item.violation, ROUGHLY_FEASIBLE), item.objective))


def typical_objective(candidates: list[Candidate]) -> float:
    return min((abs(candidate.objective) for candidate in candidates if candidate.objective), default=1.0)


def random_candidates(problem: ControlProblem, count: int) -> list[Candidate]:
    random = np.random.default_rng(problem.seed)
    found = []
    for _ in range(count):
        inputs = inputs_at(problem.dynamic, random.uniform(size=len(_ranged(problem.dynamic))))
        edges = _edges(problem.dynamic, inputs, RANDOM_STRETCHES)
        # Squared, since a small effort is the more often right.
        shares = random.uniform(size=(len(edges) - 1, len(problem.controls))) ** 2
        found += tried(problem, Piecewise.constant(edges, levels_at(problem, shares).T), inputs)
    return found


def default_levels(problem: ControlProblem) -> Array:
    return np.clip(
        [problem.model.values[name] for name in problem.controls], *problem.dynamic.control_bounds.T
    )


def levels_at(problem: ControlProblem, shares: float | Array) -> Array:
    """The controls [..., control] at shares of their ranges. An unbounded one is within 1 of its default."""
    lower, upper = problem.dynamic.control_bounds.T
    defaults = default_levels(problem)
    lower = np.where(np.isfinite(lower), lower, defaults - 1)
    upper = np.where(np.isfinite(upper), upper, defaults + 1)
    return lower + shares * (upper - lower)


def inputs_at(dynamic: DynamicProblem, shares: float | Array) -> Array:
    """With a free end and each optimised constant at shares of their ranges."""
    inputs = np.array(list(dynamic.system.inputs.values()), float)
    ranged = _ranged(dynamic)
    lower, upper = np.array([dynamic.bounds[name] for name in ranged]).reshape(-1, 2).T
    inputs[[dynamic.position(name) for name in ranged]] = lower + shares * (upper - lower)
    return inputs


def _ranged(dynamic: DynamicProblem) -> list[str]:
    return [name for name in dynamic.system.inputs if name not in dynamic.peaks]


def _edges(dynamic: DynamicProblem, inputs: Array, count: int) -> Array:
    return Mesh.even(dynamic, inputs, max(count, WATCHED_INTERVALS if dynamic.path else 1), 1).edges


def tried(problem: ControlProblem, policy: Piecewise, inputs: Array) -> list[Candidate]:
    """The policy as a candidate, unless it cannot be integrated."""
    try:
        run = problem.resimulation.run(policy, inputs, len(FOLLOWING), ROUGH_RTOL)
    except NoSolutionError:
        return []
    usable = np.isfinite(run.objective + run.violation)
    return [Candidate(policy, run.inputs, run.objective, run.violation)] if usable else []
