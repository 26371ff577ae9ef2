import numpy as np
import pytest
from scipy.special import lambertw

import epiframe
from epiframe import InputError, Model, NoSolutionError, simulate
from epiframe.simulation import Integrator, System


def one(rate, initial=1, **parameters):
    return Model(compartments={"x": initial}, parameters=parameters, equations={"x": rate})


@pytest.mark.parametrize("population", [1e3, 2.7e8])
def test_sir_final_size_and_peak(population):
    model = epiframe.load_model("sir").with_values({"N": population})
    run = simulate(model, end=2000, measures={"peak": "peak(I)", "cases": "integral(infection)"})
    s0 = 1 - 1 / population
    left = -lambertw(-2 * s0 * np.exp(-2)).real / 2
    assert run.states["S"][-1] == pytest.approx(population * left, rel=1e-8)
    assert run.measures["cases"] == pytest.approx(population * (s0 - left), rel=1e-8)
    assert run.measures["peak"] == pytest.approx(population * (1 - (1 + np.log(2 * s0)) / 2), rel=1e-8)


def test_robertsons_stiff_problem():
    model = Model(
        compartments={"a": 1, "b": 0, "c": 0},
        equations={"a": "-0.04*a + 1e4*b*c", "b": "0.04*a - 1e4*b*c - 3e7*b^2", "c": "3e7*b^2"},
    )
    states = simulate(model, end=40).states
    assert [states[name][-1] for name in "abc"] == pytest.approx(
        [0.7158270687, 9.185534764e-6, 0.2841637457], rel=1e-8
    )


@pytest.mark.parametrize(
    ("rate", "gain"),
    [
        ("if(t >= 100 and t < 100.001, 1000, 0)", 1),
        ("if(abs(t - 200.5) < 1e-4, 5000, 0)", 1),
        ("if((t - 200.5)^2 < 1e-8, 5000, 0)", 1),
        ("max(0, 1 - abs(t - 300))", 1),
        ("exp(-(t - 300)^2)", np.sqrt(np.pi)),
        ("if(sin(2*pi*t/73) > 0.5, 1, 0)", 365 / 3),
    ],
)
def test_no_pulse_is_stepped_over(rate, gain):
    model = one(rate, k=1)
    assert simulate(model, end=365).states["x"][-1] == pytest.approx(1 + gain, rel=1e-7)
    assert epiframe.simulate_many(model, {"k": [1, 2]}, [365])[:, 0, 0] == pytest.approx(1 + gain, rel=1e-5)


def test_an_infection_is_followed_through_a_deep_trough():
    assert simulate(one("if(t < 30, -x, x)"), end=60).states["x"][-1] == pytest.approx(1, rel=1e-6)


def test_incidence_covers_one_period_also_after_a_gap():
    run = simulate(
        one("t"), end=30, times=[7, 14, 21, 30], outputs={"new": "incidence(t)", "all": "cumulative(t)"}
    )
    assert run.outputs["new"] == pytest.approx(7 * (run.time - 3.5))
    assert run.outputs["all"] == pytest.approx(run.time**2 / 2)


@pytest.mark.parametrize(
    ("rate", "says"),
    [
        ("x^2", "blows up near t = 1: x"),
        ("-1 + 1e-9*log(x)", "becomes .* at t = 1"),
        ("sqrt(x - 2)", "NaN at t = 0"),
    ],
)
def test_failures_say_when_and_where(rate, says):
    with pytest.raises(NoSolutionError, match=says):
        simulate(one(rate), end=3)


def test_a_negative_compartment_is_flagged():
    assert "x is negative from about t = 1" in simulate(one("-1"), end=3).warnings[0]


@pytest.mark.parametrize(
    ("settings", "says"),
    [
        ({"end": -1}, "after the start"),
        ({"end": 1, "times": [0, 2]}, "between start and end"),
        ({"end": 1, "measures": {"m": "x"}}, "write integral"),
        ({"end": 1, "outputs": {"m": "peak(x)"}}, "cannot be used here"),
        ({"end": 1, "ned": 2}, "did you mean 'end'"),
    ],
)
def test_bad_settings(settings, says):
    with pytest.raises(InputError, match=says):
        simulate(one("-x"), **settings)


def test_sensitivity_to_the_time_of_a_switch():
    system = System.of(one("if(t < when, k*x, 0)", when=2, k=0.5), inputs={"when": 2, "k": 0.5})
    _, slopes = Integrator(system).sensitivities(0.0, np.array([3.0]), np.array([2, 0.5]))
    assert slopes[:, 0, 0] == pytest.approx([0.5 * np.e, 2 * np.e], rel=1e-8)
