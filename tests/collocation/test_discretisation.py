import numpy as np
import pytest

from epiframe import Model
from epiframe.collocation import DiscreteProblem, Piecewise
from epiframe.collocation.discrete import Guess
from epiframe.collocation.mesh import Arc, Mesh
from epiframe.collocation.radau import HIGHEST_DEGREE, radau
from epiframe.plugin import control_problem
from epiframe_casadi.transcription import CasadiTranscription
from epiframe_pyomo.transcription import PyomoTranscription


@pytest.mark.parametrize("degree", range(1, HIGHEST_DEGREE + 1))
def test_radau_is_exact_for_polynomials(degree):
    scheme = radau(degree)
    assert scheme.weights @ scheme.nodes[1:] ** (2 * degree - 2) == pytest.approx(1 / (2 * degree - 1))
    assert scheme.derivative @ scheme.nodes**degree == pytest.approx(
        degree * scheme.nodes[1:] ** (degree - 1), abs=1e-10
    )


@pytest.mark.parametrize("transcription", [CasadiTranscription, PyomoTranscription])
@pytest.mark.parametrize("degree", [2, 3])
def test_order_of_convergence(transcription, degree):
    model = Model(compartments={"x": 1}, controls={"u": {"bounds": [-2, 4]}}, equations={"x": "u"})
    problem = control_problem(model, end=3, minimize="integral(x^2 + u^2)").dynamic
    guess = Guess(np.zeros(0), Piecewise.constant([0, 3], [1, 1]), Piecewise.constant([0, 3], [-0.3]), 1.0)

    def error(count):
        discrete = DiscreteProblem(
            problem, Mesh.even(problem, np.zeros(0), count, degree, (Arc.SMOOTH,)), guess, 1e-9
        )
        return abs(transcription(problem, {}).solve(discrete).objective - np.tanh(3))

    assert np.log2(error(8) / error(16)) == pytest.approx(2 * degree - 1, abs=0.3)


def test_a_policy_keeps_its_jumps_on_a_finer_mesh():
    policy = Piecewise.through([0, 1, 1, 2], [[0, 1, 5, 7]])
    assert policy.on(np.array([0, 0.5, 1, 1.5, 2])).at([0.25, 0.999, 1, 1.75])[0] == pytest.approx(
        [0.25, 0.999, 5, 6.5]
    )
