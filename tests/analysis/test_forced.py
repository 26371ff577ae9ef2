"""Analysis and sensitivity of models with series, events, stages and an endemic start."""

import numpy as np
import pytest

import epiframe
from epiframe import InputError, Model, analyze, flow, global_sensitivity, simulate
from epiframe.analysis.reproduction import Reproduction
from epiframe.expressions import evaluate, parse
from epiframe.model.slips import slips


def sir(infection="beta*S*I", parameters=(), **more):
    return Model(
        infected=["I"],
        compartments={"S": 0.9, "I": 0.01, "C": 0},
        parameters={"beta": 3, "gamma": 0.9, "mu": 0.1} | dict(parameters),
        equations={"S": f"mu - {infection} - mu*S", "I": f"{infection} - (gamma + mu)*I", "C": infection},
        **more,
    )


def staged(count, **more):
    deaths = {f"death_{name}": flow(name, None, f"mu*{name}") for name in "SEIR"}
    return Model(
        **{"infected": ["E", "I"]} | more,
        compartments={"S": 0.99, "E": 0, "I": 0.01, "R": 0},
        parameters={"beta": 0.6, "sigma": 0.25, "gamma": 0.2, "mu": 0.01},
        flows={
            "birth": flow(None, "S", "mu"),
            "infection": flow("S", "E", "beta*S*I"),
            "onset": flow("E", "I", "sigma*E", stages=count),
            "recovery": flow("I", "R", "gamma*I", stages=count),
            **deaths,
        },
    )


MOBILITY = {"m": {"times": [0, 1, 4], "values": [1, "low", 1]}}


def test_a_series_is_frozen_as_a_symbol_and_followed_along_a_run():
    model = sir("m*beta*S*I", {"low": 0.5}, series=MOBILITY)
    run = simulate(model, end=4)
    found = analyze(model, at=2, along=run)
    assert (found.r0, found.r0_expression) == (pytest.approx(1.5), "beta*m/(gamma + mu)")
    assert found.sensitivity["low"] == pytest.approx(1)
    assert "the series m as at t = 2" in found.warnings[0]
    assert found.effective.r == pytest.approx(3 * run.series["m"] * run.states["S"])
    assert slips(model) == []


def test_the_periodic_r0_follows_a_series():
    found = analyze(sir("m*beta*S*I", {"low": 0.5}, series=MOBILITY), period=4)
    assert found.r0 == pytest.approx(3 * (1 + 3 * 0.5) / 4, rel=1e-7)
    assert "taken to repeat" in found.warnings[0]


def test_a_series_in_calendar_years_repeats_its_own_first_period():
    years = {"m": {"times": [2020, 2020.25, 2020.5, 2020.75], "values": [1, 2, 3, 6]}}
    assert analyze(sir("m*beta*S*I", series=years), period=1).r0 == pytest.approx(3 * 3, rel=1e-7)
    with pytest.raises(InputError, match="the series n ends before another begins"):
        analyze(sir("m*n*beta*S*I", series=years | {"n": {"times": [0, 1], "values": [1, 2]}}), period=1)


@pytest.mark.parametrize("first", [0, 0.7, 10])
def test_pulse_vaccination(first):
    """Between pulses S = 1 − p·exp(−mu·t)/(1 − (1 − p)·exp(−mu·T)), and R0 is 3 times its mean."""
    pulses = {"campaign": {"at": first, "every": "T", "set": {"S": "(1 - p)*S"}}}
    model = sir(parameters={"p": 0.2, "T": 2}, events=pulses)

    def r0(p=0.2, T=2):
        decay = np.exp(-0.1 * T)
        return 3 * (1 - p * (1 - decay) / (0.1 * T * (1 - (1 - p) * decay)))

    ranges = {0: {}, 0.7: {"T": [0.2, 3]}, 10: {"p": [0.1, 0.9]}}[first]
    found = analyze(model, period="T", thresholds=ranges)
    assert found.r0 == pytest.approx(r0(0.2), rel=1e-6)
    assert found.sensitivity["p"] == pytest.approx((r0(0.2001) - r0(0.1999)) / 1e-3 / r0(0.2), rel=1e-4)
    assert found.sensitivity["T"] == pytest.approx((r0(T=2.001) - r0(T=1.999)) / 1e-3 / r0(), rel=1e-4)
    for name in ranges:
        assert r0(**{name: found.thresholds[name]}) == pytest.approx(1, rel=1e-6)
    assert "leaves out the event campaign" in Reproduction(model).warnings[0]


def test_pulses_that_treat_the_infected_and_switch_a_parameter():
    """A few cases grow by (1 − q)·exp(∫beta/R0 − T) in a period."""
    events = {
        "treat": {"at": 1, "every": 2, "set": {"I": "0.6*I"}},
        "close": {"at": 3, "every": 4, "set": {"beta": 1}},
        "reopen": {"at": 4, "every": 4, "set": {"beta": 3}},
    }
    assert analyze(sir(events=events), period=4).r0 == pytest.approx(10 / (4 - 2 * np.log(0.6)), rel=1e-6)


def test_events_that_a_period_cannot_count_are_named():
    with pytest.raises(InputError, match="the event once does not repeat"):
        analyze(sir(events={"once": {"at": 1, "set": {"S": "S/2"}}}), period=2)
    pulses = sir(parameters={"T": 2}, events={"pulse": {"at": 1, "every": "T", "set": {"S": "S/2"}}})
    with pytest.raises(InputError, match=r'the event pulse does not repeat after 2.*period = "T"'):
        analyze(pulses, period=2, thresholds={"T": [2.5, 9]})
    found = analyze(sir(events={"ship": {"at": 1, "every": 2, "set": {"I": "I + 0.01"}}}), period=2)
    assert np.isnan(found.r0)
    assert "the event ship adds cases" in found.warnings[0]


def test_a_parameter_that_an_event_switches():
    model = sir(events={"close": {"at": 1, "set": {"beta": "beta/2"}}})
    run = simulate(model, end=3)
    found = analyze(model, along=run, symbolic_seconds=0)
    time = found.effective.time
    assert found.effective.r == pytest.approx(np.where(time < 1, 3, 1.5) * run._drawn.states["S"])
    later = analyze(model, at=2, thresholds={"beta": [0, 5]}, symbolic_seconds=0)
    assert (found.r0, later.r0, later.thresholds["beta"]) == pytest.approx((3, 3, 1))
    assert "takes beta as before any event" in later.warnings[0]


@pytest.mark.parametrize("count", [2, 20])
def test_stages(count):
    model = staged(count)
    run = simulate(model, end=5)
    found = analyze(model, along=run)
    survives, recovers = ((count * rate / (count * rate + 0.01)) ** count for rate in (0.25, 0.2))
    r0 = 0.6 * survives * (1 - recovers) / 0.01
    endemic = found.equilibria[-1]
    assert found.r0 == pytest.approx(r0)
    assert list(found.disease_free) == list(endemic.state) == ["S", "E", "I", "R"]
    assert endemic.state["I"] == pytest.approx(0.01 * (r0 - 1) / 0.6)
    assert found.effective.r == pytest.approx(r0 * run.states["S"])
    assert slips(model) == []
    if count == 2:
        assert evaluate(parse(endemic.formulas["I"]), model.values) == pytest.approx(endemic.state["I"])


def test_stages_that_leave_r0_alone_leave_its_formula_alone():
    model = Model(
        groups={"age": 2},
        infected=["I"],
        compartments={"S": 0.99, "I": 0.01},
        parameters={"beta": 0.6, "gamma": 0.2, "cut[age]": 0},
        flows={"infection": flow("S", "I", "beta*S*I"), "recovery": flow("I", "S", "gamma*I", stages=3)},
        events={"close[age]": {"at": 1, "set": {"cut[age]": 1}}},
    )
    found = analyze(model.with_values(beta=0.5))
    assert "3" not in found.r0_expression + found.endemic.formulas["I"]
    assert "takes cut as before any event" in found.warnings[0]


def test_a_staged_compartment_that_was_left_off_the_list():
    assert "passes through E, so" in Reproduction(staged(3, infected=["I"])).warnings[0]


def test_at_an_endemic_start_the_effective_number_is_one():
    found = analyze(staged(2, initial="endemic"), symbolic_seconds=0)
    assert (found.r_initial, found.warnings) == (pytest.approx(1), ())


def test_sensitivity_to_series_values_and_to_events():
    model = Model(
        compartments={"x": 0},
        parameters={"low": 1, "day": 1, "dose": 1, "k": 1},
        series=MOBILITY,
        equations={"x": "k*m"},
        events={"boost": {"at": "day", "set": {"x": "x + dose", "k": "2*k"}}},
    )
    ranges = {"low": [0.499, 0.501], "day": [1.999, 2.001], "dose": [2.999, 3.001], "k": [0.999, 1.001]}
    found = global_sensitivity(model, of="final(x)", end=5, ranges=ranges, over_time="k*x", samples=64)
    assert found.quantiles["50%"] == pytest.approx(1 + 0.5 + 3 + 2 * (1 + 1), rel=1e-3)
    assert np.sign(list(found.prcc.values())).tolist() == [1, -1, 1, 1]
    assert "the series m ends at t = 4" in found.warnings[0]


def test_sensitivity_with_stages_and_an_endemic_start():
    found = global_sensitivity(staged(3), of="peak_time(I)", end=200, ranges={"I": [1e-4, 1e-2]}, samples=16)
    assert found.prcc["I"] < -0.99
    keys = {"of": "final(S)*r0", "end": 1, "ranges": {"beta": [0.4, 0.8], "gamma": [0.1, 0.2]}, "samples": 16}
    with pytest.raises(InputError, match="does not change"):
        global_sensitivity(staged(2, initial="endemic"), **keys)


def test_sensitivity_takes_r0_where_the_analysis_freezes_it():
    study = {
        "model": sir("beta*m*S*I", {"low": 0.5}, series=MOBILITY).to_dict(),
        "analyze": {"at": 2, "symbolic_seconds": 0},
        "sensitivity": {"ranges": {"low": [0.399, 0.401]}, "samples": 16},
    }
    assert epiframe.run(study).sensitivity.quantiles["50%"] == pytest.approx(3 * 0.4, rel=1e-3)
