"""Exploring, each attempt, and what happens when a search falls short."""

from pathlib import Path

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epiframe
from epiframe import Model, NoSolutionError, optimal_control
from epiframe.collocation import Piecewise, limits, optimal
from epiframe.collocation.refinement import NlpFailure
from epiframe.control import ControlPlan, ControlSettings, attempts
from epiframe.control.search import Search
from epiframe.control.verification import rerun
from epiframe.plugin import CollocationSolver, ControlSolution, ControlSolver, control_problem
from epiframe_casadi.transcription import CasadiTranscription

YEAR = Model(
    compartments={"S": 6e7 - 1000, "I": 1000},
    controls={"u": {"bounds": [0, 0.8]}},
    definitions={"new": "(1 - u)*0.5*S*I/6e7"},
    equations={"S": "-new", "I": "new - 0.2*I"},
)
HOST = Model(
    compartments={"T": 800, "Ti": 0.04, "V": 1.5},
    controls={"u": {"bounds": [0, 1]}},
    equations={
        "T": "10/(1 + V) - 0.02*T + 0.03*T*(1 - (T + Ti)/1500) - (1 - u)*2.4e-5*V*T",
        "Ti": "(1 - u)*2.4e-5*V*T - 0.5*Ti",
        "V": "150*Ti - 4.4*V",
    },
)


def solved_by(solver, model, **settings):
    return ControlPlan(model, ControlSettings.read(settings), Path(), solver).run()


@pytest.mark.parametrize(("price", "suppresses"), [(6200, True), (5800, False)])
def test_suppression_and_mitigation_trade_places(price, suppresses):
    result = optimal_control(YEAR, end=365, minimize=f"integral({price}*new + 2e9*u^2)", backend="casadi")
    (other,) = result.alternatives
    assert (result.states["S"][-1] > 5e7) == suppresses
    assert 0 < other.excess < 0.05 * result.objective
    assert "locally optimal too" in result.warnings[0]


@pytest.mark.parametrize(
    "attempt",
    [
        attempts.AS_EXPLORED,
        attempts.IN_LOGARITHMS,
        attempts.AFTER_SHOOTING,
        attempts.FROM_AFAR,
        attempts.AS_STATED,
    ],
    ids=lambda attempt: attempt.name,
)
def test_each_attempt_reaches_the_optimum_and_its_costates(attempt):
    """With x' = u·x, log x is the state of the linear-quadratic problem."""
    model = Model(compartments={"x": np.e}, controls={"u": {"bounds": [-2, 4]}}, equations={"x": "u*x"})
    problem = control_problem(model, end=1, minimize="integral(log(x)^2 + u^2)")
    search = Search(problem, CasadiTranscription, {})
    found = search.optimum(attempt, problem.dynamic, search.explore()[0])
    assert found.objective == pytest.approx(np.tanh(1), rel=1e-6)
    assert found.iterate.costates.at(0.0)[0] == pytest.approx(2 * np.tanh(1) / np.e, rel=1e-4)


def test_an_infection_held_decades_below_its_peak_is_solved_in_logarithms():
    stages = []
    settings = {"end": 500, "maximize": "integral(0.05*T - u^2)"}
    with epiframe.progress.listening(stages.append):
        collocated = optimal_control(HOST, backend="casadi", **settings)
    assert any("in logarithms" in stage for stage in stages)
    assert collocated.objective == pytest.approx(
        optimal_control(HOST, backend="shooting", **settings).objective, rel=1e-6
    )


def test_a_failed_attempt_leads_to_the_next(distancing, monkeypatch):
    tried = []
    optimum = attempts.Attempt.optimum

    def only_the_last(attempt, *arguments):
        tried.append(attempt)
        if attempt is not attempts.AS_STATED:
            raise NlpFailure("restoration failed")
        return optimum(attempt, *arguments)

    monkeypatch.setattr(attempts.Attempt, "optimum", only_the_last)
    assert (
        optimal_control(distancing, end=20, minimize="integral(I + u^2)", backend="casadi").status == "solved"
    )
    assert len(set(tried)) == 5


def test_ipopts_own_word_is_passed_on_and_no_healthy_model_is_blamed():
    with pytest.raises(NoSolutionError, match="maximum iterations exceeded") as failure:
        optimal_control(
            YEAR,
            end=365,
            minimize="integral(1e4*new + 2e9*u^2)",
            backend="casadi",
            options={"ipopt": {"max_iter": 1}},
        )
    assert "blows up" not in str(failure.value)


def test_a_model_too_stiff_to_explore_starts_from_constants():
    model = Model(
        compartments={name: {"initial": 1, "signed": True} for name in "xy"},
        controls={"u": {"bounds": [-2, 4]}},
        equations={"x": "u", "y": "1e8*(x - y)"},
    )
    result = optimal_control(model, end=1, minimize="integral(y^2 + u^2)", backend="casadi")
    assert result.objective == pytest.approx(np.tanh(1), rel=1e-6)


def test_a_transcription_without_features_sees_the_problem_as_stated():
    seen = set()

    class Plain(CasadiTranscription):
        features = frozenset()

        def solve(self, discrete):
            seen.add((discrete.problem.system.states[:3], discrete.problem.system.controls))
            return super().solve(discrete)

    solver = CollocationSolver("plain", "", Plain)
    solved_by(solver, HOST, end=60, maximize="integral(0.05*T - u^2 - max(u - 2, 0))")
    assert seen == {(("T", "Ti", "V"), ("u",))}
    with pytest.raises(epiframe.InputError, match="plain cannot handle `max_change`"):
        solved_by(solver, HOST, end=60, maximize="integral(0.05*T - u^2)", max_change={"u": 1})


def test_the_first_mesh_has_an_edge_where_a_control_leaves_its_bound():
    """The costate is 3 − t, and so u = min(1, 3 − t)."""
    meshes = []

    class Counting(CasadiTranscription):
        def solve(self, discrete):
            meshes.append(discrete.mesh.edges)
            return super().solve(discrete)

    model = Model(
        compartments={"x": {"initial": 10, "signed": True}},
        controls={"u": {"bounds": [0, 1]}},
        equations={"x": "-u"},
    )
    problem = control_problem(model, end=3, minimize="integral(x + u^2/2)", tolerance=1e-8)
    solution = CollocationSolver("counting", "", Counting).solve(problem, {})
    assert solution.objective == pytest.approx(27 - 1 / 6, rel=1e-8)
    (edges,) = meshes
    assert np.abs(edges - 2).min() < 1e-6


def test_a_guess_leads_into_a_narrow_basin():
    model = Model(compartments={"x": 0}, controls={"u": {"bounds": [0, 1]}}, equations={"x": "u"})
    settings = {
        "end": 1,
        "hold": 1,
        "minimize": "2 + final(x - 2*exp(-((x - 0.553)/0.002)^2))",
        "backend": "casadi",
    }
    assert optimal_control(model, guess={"u": 0.552}, **settings).objective == pytest.approx(0.553, abs=1e-5)


def test_a_solver_that_ends_above_a_schedule_gives_way_to_it(distancing):
    class Lazy(ControlSolver):
        name = "lazy"

        def solve(self, problem, options):
            policy = Piecewise.constant([0, 60], [0.3])
            return ControlSolution(policy=policy, objective=rerun(problem, policy).objective)

    schedules = {"window": {"u": "if(t > 12 and t < 32, 0.5, 0)"}}
    result = solved_by(
        Lazy(),
        distancing,
        end=60,
        minimize="integral(I/10 + (u - if(t > 12 and t < 32, 0.5, 0))^2)",
        schedules=schedules,
    )
    assert result.status == "not shown optimal"
    assert result.objective == pytest.approx(result.schedules["window"].objective, rel=1e-7)
    assert "worse than the schedule 'window'" in result.warnings[0]


def test_a_schedule_that_cannot_be_scored_is_a_warning(distancing):
    schedules = {"undefined": {"u": "sqrt(5 - t)"}, "ramp": {"u": "t/40"}}
    result = optimal_control(
        distancing, end=20, hold=5, minimize="integral(I + u^2)", schedules=schedules, backend="casadi"
    )
    assert result.status == "solved"
    assert result.schedules["ramp"].violations == ("the hold of u",)
    assert "'undefined' is not scored" in result.warnings[0]


def test_time_that_runs_out_leaves_the_best_feasible_policy(distancing, monkeypatch):
    settings = {"end": 100, "minimize": "integral(u^2)", "subject_to": "I <= 0.1", "backend": "casadi"}
    optimum = optimal_control(distancing, **settings).objective

    def out_of_time(*_):
        raise limits.OutOfTime

    at_once = optimal_control(distancing, time_limit=1e-9, **settings)
    monkeypatch.setattr(attempts.Attempt, "optimum", out_of_time)
    after_exploring = optimal_control(distancing, time_limit=600, **settings)
    assert optimum < after_exploring.objective < at_once.objective / 2
    for result in (at_once, after_exploring):
        assert result.status == "not shown optimal"
        assert result.states["I"].max() <= 0.1 * (1 + 1e-5)
        assert "time limit" in result.warnings[0]


def test_arcs_that_cannot_be_read_leave_fixed_steps_and_say_so(distancing, monkeypatch):
    settings = {"end": 100, "minimize": "integral(u)", "subject_to": "I <= 0.1", "backend": "casadi"}
    optimum = optimal_control(distancing, **settings).objective
    monkeypatch.setattr(attempts, "refined", optimal.on_fixed_steps)
    result = optimal_control(distancing, **settings)
    assert result.status == "not shown optimal"
    assert optimum < result.objective < 1.1 * optimum


def test_arcs_are_read_without_equalities_too(distancing, monkeypatch):
    settings = {"end": 100, "minimize": "integral(u)", "subject_to": "I <= 0.1", "backend": "casadi"}
    optimum = optimal_control(distancing, **settings).objective
    monkeypatch.setattr(optimal.refined, "__defaults__", (optimal.READINGS[-1:],))
    # Without them the junctions come out less sharp, and so more slowly.
    assert optimal_control(distancing, tolerance=1e-3, **settings).objective == pytest.approx(
        optimum, rel=1e-3
    )


@pytest.mark.parametrize(("goal", "suppressed"), [("integral(I)", 400), ("log(final(I))", 900)])
def test_the_verifier_follows_a_trough(goal, suppressed):
    """I falls by 28 decades and then returns, or by 60 and is read at the end. SciPy integrates log I."""
    model = Model(
        compartments={"S": 0.99, "I": 0.01},
        controls={"u": {"bounds": [0, 1]}},
        equations={"S": "-(1 - u)*0.45*S*I", "I": "(1 - u)*0.45*S*I - 0.25*I"},
    )
    end = 750 if suppressed == 400 else 901
    policy = Piecewise.constant([0, suppressed, end], [[0.8, 0]])
    state = [0.99, np.log(0.01), 0]
    for span, u in (((0, suppressed), 0.8), ((suppressed, end), 0)):

        def rates(_, x, u=u):
            return [-(1 - u) * 0.45 * x[0] * np.exp(x[1]), (1 - u) * 0.45 * x[0] - 0.25, np.exp(x[1])]

        state = solve_ivp(rates, span, state, "DOP853", rtol=1e-12, atol=1e-13, max_step=2).y[:, -1]
    found = rerun(control_problem(model, end=end, minimize=goal), policy).objective
    assert found == pytest.approx(state[2] if suppressed == 400 else state[1], rel=1e-6)


def test_the_verifier_refuses_only_a_real_return_from_too_deep():
    model = Model(compartments={"I": 1}, controls={"u": {"bounds": [0, 2]}}, equations={"I": "(1 - u)*I"})
    problem = control_problem(model, end=800, minimize="integral(I)")
    briefly_lifted = Piecewise.constant([0, 350, 400, 800], [[2, 0, 2]])
    assert rerun(problem, briefly_lifted).objective == pytest.approx(1, rel=1e-6)
    with pytest.raises(NoSolutionError, match="I has fallen too near zero"):
        rerun(problem, Piecewise.constant([0, 400, 800], [[2, 0]]))


@pytest.mark.parametrize(("price", "switch"), [(0.005, 91.82), (0.01, 90.40)])
def test_a_switch_in_a_deep_trough_is_one_jump(price, switch):
    """The switches are the best by a search over single ones, with SciPy's integration."""
    model = Model(
        compartments={"S": 0.99, "I": 0.01},
        controls={"u": {"bounds": [0, 1]}},
        equations={"S": "-0.5*(1 - u)*S*I", "I": "0.5*(1 - u)*S*I - 0.2*I"},
    )
    result = optimal_control(model, end=150, minimize=f"integral(I + {price}*u)", backend="casadi")
    assert result.switches["u"] == pytest.approx([switch], abs=0.01)
