import pytest

import epiframe
from epiframe import Model, analyze, flow


@pytest.mark.parametrize("counted", ["d*I", "d*I + mu*(S + I)"])
def test_a_counter_hides_no_equilibrium(counted):
    model = Model(
        infected=["I"],
        compartments={"S": 990, "I": 10, "D": 0},
        parameters={"births": 10, "mu": 0.01, "beta": 5e-4, "d": 0.09},
        definitions={"everyone": "S + I + D"},
        equations={"S": "births - beta*S*I - mu*S", "I": "beta*S*I - (d + mu)*I", "D": counted},
    )
    result = analyze(model, bifurcation={"beta": [0, 1e-3]})
    assert result.r0 == pytest.approx(5)
    assert dict(result.equilibria[-1].state) == pytest.approx({"S": 200, "I": 80})
    assert result.bifurcation["beta"].direction == "forward"
    assert "No rate depends on D" in result.notes[0]


def test_a_counter_of_flows():
    model = Model(
        infected=["I"],
        compartments={"S": 0.9, "I": 0.1, "C": 0},
        flows={"ill": flow("S", "I", "2*S*I"), "well": flow("I", "S", "I"), "count": flow(None, "C", "ill")},
    )
    assert dict(analyze(model).equilibria[-1].state) == pytest.approx({"S": 0.5, "I": 0.5})


def test_the_recovered_of_a_closed_epidemic_stay():
    assert "R" in analyze(epiframe.load_model("sir")).disease_free
