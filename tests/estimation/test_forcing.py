"""Priors, smoothness, series, events and an endemic start, against closed forms."""

from datetime import date, timedelta

import numpy as np
import pytest
from scipy import stats
from scipy.optimize import minimize_scalar

import epiframe
from epiframe import InputError, Model, NoSolutionError, fit, flow

BACKENDS = ["casadi", "pyomo", "shooting", "ga"]
LEVEL = Model(compartments={"x": "a"}, parameters={"a": 0.5}, equations={"x": 0})
Y = np.array([0.3, 0.9, 0.6, 0.7, 0.2])
TIMES = np.arange(1.0, 13)


def level(**keys):
    usual = {"data": {"t": range(5), "y": Y}, "time": "t", "observe": {"y": "x"}, "estimate": {"a": [0, 1]}}
    return fit(LEVEL, **usual | {"loss": "normal", "noise": {"y": 0.3}, "backend": "shooting"} | keys)


def recovered(model, estimate, backend, observed="I", **keys):
    """The fit to the model's own curve, from elsewhere."""
    exact = epiframe.simulate(model, times=TIMES, outputs={"y": observed}).outputs["y"]
    options = {"polish": True, "generations": 30} if backend == "ga" else {}
    keys |= {
        "observe": {"y": observed},
        "start": 0,
        "from_values": False,
        "backend": backend,
        "options": options,
    }
    result = fit(model, data={"t": TIMES, "y": exact}, time="t", estimate=estimate, **keys)
    assert result.estimates == pytest.approx({name: model.values[name] for name in estimate}, rel=1e-4)
    assert not any("shooting" in warning for warning in result.warnings)
    return result


@pytest.mark.parametrize(
    ("text", "law"),
    [
        ("normal(0.2, 0.1)", stats.norm(0.2, 0.1)),
        ("lognormal(-1, 0.5)", stats.lognorm(0.5, scale=np.exp(-1))),
        ("uniform(0.1, 0.4)", stats.uniform(0.1, 0.3)),
        ("loguniform(0.1, 2)", stats.loguniform(0.1, 2)),
        ("gamma(3, 9)", stats.gamma(3, scale=1 / 9)),
        ("beta(2, 5)", stats.beta(2, 5)),
        ("exponential(5)", stats.expon(scale=0.2)),
        ("triangular(0, 0.1, 0.8)", stats.triang(1 / 8, 0, 0.8)),
    ],
)
@pytest.mark.parametrize("backend", ["casadi", "shooting"])
def test_a_prior_gives_the_posterior_s_mode(text, law, backend):
    def posterior(a):
        return -stats.norm(a, 0.3).logpdf(Y).sum() - law.logpdf(a) + np.log(law.cdf(1) - law.cdf(0))

    best = minimize_scalar(posterior, bounds=np.clip(law.support(), 0, 1), options={"xatol": 1e-9})
    result = level(priors={"a": text}, backend=backend)
    assert (result.estimates["a"], result.objective) == pytest.approx((best.x, best.fun), rel=1e-4)
    assert result.method.startswith("Radau") == (backend == "casadi")


@pytest.mark.parametrize(
    ("keys", "says"),
    [
        ({"priors": {"b": "normal(0, 1)"}}, "unknown estimated parameter 'b'"),
        ({"priors": {"a": "beta(0.5, 2)"}}, "priors.a: .* is infinite at 0"),
        ({"priors": {"a": "normal(0, 1)"}, "loss": "least-squares", "noise": None}, "need a likelihood"),
        ({"smooth": {"a": 1}}, "unknown series with estimated values 'a'"),
    ],
)
def test_bad_beliefs(keys, says):
    with pytest.raises(InputError, match=says):
        level(**keys)


def test_draws_follow_the_likelihood():
    """Flat in log(a), the mean of three Poisson events in five periods has a gamma law."""
    result = level(
        data={"t": range(5), "y": [0, 1, 0, 2, 0]}, loss="poisson", noise=None, estimate={"a": [0, 9]}
    )
    draws, warnings = result._draws(4000, seed=1)
    assert stats.kstest(draws["a"], stats.gamma(3, scale=1 / 5).cdf).pvalue > 0.01
    assert warnings == []
    with pytest.raises(NoSolutionError, match="only evaluated"):
        level(evaluate=True)._draws(9, seed=1)


@pytest.mark.parametrize("backend", ["casadi", "pyomo", "shooting"])
def test_a_smoothed_series_is_whittaker_s(backend):
    knots = [f"c{k}" for k in range(5)]
    series = {"level": {"times": list(range(5)), "values": knots, "between": "lines"}}
    model = Model(
        compartments={"x": 0}, parameters=dict.fromkeys(knots, 0), series=series, equations={"x": "level"}
    )
    keys = {"loss": "normal", "noise": {"y": 1}, "smooth": {"level": 3}, "backend": backend}
    result = fit(
        model,
        data={"t": range(5), "y": Y},
        time="t",
        observe={"y": "level"},
        estimate=dict.fromkeys(knots, (-9, 9)),
        **keys,
    )
    differences = np.diff(np.eye(5), 2, axis=0)
    hat = np.linalg.inv(np.eye(5) + 3 * differences.T @ differences)
    assert list(result.estimates.values()) == pytest.approx(hat @ Y, rel=1e-4)
    assert result.aic == pytest.approx(-2 * stats.norm(hat @ Y).logpdf(Y).sum() + 2 * np.trace(hat), rel=1e-5)


@pytest.mark.parametrize(
    ("keys", "share"),
    [({}, 1e-4), ({"loss": "normal", "noise": {"y": 1}, "intervals": "bootstrap", "resamples": 5000}, 0.08)],
)
def test_the_band_of_a_smoothed_series_with_more_values_than_data(keys, share):
    knots = [f"c{k}" for k in range(9)]
    series = {"level": {"times": np.arange(9) / 2, "values": knots, "between": "lines"}}
    model = Model(
        compartments={"x": 0}, parameters=dict.fromkeys(knots, 0), series=series, equations={"x": "level"}
    )
    observed = np.array([1.0, 6, 9, 5, 0])
    keys = keys | {"estimate": dict.fromkeys(knots, (-99, 99)), "backend": "shooting", "starts": 1}
    result = fit(
        model,
        data={"t": range(5), "y": observed},
        time="t",
        observe={"y": "level"},
        smooth={"level": 8},
        **keys,
    )
    seen = np.eye(9)[::2]
    differences = np.diff(np.eye(9), 2, axis=0)
    # A sum of squares is twice the normal loss, so beside it the roughness weighs half as much.
    weight = 8 if "loss" in keys else 4
    inverse = np.linalg.inv(seen.T @ seen + weight * differences.T @ differences)
    best = inverse @ seen.T @ observed
    freedom = 5 - np.trace(seen @ inverse @ seen.T)
    scatter = np.sqrt(np.sum((observed - seen @ best) ** 2) / freedom)
    law = stats.norm() if "loss" in keys else stats.t(freedom, scale=scatter)
    reach = law.ppf(0.975) * np.sqrt(np.diag(inverse))
    lower, upper = np.transpose(list(result.intervals.values()))
    assert [*(best - lower), *(upper - best)] == pytest.approx([*reach, *reach], rel=share)


def test_transmission_over_time_has_a_band_and_so_has_r():
    model = Model(
        infected=["I"],
        compartments={"S": 990, "I": 10},
        parameters={"early": 0.6, "late": 0.2},
        series={"beta": {"times": [0, 12], "values": ["early", "late"], "between": "lines"}},
        flows={"infection": flow("S", "I", "beta*S*I/1000"), "recovery": flow("I", None, "0.25*I")},
    )
    run = epiframe.simulate(model, times=TIMES)
    keys = {
        "observe": {"y": "I"},
        "estimate": {"early": [0, 2], "late": [0, 2]},
        "loss": "poisson",
        "start": 0,
    }
    result = fit(model, data={"t": TIMES, "y": run.states["I"]}, time="t", **keys)
    beta = result.series["beta"]
    r = result.r_effective
    assert (beta.lower[-1], beta.upper[-1]) == pytest.approx(result.intervals["late"], rel=1e-4)
    assert (r.lower[0], r.upper[0]) == pytest.approx(
        0.99 / 0.25 * np.array(result.intervals["early"]), rel=1e-4
    )
    assert r.value[-1] == pytest.approx(0.2 / 0.25 * run.states["S"][-1] / 1000, rel=1e-4)
    assert len(result.plot("over-time").axes) == 2


def decaying(**events):
    parameters = {"k": 0.2, "when": 4.4, "size": 3, "cap": 0.5}
    return Model(compartments={"I": 1}, parameters=parameters, equations={"I": "-k*I"}, events=events)


@pytest.mark.parametrize(
    ("backend", "times"), [("casadi", {"at": [4, 12]}), ("pyomo", {"at": 4, "every": 8, "until": 12})]
)
def test_an_observation_at_an_event_sees_the_state_after_it(backend, times):
    model = decaying(dose={**times, "set": {"I": "I + size"}})
    recovered(model, {"k": [0, 1], "size": [1, 9]}, backend, starts=2)


@pytest.mark.parametrize("backend", BACKENDS)
def test_the_time_and_size_of_an_event(backend):
    model = decaying(pulse={"at": "when", "set": {"k": "size*k"}})
    result = recovered(model, {"when": [1, 9], "size": [1, 9]}, backend)
    assert result.events["pulse"] == pytest.approx([4.4], rel=1e-4)


def test_the_curve_reaches_the_top_of_a_jump():
    model = decaying(dose={"at": "when", "set": {"I": "I + size"}}).with_values(k=9)
    result = fit(model, data={"t": [0, 99], "y": [1, 0]}, time="t", observe={"y": "I"}, evaluate=True)
    assert result.curves["y"].mean.max() == pytest.approx(3, rel=1e-3)


def test_a_peak_time_follows_an_event_in_calendar_years():
    """A ball that is thrown after s years at the speed s² is highest at s + s²."""
    model = Model(
        compartments={"x": 0, "v": {"initial": 0, "signed": True}, "s": 0},
        parameters={"when": 2021, "g": 0},
        equations={"x": "max(v, 0) - g*max(-v, 0)*x", "v": "-g", "s": "g"},
        events={"throw": {"at": "when", "set": {"v": "(t - 2020)^2", "g": 1}}},
    )
    keys = {"observe": {"y": "s"}, "loss": "normal", "noise": {"y": 0.01}, "backend": "shooting", "starts": 1}
    result = fit(
        model,
        data={"t": [2023, 2024], "y": [2, 3]},
        time="t",
        start=2020,
        estimate={"when": [2020.5, 2022.9]},
        derived={"top": "peak_time(x) - 2020"},
        **keys,
    )
    assert np.ptp(result.derived["top"].interval) == pytest.approx(
        3 * np.ptp(result.intervals["when"]), rel=0.01
    )


def test_an_event_that_the_state_sets_off():
    model = decaying(refill={"when": "I < cap", "set": {"k": "size*k"}})
    estimate = {"cap": [0.2, 0.9], "size": [1, 9]}
    assert recovered(model, estimate, None).backend == "shooting"
    with pytest.raises(InputError, match=r'backend: the event refill is set off by the state.*"shooting"'):
        recovered(model, estimate, "casadi")


def test_an_event_before_an_estimated_start_does_not_happen():
    model = decaying(early={"at": -8, "set": {"k": 0.1, "I": "2*I"}})
    data = {"t": TIMES, "y": np.exp(-0.2 * (TIMES + 3))}
    result = fit(
        model, data=data, time="t", observe={"y": "I"}, estimate={"t0": [-9, 0]}, start="t0", starts=1
    )
    assert result.start == pytest.approx(-3, rel=1e-5)
    assert epiframe.simulate(result.model, times=TIMES).states["I"] == pytest.approx(data["y"], rel=1e-4)


@pytest.mark.parametrize("backend", BACKENDS)
def test_an_endemic_start_follows_the_estimates(backend):
    model = Model(
        infected=["I"],
        compartments={"S": 0.9, "I": 0.1},
        parameters={"beta": 0.8, "gamma": 0.3},
        flows={
            "infection": flow("S", "I", "if(t < 2.5, 1, 0.5)*beta*S*I"),
            "recovery": flow("I", "S", "gamma*I"),
        },
        events={"treat": {"at": 0, "set": {"I": "I/2", "S": "S + I/2"}}},
    )
    recovered(
        model.with_values(initial="endemic"), {"beta": [0.5, 2], "gamma": [0.1, 0.45]}, backend, starts=4
    )


@pytest.mark.parametrize(
    ("origin", "start", "t"), [(None, None, 0), (date(2020, 2, 20), date(2020, 3, 1), 10)]
)
def test_a_dated_series_keeps_step_with_dated_rows(origin, start, t):
    days = [date(2020, 3, 1) + timedelta(k) for k in range(6)]
    doses = {"times": [date(2020, 1, 1), days[2], days[5]], "values": [1, 5, 5]}
    model = Model(
        compartments={"x": 0},
        parameters={"a": 1},
        series={"doses": doses},
        equations={"x": "a*doses"},
        origin=origin,
    )
    data = {"day": days, "y": [0, 2, 4, 14, 24, 34]}
    result = fit(model, data=data, time="day", observe={"y": "x"}, estimate={"a": [0, 9]}, start=start)
    assert (result.estimates["a"], result.start) == pytest.approx((2, t))
    assert epiframe.simulate(result.model, times=[t + 5]).states["x"] == pytest.approx([34])


def test_a_derived_formula_of_a_parameter_that_an_event_changes():
    model = Model(
        compartments={"I": 1},
        parameters={"k": 0.2, "wait": "1/k"},
        equations={"I": "-k*I"},
        events={"faster": {"at": 5, "set": {"k": "2*k"}}},
    )
    result = recovered(model, {"k": [0, 1]}, "shooting", derived={"before": "wait", "after": "final(wait)"})
    assert [own.value for own in result.derived.values()] == pytest.approx([5, 2.5])


@pytest.mark.parametrize(
    ("rows", "day"),
    [
        ([date(2021, 1, 1) + timedelta(k) for k in range(70)], date(2021, 3, 1)),
        ([date(2021, month, 1) for month in range(1, 7)], date(2021, 3, 2)),
        ([date(2021, month, 1) - timedelta(1) for month in range(2, 7)], date(2021, 3, 1)),
    ],
)
def test_dates_keep_their_order_among_the_rows_though_months_differ_in_length(rows, day):
    model = Model(
        time_unit="year",
        compartments={"x": 0},
        series={"level": {"times": [date(2021, 1, 1), day, date(2021, 7, 1)], "values": [0, 1, 1]}},
        equations={"x": 0},
        events={"dose": {"at": day, "set": {"x": 1}}},
    )
    data = {"date": rows, "y": [2.0 * (row >= day) for row in rows]}
    result = fit(model, data=data, time="date", observe={"y": "x + level"}, evaluate=True)
    assert result.objective == 0
    restored = type(result).from_dict(result.to_dict()).of_model(model).model
    later = epiframe.simulate(Model(**restored.to_dict()), times=result.time)
    assert (2 * later.states["x"]).tolist() == data["y"]
