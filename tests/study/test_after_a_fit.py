"""Later steps keep the fit's clock, and can go on from its state. The answers are closed forms."""

import math

import numpy as np
import pytest

import epiframe
from epiframe import EpiframeWarning, InputError

# From 10 cases on day 30, growth at the rate r until a lockdown on day 40, and decline after it.
MODEL = {
    "parameters": {"r": 0.1, "d": 0.05, "I0": 10},
    "compartments": {"I": "I0"},
    "controls": {"u": {"bounds": [0, 1]}},
    "equations": {"I": "(if(t < 40, r, -d) - u)*I"},
}
DAYS = np.arange(30.0, 51.0, 2)


def cases(day, r=0.2, d=0.05):
    return 10 * np.exp(r * (np.minimum(day, 40) - 30) - d * np.maximum(day - 40, 0))


@pytest.fixture
def fit(write):
    rows = "".join(f"{day},{count:.12f}\n" for day, count in zip(DAYS, cases(DAYS), strict=True))
    data = write("cases.csv", "day,ill\n" + rows)
    return {
        "data": data,
        "time": "day",
        "observe": {"ill": "I"},
        "estimate": {"r": [0, 1]},
        "backend": "shooting",
    }


def test_a_simulation_starts_when_the_fit_did(fit):
    result = epiframe.run(
        {"model": MODEL, "fit": fit, "simulate": {"end": 60, "measures": {"most": "peak(I)"}}}
    )
    assert result.simulate.time[0] == 30
    assert result.simulate.measures["most"] == pytest.approx(cases(40), rel=1e-6)
    assert not result.simulate.warnings


def test_another_start_is_kept_and_warned_of(fit):
    result = epiframe.run({"model": MODEL, "fit": fit, "simulate": {"start": 45, "end": 60}})
    assert result.simulate.states["I"][0] == 10
    assert "set from_fit = true" in result.simulate.warnings[0]


def test_constant_rates_start_at_zero_and_say_so(fit):
    steady = MODEL | {"equations": {"I": "(r - d - u)*I"}}
    result = epiframe.run({"model": steady, "fit": fit, "simulate": {"end": 5}})
    assert result.simulate.time[0] == 0
    assert "set start = 30" in result.simulate.warnings[0]


def test_a_scenario_changes_only_the_future(fit):
    later = {"start": 44, "times": [44, 54], "from_fit": True}
    sweep = {"scenarios": {"faster": {"d": 0.3}, "more": {"I0": 20}}}
    result = epiframe.run({"model": MODEL, "fit": fit, "simulate": later, "sweep": sweep})
    assert result.simulate.states["I"] == pytest.approx(cases(np.array([44, 54])), rel=1e-6)
    faster = result.sweep["faster"].steps["simulate"].states["I"]
    assert faster == pytest.approx([cases(44), cases(44) * math.exp(-3)], rel=1e-6)
    assert any("'more'" in text and "has no effect" in text for text in result.warnings)


def test_control_plans_from_the_fitted_state(fit):
    # With a constant u, the cost is u + I(44)·exp(−d − u), least where the second term is 1.
    control = {"start": 44, "end": 45, "from_fit": True, "hold": 1, "bounds": {"u": [0, 10]}}
    control |= {"minimize": "final(I) + integral(u)", "backend": "casadi"}
    result = epiframe.run({"model": MODEL, "fit": fit, "control": control})
    assert result.control.objective == pytest.approx(1 + math.log(cases(45)), rel=1e-5)


def test_python_and_saved_results_keep_the_clock_too(fit, tmp_path, blank_figures):
    fitted = epiframe.fit(MODEL, **fit)
    epiframe.write_report(fitted, tmp_path / "out")
    loaded = epiframe.load_result(tmp_path / "out")
    for model in (fitted, fitted.model, loaded.model, loaded.fit.model):
        assert epiframe.simulate(model, times=[50]).states["I"] == pytest.approx([cases(50)], rel=1e-6)
        later = epiframe.simulate(model, start=44, times=[50], from_fit=True)
        assert later.states["I"] == pytest.approx([cases(50)], rel=1e-6)
    with pytest.warns(EpiframeWarning, match="set start = 30"):
        epiframe.simulate_many(fitted.model, {}, [50])


def test_from_fit_needs_a_fit_and_a_later_start(fit):
    with pytest.raises(InputError, match=r"simulate\.from_fit: needs a fit"):
        epiframe.run({"model": MODEL, "simulate": {"end": 1, "from_fit": True}})
    with pytest.raises(InputError, match=r"simulate\.start: .* after the fit's start, 30"):
        epiframe.run({"model": MODEL, "fit": fit, "simulate": {"start": 0, "end": 1, "from_fit": True}})


def test_a_refit_holds_a_swept_parameter_that_it_would_estimate(fit):
    both = fit | {"estimate": {"r": [0, 1], "d": [0, 1]}}
    result = epiframe.run({"model": MODEL, "fit": both, "sweep": {"grid": {"d": [0.05, 0.2]}}})
    right, wrong = (scenario.steps["fit"] for scenario in result.sweep)
    assert right.estimates == pytest.approx({"r": 0.2}, rel=1e-6)
    assert wrong.estimates["r"] > 0.21
    assert any("d is held at the scenario's value" in text for text in result.warnings)
    with pytest.raises(InputError, match="nothing to estimate"):
        epiframe.run({"model": MODEL, "fit": fit, "sweep": {"grid": {"r": [0.1]}}})


def test_the_table_of_a_refit_has_each_scenarios_own_estimates(fit):
    both = fit | {"estimate": {"r": [0, 1], "d": [0, 1]}}
    scenarios = {"held": {"d": 0.2}, "seeded": {"I0": 30}}
    result = epiframe.run({"model": MODEL, "fit": both, "sweep": {"scenarios": scenarios}})
    own = result.sweep["seeded"].steps["fit"].estimates["d"]
    assert own != pytest.approx(result.fit.estimates["d"], rel=0.01)
    for study in (result, epiframe.StudyResult.from_dict(result.to_dict())):
        assert study.sweep.to_frame()["d"].tolist() == [0.2, own]


@pytest.mark.parametrize("refit", [False, True])
def test_sweeping_the_input_of_an_estimated_parameter_is_warned_of(fit, refit):
    study = {"model": MODEL, "parameters": {"r": "g/10", "g": 1}, "fit": fit, "simulate": {"end": 50}}
    result = epiframe.run(study | {"sweep": {"grid": {"g": [2, 3]}, "refit": refit}})
    assert any("nothing depends on g" in text for text in result.warnings)
    assert [scenario.derived for scenario in result.sweep] == [{}, {}]


@pytest.mark.parametrize("fault", [{"time": None}, {"observe": 3}, {"observe": {"y": "nothing"}}])
def test_later_steps_do_not_miss_a_fit_that_is_faulty(fault):
    model = {"compartments": {"x": 1}, "parameters": {"a": 1}, "equations": {"x": "-a*x"}}
    fit = {"data": {"t": [1, 2], "y": [2, 1]}, "time": "t", "observe": {"y": "x"}, "estimate": {"a": [0, 2]}}
    study = {"model": model, "fit": fit | fault, "simulate": {"from_fit": True, "end": 3}, "posterior": {}}
    with pytest.raises(epiframe.InputError) as caught:
        epiframe.run(study)
    assert "needs a" not in str(caught.value)
    assert len(caught.value.faults) == 1


def halving(**event):
    events = {"halve": {**event, "set": {"a": "a/2"}}}
    model = epiframe.Model(
        compartments={"x": 0}, parameters={"a": 4, "p": 1}, equations={"x": "a"}, events=events
    )
    return model.as_fitted({}, start=0)


@pytest.mark.parametrize(("fitted", "scenario", "last"), [(0, 0, 6), (1, 1, 6.5), (99, 1, 10)])
def test_an_event_at_the_start_does_not_happen_again_from_the_fit(fitted, scenario, last):
    model = halving(when="x >= p", at_start=True).as_fitted({"p": fitted}, start=0).with_values(p=scenario)
    assert epiframe.simulate(model, from_fit=True, start=2, times=[3]).states["x"] == pytest.approx([last])


@pytest.mark.parametrize(
    ("event", "values", "words"),
    [
        ({"at": "p"}, {"a": 9}, "the other value of a has no effect"),
        ({"at": "p"}, {"p": 2.5}, "may happen twice"),
        ({"when": "x >= 99*p"}, {"p": 0.01}, "holds from the start"),
    ],
)
def test_what_the_fitted_past_does_to_a_scenario_is_said(event, values, words):
    with pytest.warns(EpiframeWarning, match=words):
        epiframe.simulate(halving(**event).with_values(values), from_fit=True, start=2, times=[3])


def test_scenarios_that_cannot_undo_a_past_event_are_named():
    events = {"close": {"at": 1, "set": {"shut": "cut"}}}
    parameters = {"shut": 0, "cut": 0.5}
    model = epiframe.Model(
        compartments={"x": 0}, parameters=parameters, equations={"x": "1 - shut"}, events=events
    )
    study = {
        "model": model.as_fitted({}, start=0),
        "simulate": {"from_fit": True, "start": 2, "times": [4]},
        "sweep": {"scenarios": {"lifted": {"shut": 0}, "stricter": {"cut": 0.9}}},
    }
    result = epiframe.run(study)
    assert [own.steps["simulate"].states["x"][0] for own in result.sweep] == pytest.approx([2.5, 2.5])
    lifted, stricter = result.warnings
    assert "shut = 0 has no effect" in lifted
    assert "cut has no effect on the run, because the event close is over" in stricter
