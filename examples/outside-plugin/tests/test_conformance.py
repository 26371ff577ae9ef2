from outside_plugin.evolution import DifferentialEvolution

import epiframe
from epiframe.conformance import check_estimator, check_model


def test_model():
    check_model(epiframe.load_model("sird"))


def test_estimator():
    check_estimator(DifferentialEvolution())
