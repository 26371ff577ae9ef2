"""Which events optimal control can follow, and when they happen under a policy."""

from collections.abc import Mapping
from dataclasses import replace
from itertools import combinations, compress

import numpy as np

from epiframe.arrays import Array
from epiframe.collocation import DynamicProblem
from epiframe.collocation.checked import VIOLATION_ALLOWED
from epiframe.collocation.mesh import Mesh
from epiframe.collocation.problem import SAME_TIME
from epiframe.collocation.resimulation import Trajectory
from epiframe.control.problem import ControlProblem
from epiframe.errors import Faults, InputError, NoSolutionError
from epiframe.expressions import Expr, Name, needed
from epiframe.model.forcing import Jump
from epiframe.results import number

# An event within this share of the horizon from its end has been pressed against it.
PRESSED = 1e-5
# A compartment this far below zero, as a share of the largest, is rounding error.
ROUNDING = 1e-9


def check_events(problem: ControlProblem) -> list[str]:
    """Refuses those that cannot be followed. Returns lesser worries."""
    system = problem.dynamic.system
    if not system.jumps:
        return []
    with Faults() as faults:
        for jump in system.jumps:
            _check_event(problem, jump, faults)
            _check_repeats(problem, jump.name, faults)
    if system.conditional and problem.levels:
        raise InputError(
            f"cannot be combined with the event '{system.conditional[0].name}', which a condition sets "
            "off; give the event a time with `at`, or let the control take any value",
            "levels",
        )
    timed = _with_timed_events(problem.dynamic)
    if not timed.system.switches_move:
        inputs = np.array(list(system.inputs.values()))
        _refuse_clashes(timed, Mesh.even(timed, inputs, 1, 1).edges, inputs)
    return _check_the_end(problem, "end")


def check_measures(measures: Mapping[str, ControlProblem], faults: Faults, prefix: str = "") -> list[str]:
    """The measures of a policy are as blind to an event at the very end as its objective. Returns worries."""
    worries = []
    for name, measure in measures.items():
        with faults.at():
            worries += _check_the_end(measure, prefix + name)
    return worries


def _with_timed_events(dynamic: DynamicProblem) -> DynamicProblem:
    """A run with other events is a simulation, which has its own checks of what they do."""
    system = dynamic.system
    if not system.conditional:
        return dynamic
    timed = tuple(jump for jump in system.jumps if jump not in system.conditional)
    return replace(dynamic, system=replace(system, jumps=timed))


def _check_the_end(problem: ControlProblem, place: str) -> list[str]:
    """The last node has the state from before an event at the very end, and a simulation that after it.

    A value at the end would be wrong, and is refused. A peak or a cap may be, and gets a warning.
    """
    if not problem.model.events or problem.dynamic.free_end:
        return []
    dynamic = _with_timed_events(problem.dynamic)
    system = dynamic.system
    inputs = np.array(list(system.inputs.values()))
    horizon = dynamic.end - dynamic.start
    edges = np.append(Mesh.even(dynamic, inputs, 1, 1).edges, dynamic.end + 2 * SAME_TIME * horizon)
    last = list(compress(system.jumps, dynamic.events.happening(edges, inputs)[:, -1]))

    def changing(*formulas: Expr) -> list[str]:
        read = needed(formulas, system.definitions)
        return [jump.name for jump in last if not read.isdisjoint(jump.changes)]

    implied = {item.text for item in problem.all_conditions if item.implied}
    at_end = {"final()": changing(dynamic.objective, *(item.excess for item in dynamic.final))}
    at_end |= {f"'{item.text}'": changing(item.excess) for item in dynamic.path if item.at == dynamic.end}
    with Faults() as faults:
        for reader, events in at_end.items():
            for event in events:
                faults.add(
                    f"the event '{event}' happens at the very end, and changes what {reader} reads; "
                    "end a little earlier or later",
                    place,
                )
    return [
        f"the event '{event}' happens at the very end, and '{item.text}' does not see what it does; "
        "end a little earlier or later"
        for item in dynamic.path
        if item.at is None and item.text not in implied
        for event in changing(item.excess)
    ]


def _check_event(problem: ControlProblem, jump: Jump, faults: Faults) -> None:
    system = problem.dynamic.system
    if read := needed(jump.changes.values(), system.definitions).intersection(system.controls):
        faults.add(
            f"the event '{jump.name}' reads the control '{min(read)}', which has no value at one "
            "instant. Make its size a parameter under `optimize`"
        )
    if read := needed([jump.trigger], system.definitions).intersection(system.controls):
        faults.add(
            f"the event '{jump.name}' is set off by the control '{min(read)}', which has no value at one "
            "instant. Make its time or its threshold a parameter under `optimize`"
        )


def _check_repeats(problem: ControlProblem, event: str, faults: Faults) -> None:
    model = problem.model
    if read := needed(model.events[event].spans(), model.formulas).intersection(problem.ranges):
        faults.add(
            f"how often the event '{event}' happens before its `until` jumps as '{min(read)}' changes, which "
            'no optimiser can see. Fix the number of rounds, as in at = "first", every = "gap", '
            'until = "first + (rounds - 1)*gap", and sweep that'
        )


def _refuse_clashes(dynamic: DynamicProblem, edges: Array, inputs: Array) -> None:
    events = zip(dynamic.system.jumps, dynamic.events.happening(edges, inputs), strict=True)
    for (first, happens), (second, also) in combinations(events, 2):
        shared = first.changes.keys() & second.changes.keys()
        if shared and (happens & also).any():
            raise InputError(
                f"at t = {number(edges[:-1][happens & also][0])}, the events '{first.name}' and "
                f"'{second.name}' both set {min(shared)}. Make them one event, or put one a little later"
            )


def pressed_against_the_end(problem: ControlProblem, run: Trajectory) -> list[str]:
    """A worry for each event that the optimum has at its end, on either side, by choice of either time."""
    dynamic = _with_timed_events(problem.dynamic)
    system = dynamic.system
    if not (system.jumps and (system.switches_move or dynamic.free_end)):
        return []
    end = run.times[-1, -1]
    edges = end + 2 * PRESSED * (end - dynamic.start) * np.array([-1, 0, 1])
    # The first of these intervals only gives the flags from before the second.
    pressed = list(compress(system.jumps, dynamic.events.happening(edges, run.inputs)[:, -1]))
    if dynamic.free_end:
        return [
            f"the free end, {number(end)}, lies just before or just after the event '{jump.name}', whichever "
            "is better. A simulation to exactly that time has the values after the event"
            for jump in pressed
        ]
    return [
        f"the optimum puts the event '{jump.name}' just before or just after the end, {number(end)}. Its "
        "cost or its effect is then cut off, so the answer depends on `end`; try another"
        for jump in pressed
        if not needed([jump.trigger], system.definitions).isdisjoint(problem.ranges)
    ]


def _leeway(problem: ControlProblem, compartment: str) -> float:
    """How far below zero a constraint X >= 0 lets it be. An optimum that empties it is no closer."""
    texts = {item.text for item in problem.all_conditions if item.excess == -Name(compartment)}
    sizes = [item.size for item in problem.dynamic.path if item.text in texts]
    return VIOLATION_ALLOWED * problem.tolerance * max(sizes, default=0.0)


def refuse_impossible_events(problem: ControlProblem, run: Trajectory, optimised: bool) -> None:
    """Raises where a simulation would: if two clash, or one leaves a compartment below zero.

    A constraint can only help a run that was `optimised`.
    """
    dynamic = problem.dynamic
    system = dynamic.system
    if system.conditional or not system.jumps:
        return
    edges = np.append(run.times[:, 0], run.times[-1, -1])
    _refuse_clashes(dynamic, edges, run.inputs)
    for jump, happens in zip(system.jumps, dynamic.events.happening(edges, run.inputs), strict=True):
        for name in filter(system.unsigned.__contains__, jump.changes):
            after = run.states[system.states.index(name), :, 0]
            below = happens & (after < -max(ROUNDING * np.abs(run.states).max(), _leeway(problem, name)))
            if below.any():
                other_way = f', or put "{name} >= 0" under subject_to' if optimised else ""
                raise NoSolutionError(
                    f"the event '{jump.name}' takes {name} below zero at t = {number(edges[:-1][below][0])}; "
                    f"limit what it removes with min(){other_way}"
                )


def event_times(problem: ControlProblem, run: Trajectory) -> dict[str, Array]:
    """Watched runs leave out those that change nothing."""
    dynamic = problem.dynamic
    jumps = dynamic.system.jumps
    if dynamic.system.conditional:
        effective = [item for item in run.occurrences if item.is_effective]
        return {
            jump.name: np.array([item.time for item in effective if item.event == jump.name])
            for jump in jumps
        }
    edges = np.append(run.times[:, 0], run.times[-1, -1])
    happening = dynamic.events.happening(edges, run.inputs)
    return {jump.name: edges[:-1][happens] for jump, happens in zip(jumps, happening, strict=True)}
