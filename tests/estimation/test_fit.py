import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.optimize import brentq, least_squares

import epiframe
from epiframe import InputError, Model, NoSolutionError, fit

LOCAL = ["casadi", "pyomo", "shooting"]
LINE = Model(compartments={"x": "a"}, parameters={"a": 1, "b": 1}, equations={"x": "b"})
LEVEL = Model(compartments={"x": "a"}, parameters={"a": 1}, equations={"x": 0})
SAMPLE = np.array([3.0, 14, 6, 9, 1, 22, 7, 5, 11, 4])


def level(values=SAMPLE, **settings):
    data = pd.DataFrame({"t": range(len(values)), "y": values})
    return fit(
        LEVEL,
        **{
            "data": data,
            "time": "t",
            "observe": {"y": "x"},
            "estimate": {"a": [0.1, 50]},
            "backend": "shooting",
        }
        | settings,
    )


@pytest.fixture(scope="module")
def by_scipy(influenza):
    observed = pd.read_csv(influenza[1]["data"], comment="#")["boys"].to_numpy()

    def residuals(p):
        rates = lambda _, x: [-p[0] * x[0] * x[1] / 763, p[0] * x[0] * x[1] / 763 - p[1] * x[1]]  # noqa: E731
        return (
            solve_ivp(rates, (0, 14), [762, 1], t_eval=range(1, 15), rtol=1e-11, atol=1e-11).y[1] - observed
        )

    return least_squares(residuals, [1.5, 0.5], xtol=1e-13, ftol=1e-13)


@pytest.mark.parametrize("backend", [*LOCAL, "ga"])
def test_influenza_against_scipy(influenza, by_scipy, backend):
    result = fit(influenza[0], **influenza[1], backend=backend, starts=2)
    covariance = 2 * by_scipy.cost / 12 * np.linalg.inv(by_scipy.jac.T @ by_scipy.jac)
    assert result.objective == pytest.approx(2 * by_scipy.cost, rel=1e-6)
    assert list(result.estimates.values()) == pytest.approx(by_scipy.x, rel=1e-4)
    assert list(result.standard_errors.values()) == pytest.approx(np.sqrt(np.diag(covariance)), rel=1e-3)
    assert result.r0.value == pytest.approx(by_scipy.x[0] / by_scipy.x[1], rel=1e-4)
    assert result.identifiable == {"beta": True, "gamma": True}


LAWS = {
    "poisson": lambda mean, _: stats.poisson(mean).logpmf(SAMPLE),
    "negative-binomial": lambda mean, k: stats.nbinom(k, k / (k + mean)).logpmf(SAMPLE),
    "normal": lambda mean, sd: stats.norm(mean, sd).logpdf(SAMPLE),
    "lognormal": lambda median, sd: stats.lognorm(sd, scale=median).logpdf(SAMPLE),
}


@pytest.mark.parametrize("backend", LOCAL)
@pytest.mark.parametrize("loss", LAWS)
def test_likelihoods_with_their_constants(loss, backend):
    result = level(loss=loss, backend=backend, starts=1)
    mean, noise = result.estimates["a"], result.noise.get("y", 1)
    assert result.objective == pytest.approx(-LAWS[loss](mean, noise).sum(), rel=1e-9)
    assert mean == pytest.approx(stats.gmean(SAMPLE) if loss == "lognormal" else SAMPLE.mean(), rel=1e-4)
    assert all(-LAWS[loss](mean, noise * factor).sum() >= result.objective - 1e-9 for factor in (0.99, 1.01))
    assert result.aic == pytest.approx(2 * result.objective + 2 * (1 + len(result.noise)))


def test_the_performance_index_by_hand():
    data = pd.DataFrame({"t": [0, 1, 4], "y": [0.2, 0.4, 0.8]})
    result = level(data=data, estimate={"a": [0, 1]}, loss="performance-index")
    weights = np.array([1 / 8, 1 / 2, 3 / 8])
    best = weights @ data["y"] / 2
    assert result.estimates["a"] == pytest.approx(best)
    assert result.objective == pytest.approx((weights @ (best - data["y"]) ** 2 + best**2) / 2)


@pytest.mark.parametrize("intervals", ["wald", "profile"])
def test_intervals_are_exact_for_a_straight_line(intervals):
    times = np.arange(10.0)
    data, exact = (
        pd.DataFrame({"t": times, "y": SAMPLE + 2 * times}),
        stats.linregress(times, SAMPLE + 2 * times),
    )
    result = fit(
        LINE,
        data=data,
        time="t",
        observe={"y": "x"},
        estimate={"a": [0, 50], "b": [-9, 9]},
        intervals=intervals,
        forecast=5,
    )
    reach, curve = stats.t(8).ppf(0.975), result.curves["y"]
    assert result.intervals["b"] == pytest.approx(
        exact.slope + reach * exact.stderr * np.array([-1, 1]), rel=1e-3
    )
    assert (curve.time[-1], curve.mean[-1]) == pytest.approx((14, exact.intercept + 14 * exact.slope))
    assert (
        curve.predicted_lower[-1]
        < curve.lower[-1]
        < curve.mean[-1]
        < curve.upper[-1]
        < curve.predicted_upper[-1]
    )


def test_a_poisson_profile():
    def drop(mean):
        return (
            LAWS["poisson"](SAMPLE.mean(), 0).sum()
            - LAWS["poisson"](mean, 0).sum()
            - stats.chi2(1).ppf(0.95) / 2
        )

    result = level(loss="poisson", intervals="profile")
    assert result.intervals["a"] == pytest.approx((brentq(drop, 1, 8.2), brentq(drop, 8.2, 30)), rel=1e-4)
    assert "negative-binomial" in result.warnings[0]


@pytest.mark.parametrize(("intervals", "trials"), [("wald", 100), ("profile", 40), ("bootstrap", 25)])
def test_coverage(intervals, trials):
    """The count of hits must not be in the binomial tail of 0.1%. The benchmarks measure this precisely."""
    random, times = np.random.default_rng(5), np.arange(12.0)
    growth = Model(compartments={"x": 10}, parameters={"r": 0.2}, equations={"x": "r*x"})
    settings = {
        "time": "t",
        "observe": {"y": "x"},
        "estimate": {"r": [0, 1]},
        "loss": "poisson",
        "backend": "shooting",
        "starts": 1,
    }
    found = [
        fit(
            growth,
            data=pd.DataFrame({"t": times, "y": random.poisson(10 * np.exp(0.2 * times))}),
            intervals=intervals,
            resamples=60,
            **settings,
        ).intervals["r"]
        for _ in range(trials)
    ]
    assert sum(lower < 0.2 < upper for lower, upper in found) >= stats.binom(trials, 0.95).ppf(0.001)
    assert np.mean(np.diff(found)) == pytest.approx(
        2 * 1.96 / np.sqrt(10 * times**2 @ np.exp(0.2 * times)), rel=0.15
    )


@pytest.mark.parametrize("backend", LOCAL)
def test_two_series_with_gaps_a_reporting_share_and_a_change_point(backend):
    table = epiframe.load_model("sir").to_dict()
    table["flows"]["infection"]["rate"] += "*if(t < change, 1, 0.4)"
    table["parameters"] |= {"change": 17.3, "reported": 0.3, "I0": 2}
    truth, times = Model(**table), [4, 8, 12, 16, 20, 28, 32, 36]
    observe = {"cases": "reported*incidence(infection)", "ill": "I", "all": "cumulative(recovery)"}
    data = pd.DataFrame({"t": times, **epiframe.simulate(truth, times=times, outputs=observe).outputs})
    data.loc[[1, 5], "ill"] = np.nan
    estimate = {"beta": [0.1, 2], "change": [5, 30], "reported": [0, 1], "I0": [0.01, 100]}
    result = fit(
        truth,
        data=data,
        time="t",
        observe=observe,
        estimate=estimate,
        backend=backend,
        from_values=False,
        starts=3,
    )
    assert result.estimates == pytest.approx({name: truth.values[name] for name in estimate}, rel=1e-4)
    assert np.isnan(result.observed["ill"]).sum() == 2


@pytest.mark.parametrize("backend", ["casadi", "shooting", "ga"])
def test_a_tiny_parameter_in_a_wide_range(backend):
    model = Model(
        compartments={"S": 1e7, "I": 10},
        parameters={"b": 6e-8},
        equations={"S": "-b*S*I", "I": "b*S*I - 0.3*I"},
    )
    run = epiframe.simulate(model, times=list(range(0, 70, 5)))
    data = pd.DataFrame({"t": run.time, "y": run.states["I"].round()})
    result = fit(
        model,
        data=data,
        time="t",
        observe={"y": "I"},
        estimate={"b": [1e-12, 1e-5]},
        backend=backend,
        from_values=False,
    )
    assert result.estimates["b"] == pytest.approx(6e-8, rel=1e-4)


def test_verdicts(influenza):
    model = influenza[0].with_values({"contacts": 10, "risk": 0.1, "beta": "contacts*risk"}, allow_new=True)
    estimate = {"contacts": [2, 40], "risk": [0.01, 1], "gamma": [0, 2]}
    result = fit(model, **influenza[1] | {"estimate": estimate}, backend="shooting")
    assert result.verdicts["risk"] == "only in combination with contacts (the data fix contacts*risk)"
    assert result.identifiable == {"contacts": False, "risk": False, "gamma": True}
    assert np.isnan(result.intervals["risk"]).all()
    assert result.r0.interval[0] < 3.76 < result.r0.interval[1]
    assert level(estimate={"a": [0, 5]}).verdicts["a"] == "at a bound"


def test_the_genetic_algorithm_is_seeded_and_never_polished_unasked(influenza):
    def short(**options):
        return fit(
            influenza[0], **influenza[1], backend="ga", options={"population": 6, "generations": 2, **options}
        )

    first = short()
    assert short().estimates == first.estimates != short(seed=9).estimates
    assert (np.diff(first.history[:, 1]) <= 1e-6 * first.objective).all()
    assert any("not at a minimum" in warning for warning in first.warnings)
    assert short(polish=True).objective < first.objective


def test_compare(influenza):
    options = {"ga": {"population": 4, "generations": 1}}
    result = epiframe.compare(
        influenza[0], **influenza[1], backends=["ga", "shooting"], repeats=2, options=options
    )
    assert {name: item.success_rate for name, item in result.items()} == {"ga": 0, "shooting": 1}
    assert list(result.to_frame()["Backend"]) == ["shooting", "ga"]


@pytest.mark.parametrize(
    ("settings", "says"),
    [
        ({"values": [3, -1, 4], "loss": "poisson"}, "row 3: -1 in column 'y' is negative"),
        ({"values": [3, 0, 4], "loss": "lognormal"}, "row 3: 0 in column 'y' is not positive"),
        ({"values": [3], "loss": "normal"}, r"fewer data points \(1\) than parameters"),
        ({"loss": "poison"}, "did you mean 'poisson'"),
        ({"estimate": {"x": [0, 1]}}, "is a compartment"),
        ({"estimate": {"a": [2, 1]}}, "must be below"),
        ({"observe": {"y": "t"}}, "affects nothing that is observed"),
        ({"options": {"precison": 1e-3}}, "did you mean 'precision'"),
        ({"data": "absent.csv"}, "no such file"),
    ],
)
def test_bad_input(settings, says):
    with pytest.raises(InputError, match=says):
        level(**settings)


def test_an_impossible_observation_is_explained():
    with pytest.raises(NoSolutionError, match="at t = 0 the model gives 0"):
        level(observe={"y": "cumulative(x)"}, loss="poisson")
