import json

import numpy as np
import pytest
from scipy import stats

import epiframe
from epiframe import EpiframeWarning, InputError, Model, propagate

DECAY = {"compartments": {"x": 100}, "parameters": {"k": 0.2, "cut": 0}, "equations": {"x": "-(k + cut)*x"}}
LAST = {"end": 5, "measures": {"last": "final(x)"}}
SIR = {
    "infected": ["I"],
    "compartments": {"S": 0.99, "I": 0.01},
    "parameters": {"beta": 0.5},
    "controls": {"u": {"bounds": [0, 0.5]}, "v": {"bounds": [0, 0.2]}},
    "equations": {"S": "-(1 - u)*beta*S*I", "I": "(1 - u)*beta*S*I - (0.25 + v)*I"},
}


def test_measures_and_bands_are_the_images_of_the_quantiles():
    law = stats.gamma(4, scale=1 / 20)
    found = propagate(Model(**DECAY), distributions={"k": "gamma(4, 20)"}, samples=4096, **LAST).simulate
    assert found.measures["last"].mean == pytest.approx(100 * (20 / 25) ** 4, rel=1e-3)
    assert found.measures["last"].interval == pytest.approx(
        100 * np.exp(-5 * law.ppf([0.975, 0.025])), rel=5e-3
    )
    assert found.states["x"].upper == pytest.approx(100 * np.exp(-found.time * law.ppf(0.025)), rel=5e-3)


def test_initial_values_and_r0():
    found = propagate(
        Model(**SIR), draws={"beta": [0.25, 0.5, 1.5], "I": [0.02, 0.01, 0.03]}, end=1, measures={"R": "r0"}
    ).simulate
    assert found.measures["R"].mean == pytest.approx(4 * (0.25 * 1.01 + 0.5 + 1.5 * 1.02) / 3)
    assert found.states["I"].median[0] == pytest.approx(0.02)


def test_scenarios_are_compared_draw_by_draw():
    rates = np.array([0.1, 0.2, 0.6])
    study = {
        "model": DECAY,
        "uncertainty": {"draws": {"k": rates}},
        "simulate": LAST,
        "sweep": {"scenarios": {"more": {"cut": 0.1}, "known": {"k": 0.3}}},
    }
    with pytest.warns(EpiframeWarning, match="sets k has that in place"):
        result = epiframe.run(study)
    more, known = (scenario.differences["last"] for scenario in result.uncertainty.sweep)
    own = 100 * np.exp(-5 * rates)
    assert (more.mean, more.sd) == pytest.approx(
        np.array([-own.mean(), own.std(ddof=1)]) * (1 - np.exp(-0.5))
    )
    assert known.mean == pytest.approx(100 * np.exp(-1.5) - own.mean())
    assert list(result.sweep[0].steps) == ["simulate"]
    saved = json.loads(json.dumps(result.to_dict(), allow_nan=False))
    assert epiframe.StudyResult.from_dict(saved).to_dict() == result.to_dict()


def test_failed_draws_are_counted():
    model = Model(compartments={"x": 1}, parameters={"k": 0.1}, equations={"x": "k*x^2"})
    with pytest.warns(EpiframeWarning, match="2 of 4 draws could not be run"):
        found = propagate(model, draws={"k": [0.1, 5, 0.15, 0.1], "x": [1, 1, 1, -1]}, **LAST).simulate
    assert (found.failed, found.measures["last"].mean) == (2, pytest.approx(3, rel=1e-5))


def test_the_past_of_each_draw_is_its_own():
    data = {"t": [0, 1, 2, 3], "x": 100 * np.exp(-0.2 * np.arange(4))}
    study = {
        "model": DECAY,
        "fit": {
            "data": data,
            "time": "t",
            "observe": {"x": "x"},
            "estimate": {"k": [0, 1]},
            "backend": "shooting",
        },
        "uncertainty": {"draws": {"k": [0.1, 0.3]}},
        "simulate": LAST | {"start": 3, "from_fit": True},
        "sweep": {"scenarios": {"more": {"cut": 1}}},
    }
    found = epiframe.run(study).uncertainty
    own = 100 * np.exp(-5 * np.array([0.1, 0.3]))
    assert found.simulate.measures["last"].mean == pytest.approx(own.mean(), rel=1e-6)
    assert found.sweep[0].measures["last"].mean == pytest.approx(own.mean() * np.exp(-2), rel=1e-6)


def test_a_scenario_reaches_a_parameter_that_an_event_has_yet_to_change():
    events = {"double": {"at": 4, "set": {"rate": "2*rate"}}}
    model = Model(
        compartments={"x": 0},
        parameters={"k": 1, "factor": 1, "rate": "factor*k"},
        equations={"x": "rate"},
        events=events,
    )
    study = {
        "model": model.as_fitted({"k": 1}, start=0),
        "uncertainty": {"draws": {"k": [2, 4]}},
        "simulate": LAST | {"start": 3, "from_fit": True},
        "sweep": {"scenarios": {"tenfold": {"factor": 10}}},
    }
    found = epiframe.run(study).uncertainty.sweep[0].measures["last"]
    assert found.mean == pytest.approx(3 * (3 + 10 + 20), rel=1e-6)


def test_draws_without_an_endemic_state_are_explained():
    equations = {"I": "beta*I*(1 - I) - I"}
    model = Model(
        infected=["I"],
        compartments={"I": 0.1},
        parameters={"beta": 2},
        equations=equations,
        initial="endemic",
    )
    with pytest.warns(EpiframeWarning, match="1 of 2 draws could not be run.*R0 must be above 1"):
        found = propagate(model, draws={"beta": [0.5, 4]}, times=[1], measures={"last": "final(I)"})
    assert found.simulate.measures["last"].mean == pytest.approx(0.75)


def test_a_scenario_moves_a_distribution_that_is_written_in_its_terms():
    study = {
        "model": DECAY,
        "uncertainty": {"distributions": {"k": "uniform(k - 0.1, k + 0.1)"}, "samples": 256},
        "simulate": {"times": [5], "measures": {"exponent": "log(final(x))"}},
        "sweep": {"grid": {"k": [0.5]}},
    }
    found = epiframe.run(study).uncertainty.sweep[0].differences["exponent"]
    assert found.interval == pytest.approx((-1.5, -1.5), rel=1e-5)


@pytest.mark.parametrize("begins", [{"start": "t0"}, {"from_fit": True}, {"from_fit": True, "start": 4}])
def test_each_draw_begins_at_its_own_start(begins):
    times = np.arange(4.0, 8.0)
    study = {
        "model": DECAY | {"parameters": {"k": 0.2, "cut": 0, "t0": 1}},
        "fit": {
            "data": {"t": times, "x": 100 * np.exp(-0.2 * (times - 2))},
            "time": "t",
            "start": "t0",
            "observe": {"x": "x"},
            "estimate": {"t0": [0, 4]},
            "backend": "shooting",
            "starts": 1,
        },
        "uncertainty": {"draws": {"t0": [1, 3.5]}},
        "simulate": LAST | begins,
    }
    found = epiframe.run(study).uncertainty.simulate.measures["last"]
    own = 100 * np.exp(-0.2 * (5 - np.array([1, 3.5])))
    assert (found.mean, found.sd) == pytest.approx((own.mean(), own.std(ddof=1)), rel=1e-5)


def test_a_schedule_overrules_a_drawn_control():
    model = Model(compartments={"x": 0}, controls={"u": {"bounds": [0, 9]}}, equations={"x": "u"})
    found = propagate(model, draws={"u": [1, 2]}, schedule={"u": 3}, **LAST)
    assert found.simulate.measures["last"].interval == pytest.approx((15, 15))


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"draws": {"k": [1, 30]}}, "falls below zero in 1 of 2 draws"),
        ({"draws": {"k": [1, 2]}, "end": "10*k"}, "`end` takes k at the study's own value"),
        ({"draws": {"k": np.linspace(1e-6, 1, 200)}, "measures": {"wait": "1/k"}}, "a few extreme draws"),
    ],
)
def test_what_a_summary_would_hide_is_said(keys, words):
    with pytest.warns(EpiframeWarning, match=words):
        propagate(Model(**DECAY | {"equations": {"x": "-k"}}), **LAST | keys)


def test_a_policy_begins_from_the_endemic_state_without_it():
    """I rests at k, and under u = 1 falls from there to k - 1 along a logistic curve."""
    study = {
        "initial": "endemic",
        "model": {
            "compartments": {"I": 0.1},
            "infected": ["I"],
            "parameters": {"k": 2},
            "controls": {"u": {"bounds": [0, 1]}},
            "equations": {"I": "I*(k - I) - u*I"},
        },
        "uncertainty": {"draws": {"k": [2, 3]}},
        "control": {"end": 1, "hold": 1, "minimize": "final(I)", "backend": "casadi"},
    }
    rates = np.array([2, 3])
    logistic = (rates - 1) / (1 - np.exp(1 - rates) / rates)
    assert epiframe.run(study).uncertainty.control.objective.mean == pytest.approx(logistic.mean(), rel=1e-5)


def test_strategies_keep_their_policies():
    study = {
        "model": SIR,
        "uncertainty": {"draws": {"beta": [0.5, 0.5, 0.5, 0.3]}},
        "control": {"end": 40, "minimize": "integral(I + u^2 + 9*v^2)", "backend": "casadi"},
        "strategies": {"cost": "integral(u^2 + 9*v^2)", "burden": "integral(I)"},
    }
    result = epiframe.run(study)
    found = result.uncertainty
    assert found.control.objective.median == pytest.approx(result.control.objective, rel=1e-4)
    for name, own in result.strategies.items():
        assert found.strategies[name].burden.median == pytest.approx(own.burden, rel=1e-3)
        assert found.strategies[name].cost.sd == pytest.approx(0, abs=1e-6)
        if np.isfinite(own.icer):
            assert found.strategies[name].icer.median == pytest.approx(own.icer, rel=1e-2)
    chances = found.acceptability.probabilities
    assert chances["none"][0] == 1 and chances["u+v"][-1] >= 0.75
    assert sum(chances.values()) == pytest.approx(1)


def test_chance_and_draws_add_their_variances():
    study = {
        "model": {"compartments": {"n": 0}, "parameters": {"rate": 10}, "equations": {"n": "rate"}},
        "uncertainty": {"distributions": {"rate": "gamma(5, 0.5)"}},
        "stochastic": {"times": [1], "runs": 20_000, "measures": {"n": "final(n)"}},
    }
    found = epiframe.run(study).uncertainty.stochastic.measures["n"]
    assert (found.mean, found.sd) == pytest.approx((10, np.sqrt(10 + 20)), rel=0.02)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, "needs a .fit. table"),
        ({"source": "posterior"}, "source: needs a .posterior. table"),
        ({"distributions": {"kk": "uniform(0, 1)"}}, "distributions.kk: unknown parameter"),
        ({"distributions": {"k": [0, 1]}}, "distributions.k: should be a distribution in quotes"),
        ({"distributions": {"k": "normal(1, sd=2)"}}, "with the values alone"),
        ({"draws": {"k": [1, 2], "cut": [1]}}, "differ in length"),
    ],
)
def test_faults(keys, words):
    with pytest.raises(InputError, match=words):
        propagate(Model(**DECAY), **keys, **LAST)


def test_a_scenario_that_draws_cut_off_is_pointed_out():
    study = {
        "model": DECAY | {"parameters": {"life": 5, "k": "1/life", "cut": 0}},
        "simulate": LAST,
        "sweep": {"grid": {"life": [10]}},
        "uncertainty": {"draws": {"k": [0.1, 0.3]}},
    }
    (warning,) = epiframe.run(study).uncertainty.warnings
    assert "a scenario that sets life leaves it as it is" in warning


def test_a_brief_peak_after_an_event_is_found_in_each_draw():
    events = {"ship": {"at": [100.3, "late"], "set": {"x": "x + 10 + t/100"}}}
    model = Model(compartments={"x": 0}, parameters={"late": 900}, equations={"x": "-x"}, events=events)
    measures = {"most": "peak(x)", "when": "peak_time(x)"}
    found = propagate(model, draws={"late": [1500.7, 2700.9]}, times=[3650], measures=measures).simulate
    assert [own.mean for own in found.measures.values()] == pytest.approx([31.008, 2100.8], rel=1e-6)


def test_draws_in_which_an_event_cannot_happen_name_it():
    model = Model(**DECAY, events={"cull": {"at": 1, "set": {"x": "x - 1000*cut"}}})
    with pytest.warns(EpiframeWarning, match="1 of 2 draws could not be run.*cull.*negative"):
        propagate(model, draws={"cut": [0.01, 0.5]}, **LAST)
    with pytest.warns(EpiframeWarning, match="runs failed.*cull.*negative"):
        epiframe.global_sensitivity(model, of="final(x)", end=5, ranges={"cut": [0, 0.1]}, samples=32)


def test_propagate_warns_and_refuses_as_a_simulation_does():
    model = Model(
        infected=["I"],
        compartments={"I": 0.1},
        parameters={"beta": 2},
        series={"m": {"times": [0, 1], "values": [1, 2]}},
        equations={"I": "beta*m*I*(1 - I) - I"},
    )
    with pytest.warns(EpiframeWarning, match="the series m ends at t = 1"):
        propagate(model, draws={"beta": [2, 3]}, end=5)
    with pytest.raises(InputError, match="has no R0"):
        propagate(model, draws={"beta": [2, 3]}, start=1, end=5, measures={"r": "r0"})
