import numpy as np
import pytest
from scipy.stats import pearsonr, rankdata

import epiframe
from epiframe import InputError, Model, global_sensitivity
from epiframe.sensitivity.prcc import prcc


def test_sobol_indices_of_ishigamis_function():
    model = Model(
        compartments={"x": 0},
        parameters=dict.fromkeys("abc", 0),
        equations={"x": "sin(a) + 7*sin(b)^2 + 0.1*c^4*sin(a)"},
    )
    ranges = {name: [-np.pi, np.pi] for name in "abc"}
    found = global_sensitivity(model, method="sobol", of="final(x)", end=1, ranges=ranges, samples=8192)
    assert list(found.first_order.values()) == pytest.approx([0.3139, 0.4424, 0], abs=0.01)
    assert list(found.total.values()) == pytest.approx([0.5576, 0.4424, 0.2437], abs=0.01)
    assert found.total_intervals["c"][0] < 0.2437 < found.total_intervals["c"][1]


def test_prcc_against_its_definition():
    x = np.random.default_rng(0).uniform(size=(60, 3))
    y = x[:, :1] ** 2 - x[:, 1:2] + np.random.default_rng(1).normal(0, 0.2, (60, 1))
    ranks = rankdata(np.hstack([x, y]), axis=0)
    for k in range(3):
        others = np.column_stack([np.ones(60), np.delete(ranks[:, :3], k, axis=1)])
        left = ranks[:, [k, 3]] - others @ np.linalg.lstsq(others, ranks[:, [k, 3]])[0]
        assert prcc(x, y)[k, 0] == pytest.approx(pearsonr(*left.T)[0])


def test_a_batch_of_peaks_and_prcc_over_time():
    found = global_sensitivity(
        epiframe.load_model("sir"),
        of="peak(I)",
        end=400,
        ranges={"beta": [0.5, 0.5001], "I0": [1, 1.0001]},
        samples=32,
    )
    assert found.quantiles["50%"] == pytest.approx(
        1000 * (1 - (1 + np.log(2.0002 * 0.999)) / 2.0002), rel=2e-5
    )
    early, late = found.over_time.prcc["beta"][[1, 10]]
    assert early > 0.9 > -0.9 > late


def test_failed_samples_are_counted():
    model = Model(compartments={"x": 1}, parameters={"k": 0, "j": 0}, equations={"x": "sqrt(k) + j"})
    found = global_sensitivity(model, of="final(x)", end=1, ranges={"k": [-1, 3], "j": [0, 1]}, samples=40)
    assert (found.failed, found.warnings[0][:8]) == (10, "10 of 40")


def test_a_measure_needs_a_horizon():
    with pytest.raises(InputError, match="needs a horizon"):
        global_sensitivity(epiframe.load_model("sir"), of="peak(I)", ranges={"beta": [0, 1]})
