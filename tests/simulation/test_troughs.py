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


def test_an_infection_that_is_gone_for_good_is_no_fault():
    result = simulate(SIR.with_values({"gamma": 1}), end=5000)
    assert result.states["I"][-1] == pytest.approx(0, abs=1e-100)
