"""x' = u - k*x has closed forms for a constant u."""

import pickle
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from scipy.optimize import minimize_scalar

import epiframe
from epiframe import InputError, Model
from epiframe.errors import InfeasibleError
from epiframe.step import Context
from epiframe.uncertainty import UncertaintySettings
from epiframe.uncertainty.sources import Source

TANK = {
    "compartments": {"x": 0},
    "parameters": {"k": 1, "half": "k/2"},
    "controls": {"u": {"bounds": [0, 9]}},
    "equations": {"x": "u - 2*half*x"},
}
RATES = np.array([0.5, 1, 3])
GAINS = (1 - np.exp(-2 * RATES)) / RATES
HELD = {"end": 2, "hold": 2, "backend": "casadi"}


@pytest.mark.parametrize(("robust", "over"), [("mean", np.mean), ("worst", np.max)])
def test_the_mean_and_the_worst_case(robust, over):
    best = minimize_scalar(lambda u: over((GAINS * u - 1) ** 2), bounds=(0, 9), options={"xatol": 1e-10})
    found = epiframe.optimal_control(
        Model(**TANK), minimize="(final(x) - 1)^2", robust=robust, uncertainty={"draws": {"k": RATES}}, **HELD
    )
    assert found.objective == pytest.approx(best.fun, rel=1e-5)
    assert found.states["x"][-1] == pytest.approx(GAINS.mean() * best.x, rel=1e-4)


def test_a_cap_holds_in_the_draws_and_is_judged_on_fresh_ones():
    control = {"maximize": "integral(u)", "subject_to": ["x <= 1"], "robust": "mean", "robust_draws": 8}
    study = {
        "model": TANK,
        "uncertainty": {"distributions": {"k": "uniform(0.5, 1.5)"}},
        "control": control | HELD,
    }
    result = epiframe.run(study)
    u = result.control.controls["u"][0]
    rates = np.linspace(0.5, 1.5, 100_001)
    judged = result.uncertainty.control
    assert judged.breaks["x <= 1"] == pytest.approx(
        np.mean(u * -np.expm1(-2 * rates) / rates > 1.001), abs=0.002
    )
    assert judged.breaks["x <= 1"] <= 1 / 8
    assert judged.nominal.breaks["x <= 1"] == pytest.approx(0.5, abs=0.005)
    assert judged.nominal.objective.mean == pytest.approx(2 / GAINS[1], rel=1e-5)
    assert list(result.control.shadow_prices) == ["x <= 1"]
    assert epiframe.StudyResult.from_dict(result.to_dict()).to_dict() == result.to_dict()


def test_a_cap_that_holds_in_a_share_of_the_draws():
    keys = {
        "maximize": "integral(u)",
        "subject_to": ["x <= 1", "u <= 8"],
        "robust": "mean",
        "robust_share": 0.6,
    }
    with pytest.warns(epiframe.EpiframeWarning, match="dropped in 1 of the 3 draws"):
        found = epiframe.optimal_control(Model(**TANK), uncertainty={"draws": {"k": RATES}}, **keys, **HELD)
    assert found.objective == pytest.approx(2 / GAINS[1], rel=1e-5)


def test_a_draw_that_no_policy_can_serve_is_named_or_excused():
    keys = {"minimize": "integral(u)", "subject_to": ["final(x) >= 4"], "robust": "mean", **HELD}
    keys["uncertainty"] = {"draws": {"k": RATES}}
    with pytest.raises(epiframe.NoSolutionError, match=r"'final\(x\) >= 4' in the draw with k = 3 fails"):
        epiframe.optimal_control(Model(**TANK), **keys)
    with pytest.warns(epiframe.EpiframeWarning, match="dropped in 1 of the 3 draws"):
        found = epiframe.optimal_control(Model(**TANK), robust_share=0.6, **keys)
    assert found.objective == pytest.approx(2 * 4 / GAINS[1], rel=1e-5)


def test_the_constraints_that_cannot_be_met_are_listed_as_written():
    keys = {"minimize": "integral(u)", "subject_to": ["final(x)>=4"], "robust": "mean", **HELD}
    with pytest.raises(InfeasibleError) as caught:
        epiframe.optimal_control(Model(**TANK), uncertainty={"draws": {"k": RATES}}, **keys)
    assert pickle.loads(pickle.dumps(caught.value)).broken == ("final(x)>=4",)


def test_a_backend_refuses_in_the_words_of_the_user():
    keys = {"end": 2, "minimize": "integral(u^2 - x)", "robust": "mean", "backend": "forward-backward"}
    with pytest.raises(InputError, match="cannot handle the constraint 'x<=1'; use"):
        epiframe.optimal_control(
            Model(**TANK), subject_to="x<=1", uncertainty={"draws": {"k": RATES}}, **keys
        )


def test_constraints_at_a_time_are_judged_too():
    """At k = 1 the first stretch fills the tank to its cap, and the second is idle."""
    limits = ["x <= 1 at t = 1", "u == 0 at t = 1", "cumulative(x) <= 0.65 at t = 1", "x <= 0.4 at t = 2"]
    study = {
        "model": TANK,
        "uncertainty": {"draws": {"k": [0.1, 0.8, 0.95, 1, 2]}},
        "control": HELD | {"hold": 1, "maximize": "integral(u)", "subject_to": limits},
    }
    rates = np.array([0.1, 0.8, 0.95, 1, 2])
    u = 1 / (1 - np.exp(-1))
    filled = u * (1 - np.exp(-rates)) / rates
    broken = [filled > 1.001, False, (u - filled) / rates > 0.65, filled * np.exp(-rates) > 0.4]
    assert epiframe.run(study).uncertainty.control.breaks == dict(
        zip(limits, map(np.mean, broken), strict=True)
    )


def test_fresh_draws_of_a_posterior_leave_out_those_that_were_used():
    chain = np.repeat(np.linspace(0.5, 1.5, 50), 2)
    posterior = SimpleNamespace(draws={"k": chain})
    context = Context(Model(**TANK), Path(), {}, results={"posterior": posterior})
    source = Source(UncertaintySettings(), context)
    used = source.draws(context, 30).columns["k"]
    assert sorted(source.fresh(context, 2000, 30).columns["k"]) == sorted(chain[~np.isin(chain, used)])
    assert source.fresh(context, 2000, 100) is None


def test_a_sweep_cannot_set_what_a_robust_policy_draws():
    study = {
        "model": TANK,
        "uncertainty": {"draws": {"k": RATES}},
        "control": {"minimize": "final(x)", "robust": "mean", **HELD},
        "sweep": {"grid": {"k": [2]}},
    }
    with pytest.raises(InputError, match="draws k, so the scenario 'k = 2' cannot set it"):
        epiframe.run(study)


def test_groups_series_and_initial_values():
    model = Model(
        groups={"town": ["a", "b"]},
        compartments={"x[town]": 0},
        controls={"u[town]": {"bounds": [0, 9]}},
        parameters={"late": 1},
        series={"gain": {"times": [0, 1, 2], "values": [1, "late", "late"]}},
        equations={"x[town]": "gain*u[town]"},
    )
    draws = {"late": [1, 3], "x[b]": [0.5, 0]}
    found = epiframe.optimal_control(
        model,
        maximize="final(sum(x))",
        subject_to="x[town] <= 1",
        robust="mean",
        uncertainty={"draws": draws},
        **HELD,
    )
    assert [found.controls[name][0] for name in ("u[a]", "u[b]")] == pytest.approx([0.25, 0.25], rel=1e-5)


def test_a_guess_cannot_read_the_state():
    keys = {"minimize": "final(x)", "robust": "mean", "uncertainty": {"draws": {"k": RATES}}, **HELD}
    with pytest.raises(InputError, match="guess: reads the state"):
        epiframe.optimal_control(Model(**TANK), guess={"u": "x"}, **keys)


def test_without_draws_it_is_refused():
    with pytest.raises(InputError, match=r"control.robust: needs draws"):
        epiframe.run({"model": TANK, "control": {"minimize": "final(x)", "robust": "mean", **HELD}})


def test_a_share_without_robust_is_refused(distancing):
    with pytest.raises(epiframe.InputError, match=r"robust_share: has no effect on its own"):
        epiframe.optimal_control(distancing, end=10, minimize="integral(I + u^2)", robust_share=0.9)


def test_an_event_that_sets_a_parameter_happens_in_each_draw():
    """The outflow doubles at t = 1. The cap binds in the draw that drains slowest."""
    model = Model(**TANK, events={"opened": {"at": 1, "set": {"k": "2*k"}}})
    settings = {"maximize": "final(x + k)", "subject_to": ["x <= 1"], "robust": "mean"}
    found = epiframe.optimal_control(model, uncertainty={"draws": {"k": RATES}}, **settings, **HELD)
    first = (1 - np.exp(-RATES)) / RATES
    last = first * np.exp(-2 * RATES) + (1 - np.exp(-2 * RATES)) / (2 * RATES)
    assert found.objective == pytest.approx(np.mean(last / max(*first, *last) + 2 * RATES), rel=1e-5)
