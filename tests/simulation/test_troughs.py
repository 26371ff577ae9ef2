"""An infection that falls through many decades comes back at the right time and size."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from epiframe import Model, NoSolutionError, flow, simulate, simulate_many

MU = 1 / (50 * 365)
SIR = Model(
    compartments={"S": 1 - 1e-5, "I": 1e-5},
    parameters={"beta": 0.5, "gamma": 0.1, "mu": MU},
    equations={"S": "mu - beta*S*I - mu*S", "I": "beta*S*I - (gamma + mu)*I"},
)


@pytest.mark.parametrize("end", [9000, 10_000, 18_250])
def test_against_the_logarithm(end):
    def rates(_, x):
        return [MU - 0.5 * x[0] * np.exp(x[1]) - MU * x[0], 0.5 * x[0] - 0.1 - MU]

    exact = solve_ivp(
        rates, (0, end), [1 - 1e-5, np.log(1e-5)], "DOP853", rtol=1e-12, atol=1e-13, max_step=10
    )
    assert simulate(SIR, times=[end]).states["S"][0] == pytest.approx(exact.y[0, -1], rel=1e-6)
    assert simulate_many(SIR, {"beta": [0.5]}, [end])[0, 0, 0] == pytest.approx(exact.y[0, -1], rel=1e-4)


def test_a_trough_in_a_model_that_begins_with_empty_stages():
    model = Model(
        compartments={"S": 1 - 1e-5, "E": 0, "I": 1e-5, "R": 0},
        flows={
            "infection": flow("S", "E", "1.5*S*I"),
            "onset": flow("E", "I", "E/5", stages=2),
            "recovery": flow("I", "R", "I/5"),
            "waning": flow("R", "S", f"{MU}*R"),
        },
    )

    def rates(_, x):
        flows = np.array([MU * (1 - x.sum()), 1.5 * x[0] * x[3], 0.4 * x[1], 0.4 * x[2], x[3] / 5])
        return flows[:-1] - flows[1:]

    exact = solve_ivp(
        rates, (0, 6000), [1 - 1e-5, 0, 0, 1e-5], "DOP853", rtol=1e-9, atol=1e-200, first_step=1e-3
    )
    assert exact.y[3].min() < 1e-60
    assert simulate(model, times=[6000]).states["S"][0] == pytest.approx(exact.y[0, -1], rel=1e-6)


@pytest.mark.parametrize("order", [1, -1])
def test_a_strain_that_is_absent_does_not_grow_from_rounding_errors(order):
    initial = {"S": 0.3, "E": 0, "I": 1e-4, "R": 0.7, "E2": 0, "I2": 0}
    model = Model(
        compartments=dict(list(initial.items())[::order]),
        flows={
            "infection": flow("S", "E", "400*S*I"),
            "onset": flow("E", "I", "35*E"),
            "recovery": flow("I", "R", "100*I"),
            "infection2": flow("S", "E2", "900*S*I2"),
            "escape": flow("R", "E2", "200*R*I2"),
            "onset2": flow("E2", "I2", "35*E2"),
            "recovery2": flow("I2", "R", "100*I2"),
            "waning": flow("R", "S", "R/2"),
        },
    )
    assert not simulate(model, end=10).states["I2"].any()


def test_a_trough_below_the_rounding_of_a_rate_is_refused():
    saturating = "0.5*S*(1 - exp(-I))"
    model = Model(
        compartments={"S": 1 - 1e-5, "I": 1e-5},
        equations={"S": f"{MU}*(1 - S) - {saturating}", "I": f"{saturating} - 0.1*I"},
    )
    with pytest.raises(NoSolutionError, match="I has fallen too near zero"):
        simulate(model, times=[10_000])


def test_a_compartment_that_ageing_empties_fills_again():
    """Each year begins with nobody in X, and X = 1 − (1 + t)·exp(−2t) follows."""
    model = Model(
        compartments={"X": 0},
        flows={"entry": flow(None, "X", "1"), "exit": flow("X", None, "X", stages=2)},
        events={"older": {"at": 1, "every": 1, "set": {"X": 0}}},
    )
    assert simulate(model, times=[2, 2.5]).states["X"] == pytest.approx([0, 1 - 1.5 * np.exp(-1)])


def test_down_and_up_again():
    model = Model(compartments={"X": 1}, parameters={"r": 1}, equations={"X": "if(t < 80, -r, r)*X"})
    assert simulate(model, times=[160]).states["X"][0] == pytest.approx(1, rel=1e-6)
    assert simulate_many(model, {"r": [1]}, [160])[0, 0, 0] == pytest.approx(1, rel=1e-4)


def test_a_trough_too_deep_to_follow_is_refused():
    with pytest.raises(NoSolutionError, match="I has fallen too near zero"):
        simulate(SIR.with_values({"beta": 15, "gamma": 1}), end=10_000)


def test_many_runs_give_no_number_for_what_grows_back_from_noise():
    model = Model(compartments={"X": 1}, parameters={"r": 1}, equations={"X": "if(t < 800, -r, r)*X"})
    with pytest.warns(RuntimeWarning, match="2 of 3 samples"):
        ends = simulate_many(model, {"r": [0.5, 1, 3]}, [1600])[:, 0, 0]
    assert ends == pytest.approx([1, np.nan, np.nan], rel=1e-3, nan_ok=True)


def measles(**events):
    """In years, as in Shulgin, Stone and Agur (1998). Above S = 0.0556 the infection grows."""
    return Model(
        compartments={"S": 0.06, "I": 0.001},
        parameters={"m": 0.02, "beta": 1800, "g": 100, "p": 0.6},
        equations={"S": "m - (beta*I + m)*S", "I": "beta*I*S - (m + g)*I"},
        events=events,
    )


PULSES = {"at": 2, "every": 2, "set": {"S": "(1 - p)*S"}}


def test_pulses_eliminate_an_infection_that_grows_before_each_of_them():
    model = measles(pulse=PULSES)
    births = np.exp(0.02 * 2)
    after_a_pulse = 0.4 * (births - 1) / (births - 0.4)
    states = simulate(model, times=[62]).states
    assert [states["S"][0], states["I"][0]] == pytest.approx([after_a_pulse, 0], rel=1e-8, abs=0)
    assert simulate_many(model, {"p": [0.6]}, [62])[0, 0] == pytest.approx(
        [after_a_pulse, 0], rel=1e-6, abs=0
    )


def test_when_the_pulses_stop_the_return_from_too_deep_is_refused():
    with pytest.raises(NoSolutionError, match="I has fallen too near zero"):
        simulate(measles(pulse=PULSES | {"until": 30}), times=[60])


def treated(**limit):
    rounds = {"at": 1, "every": 1, "set": {"I": "I/1e6"}} | limit
    return Model(compartments={"I": 0.1}, equations={"I": "I*(1 - I)"}, events={"round": rounds})


def test_events_alone_may_eliminate_an_infection():
    assert simulate(treated(), times=[40]).states["I"][0] == 0
    with pytest.raises(NoSolutionError, match="I has fallen too near zero"):
        simulate(treated(until=30), times=[450])


def test_an_infection_that_an_event_has_ended_stays_away():
    result = simulate(measles(extinct={"when": "I < 1e-5", "set": {"I": 0}}), times=[10, 50])
    first, last = result.states["S"]
    assert result.states["I"].tolist() == [0, 0]
    assert 1 - last == pytest.approx((1 - first) * np.exp(-0.02 * 40), rel=1e-9)


def test_an_infection_that_is_gone_for_good_is_no_fault():
    result = simulate(SIR.with_values({"gamma": 1}), end=5000)
    assert result.states["I"][-1] == pytest.approx(0, abs=1e-100)
