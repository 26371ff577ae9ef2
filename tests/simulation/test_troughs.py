"""An infection that falls through many decades comes back at the right time and size."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from epiframe import Model, NoSolutionError, simulate, simulate_many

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
