import numpy as np
import pytest

import epiframe
from epiframe import Model, NoSolutionError, flow, simulate_many
from epiframe.simulation import Integrator, System
from epiframe.simulation.batch import BatchIntegrator, Sensitivities

# Measles in years, whose oscillations take centuries to fade.
MEASLES = Model(
    initial="endemic",
    infected=["E", "I"],
    compartments={"S": "N", "E": 0, "I": 0, "R": 0, "cases": 7},
    parameters={"beta": 1250, "mu": 0.02, "N": 1e6},
    definitions={"total": "S + E + I + R"},
    equations={
        "S": "mu*total - beta*S*I/total - mu*S",
        "E": "beta*S*I/total - (45 + mu)*E",
        "I": "45*E - (73 + mu)*I",
        "R": "73*I - mu*R",
        "cases": "45*E",
    },
)


def exact(beta, mu, size):
    """S and I where all rates are zero."""
    r0 = beta * 45 / ((45 + mu) * (73 + mu))
    return np.array([size / r0, size * mu * (r0 - 1) / beta])


def test_it_is_the_closed_form_and_stays_there():
    states = epiframe.simulate(MEASLES, times=[0, 3]).states
    assert (
        pytest.approx(np.tile(exact(1250, 0.02, 1e6), (2, 1)), rel=1e-9)
        == np.array([states["S"], states["I"]]).T
    )
    assert states["cases"][0] == 7


def test_it_follows_the_parameters():
    random = np.random.default_rng(0)
    drawn = {"beta": 10 ** random.uniform(1.88, 4, 200), "mu": 10 ** random.uniform(-3, 0, 200), "N": 1e3}
    found = simulate_many(MEASLES, drawn, [0])[:, 0, [0, 2]]
    assert found == pytest.approx(exact(*drawn.values()).T, rel=1e-8)


@pytest.mark.parametrize("size", [1, 1e6])
def test_a_conserved_total_with_few_first_cases(size):
    model = MEASLES.with_values(S="N*(1 - 1e-5)", I="N*1e-5", N=size)
    betas = np.geomspace(75, 5000, 60)
    assert simulate_many(model, {"beta": betas}, [0])[:, 0, [0, 2]] == pytest.approx(
        exact(betas, 0.02, size).T
    )


@pytest.mark.parametrize("first", [105, 150, 900])
def test_the_unstable_one_of_two_is_passed_by(first):
    flows = {"infection": flow("S", "I", "0.05*(1 + 12*I/1000)*S*I/1000"), "recovery": flow("I", "S", "I/10")}
    model = Model(
        initial="endemic", infected=["I"], compartments={"S": 1000 - first, "I": first}, flows=flows
    )
    assert epiframe.simulate(model, times=[0, 1]).states["I"][0] == pytest.approx(1000 * (11 + 73**0.5) / 24)


def test_its_slope_in_a_parameter_that_an_event_changes_later():
    """I = 1 − 1/beta."""
    model = Model(
        initial="endemic",
        infected=["I"],
        compartments={"I": 0.1},
        parameters={"beta": 4},
        equations={"I": "beta*I*(1 - I) - I"},
        events={"nets": {"at": 1, "set": {"beta": "beta/2"}}},
    )
    _, slopes = Integrator(System.of(model, inputs={"beta": 4.0})).initial(0)
    assert slopes[0, 0] == pytest.approx(1 / 16)


def test_its_slopes():
    values = np.array([1250, 0.02, 1e6])
    system = System.of(MEASLES, inputs=dict(zip(("beta", "mu", "N"), values, strict=True)))
    # A complex step differentiates the closed form to the last digit.
    slopes = np.array([exact(*(values + 1e-20j * unit)).imag / 1e-20 for unit in np.eye(3)])
    general = Integrator(system)
    assert general.sensitivities(0, np.array([1.0]), values)[1][:, [0, 2], 0] == pytest.approx(
        slopes, rel=1e-6
    )
    batch = Sensitivities(BatchIntegrator(system, 1e-9), general, rescuing=False)
    assert pytest.approx(slopes, rel=1e-6) == batch(0, np.array([1.0]), values[:, None])[1][0, [0, 2], 0].T


def test_the_stronger_strain_wins():
    model = Model(
        infected=["A", "B"],
        compartments={"S": 98, "A": 1, "B": 1},
        flows={
            "a": flow("S", "A", "0.02*S*A"),
            "b": flow("S", "B", "0.04*S*B"),
            "a_ends": flow("A", "S", "A"),
            "b_ends": flow("B", "S", "B"),
        },
    )
    states = epiframe.simulate(model.with_values(initial="endemic"), times=[0, 1]).states
    assert [values[0] for values in states.values()] == pytest.approx([25, 0, 75])


@pytest.mark.parametrize("values", [{"beta": 60}, {"mu": 0}])
def test_without_one_the_reason_is_given(values):
    with pytest.raises(NoSolutionError, match="dies out"):
        epiframe.simulate(MEASLES.with_values(values), end=1)


def test_an_unstable_one_is_refused():
    # Immunity that lasts a nearly fixed time makes waves.
    model = Model(
        initial="endemic",
        infected=["I"],
        compartments={"S": 0.99, "I": 0.01, "R": 0},
        flows={
            "infection": flow("S", "I", "3*S*I"),
            "recovery": flow("I", "R", "I"),
            "waning": flow("R", "S", "R/30", stages=40),
        },
    )
    with pytest.raises(NoSolutionError, match="unstable"):
        epiframe.simulate(model, end=1)
