import numpy as np
import pytest
from scipy.stats import pearsonr, rankdata
from scipy.stats import t as student

import epiframe
from epiframe import InputError, Model, global_sensitivity
from epiframe.distributions import Distribution
from epiframe.sensitivity.prcc import p_values, prcc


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


def test_p_values_against_the_t_test_of_a_regression_on_ranks():
    random = np.random.default_rng(2)
    x = random.uniform(size=(40, 3))
    y = x[:, :1] + random.normal(0, 0.5, (40, 1))
    design = np.column_stack([rankdata(x, axis=0), np.ones(40)])
    slopes, (residual,), *_ = np.linalg.lstsq(design, rankdata(y))
    errors = np.sqrt(np.diag(np.linalg.inv(design.T @ design)) * residual / 36)
    assert p_values(prcc(x, y)[:, 0], 40) == pytest.approx(2 * student.sf(np.abs(slopes / errors)[:3], 36))


def test_several_outcomes_with_r0_in_a_formula_and_an_initial_value():
    found = global_sensitivity(
        "sir",
        of=["r0", "1 - 1/r0", "peak_time(I)"],
        end=300,
        ranges={"I": [1, 20]},
        distributions={"beta": "lognormal(log(0.6), 0.1)"},
        samples=200,
    )
    basic, herd, when = found.outcomes.values()
    assert basic.quantiles["97.5%"] == pytest.approx(0.6 * np.exp(0.196) / 0.25, rel=0.02)
    assert herd.quantiles["50%"] == pytest.approx(1 - 0.25 / 0.6, rel=0.01)
    assert max(when.prcc.values()) < -0.8
    assert found.prcc == basic.prcc
    assert type(found).from_dict(found.to_dict()).to_dict() == found.to_dict()


def test_the_time_of_a_peak_in_a_batch():
    """x = t·exp(−k·t) peaks at 1/k."""
    model = Model(compartments={"x": 0}, parameters={"k": 1}, equations={"x": "exp(-k*t) - k*x"})
    found = global_sensitivity(model, of="k*peak_time(x) + k", end=9, ranges={"k": [0.5, 1.5]}, samples=64)
    assert found.quantiles["50%"] == pytest.approx(2, abs=0.01)


@pytest.mark.parametrize(
    ("text", "mean", "sd"),
    [
        ("normal(2, 1/2)", 2, 0.5),
        ("lognormal(0, 0.5)", np.exp(0.125), np.sqrt(np.expm1(0.25) * np.exp(0.25))),
        ("uniform(1, 4)", 2.5, np.sqrt(0.75)),
        ("loguniform(1, exp(1))", np.e - 1, np.sqrt((np.e**2 - 1) / 2 - (np.e - 1) ** 2)),
        ("gamma(4, 2)", 2, 1),
        ("beta(2, 3)", 0.4, 0.2),
        ("exponential(4)", 0.25, 0.25),
        ("triangular(0, 0, 3)", 1, np.sqrt(0.5)),
    ],
)
def test_the_moments_of_each_distribution(text, mean, sd):
    draws = Distribution.read(text).quantile((np.arange(20_000) + 0.5) / 20_000)
    assert (draws.mean(), draws.std()) == pytest.approx((mean, sd), rel=2e-3)


def test_a_distribution_that_is_cut_off():
    half = Distribution.read("normal(0, 1)").within(0, 50)
    assert half.quantile(np.array([0.5])) == pytest.approx(0.6744897502)
    assert np.exp(half.log_density(np.array([-1.0, 0.0]))) == pytest.approx([0, np.sqrt(2 / np.pi)])


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({}, "ranges: is required"),
        ({"distributions": {"beta": "normel(1, 2)"}}, "did you mean 'normal'"),
        ({"distributions": {"beta": "gamma(1)"}}, r"write gamma\(shape, rate\)"),
        ({"distributions": {"beta": "normal(1, 0)"}}, "sd > 0"),
        ({"distributions": {"beta": 3}}, "should be a distribution"),
        ({"distributions": {"beta": "normal(9, 0.1)"}, "ranges": {"beta": [0, 1]}}, "hardly ever"),
        ({"ranges": {"I": [-1, 1]}}, "cannot be negative"),
        ({"ranges": {"bta": [0, 1]}}, "did you mean 'beta'"),
    ],
)
def test_bad_inputs(keys, says):
    with pytest.raises(InputError, match=says):
        global_sensitivity("sir", **keys)


def test_negative_draws_are_pointed_out():
    found = global_sensitivity("sir", distributions={"beta": "normal(0.5, 0.4)"}, samples=50)
    assert "of the 50 values of beta are negative" in found.warnings[0]


def test_runs_keep_a_fits_clock_and_say_what_from_fit_overrules():
    growth = Model(
        compartments={"x": "x0"}, parameters={"x0": 1, "r": 1}, equations={"x": "r*if(t < 31, 0, x)"}
    )
    fitted = growth.as_fitted({"x0": 2}, start=30)
    keys = {"of": "integral(x)", "end": 32, "ranges": {"r": [0.999, 1.001]}, "samples": 32}
    assert global_sensitivity(fitted, **keys).quantiles["50%"] == pytest.approx(2 * np.e, rel=1e-4)
    keys["ranges"]["x0"] = [1, 3]
    assert "x0 has no effect" in global_sensitivity(fitted, from_fit=True, **keys).warnings[0]


def test_a_sample_does_not_undo_an_event_of_the_fitted_past():
    events = {"halve": {"at": 1, "set": {"a": "a/2"}}}
    model = Model(compartments={"x": 0}, parameters={"a": 1, "b": 1}, equations={"x": "a*b"}, events=events)
    keys = {"of": "final(x)", "end": 3, "ranges": {"a": [9.99, 10.01], "b": [0.999, 1.001]}, "samples": 32}
    found = global_sensitivity(model.as_fitted({"a": 4}, start=0), from_fit=True, start=2, **keys)
    assert found.quantiles["50%"] == pytest.approx(4 + 2 + 2, rel=1e-4)
    assert "a has no effect on the runs, because an event" in found.warnings[0]


def test_runs_follow_the_schedule():
    model = Model(compartments={"x": 0}, parameters={"k": 1}, controls={"u": {}}, equations={"x": "k*u"})
    found = global_sensitivity(
        model, of="final(x)", end=2, schedule={"u": "t"}, ranges={"k": [1, 3]}, samples=64
    )
    assert found.quantiles["50%"] == pytest.approx(4, rel=0.02)


@pytest.mark.parametrize("method", ["prcc", "sobol"])
def test_numpys_global_generator_is_left_alone(method):
    before = np.random.get_state()
    global_sensitivity("sir", method=method, ranges={"beta": [0.3, 1], "gamma": [0.1, 0.2]}, samples=16)
    after = np.random.get_state()
    assert np.array_equal(before[1], after[1]) and before[2] == after[2]


def test_a_sampled_end_is_pointed_out_and_a_long_series_is_not_called_the_infected():
    model = Model(compartments={"x": 0}, parameters={"k": 1, "wait": 2}, equations={"x": "k"})
    keys = {"ranges": {"k": [1, 3], "wait": [1, 3]}, "samples": 16, "over_time": " + ".join("x" * 9)}
    found = global_sensitivity(model, of="final(x)", end="2*wait", **keys)
    assert found.warnings == ("`end` takes wait at the study's own value, and is the same in every run",)
    assert found._over_time_blocks()[0].panels[0].y_label == "PRCC with the series"
