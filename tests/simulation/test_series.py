import datetime as dt

import numpy as np
import pytest
from scipy.interpolate import CubicSpline

import epiframe
from epiframe import EpiframeWarning, InputError, Model, simulate_many
from epiframe.simulation import Integrator, System
from epiframe.simulation.batch import BatchIntegrator, Sensitivities

RANDOM = np.random.default_rng(3)
UNEVEN = np.append(0, np.cumsum(RANDOM.uniform(0.2, 2, 59)))
EVEN = np.arange(60.0)
VALUES = RANDOM.uniform(-0.5, 0.5, 60)


def growing(rate="r", **table):
    return Model(compartments={"x": 1}, equations={"x": f"({rate})*x"}, **table)


def area(knots, values, between, time):
    """The integral from the first knot, in closed form."""
    if between == "spline":
        return CubicSpline(knots, values, bc_type="natural").integrate(knots[0], time)
    edges = np.append(knots[knots < time], time)
    if between == "lines":
        return np.trapezoid(np.interp(edges, knots, values), edges)
    return np.diff(edges) @ values[: len(edges) - 1]


@pytest.mark.parametrize("between", ["steps", "lines", "spline"])
@pytest.mark.parametrize("knots", [EVEN, UNEVEN, UNEVEN[:5]], ids=["even", "uneven", "few"])
def test_both_engines_give_the_closed_form(knots, between):
    values = VALUES[: len(knots)]
    series = {"r": {"times": knots, "values": values, "between": between}}
    model = growing("a*r", parameters={"a": 1}, series=series)
    times = np.array([0.1, knots[2], 0.7 * knots[-1], knots[-1]])
    exact = np.exp([area(knots, values, between, time) for time in times])
    assert epiframe.simulate(model, times=times).states["x"] == pytest.approx(exact, rel=1e-9)
    many = simulate_many(model, {"a": [1, 2]}, times, rtol=1e-9)
    assert many[..., 0] == pytest.approx(np.array([exact, exact**2]), rel=1e-8)


def test_a_noisy_spline_keeps_the_tolerance_where_each_sample_has_its_own_stops():
    series = {"r": {"times": EVEN, "values": VALUES, "between": "spline"}}
    model = growing("if(t < when, r, -r)", parameters={"when": 1}, series=series)
    when = np.linspace(0.5, 58.5, 11)
    exact = [2 * area(EVEN, VALUES, "spline", time) - area(EVEN, VALUES, "spline", 59) for time in when]
    found = simulate_many(model, {"when": when}, [59]).ravel()
    assert found == pytest.approx(np.exp(exact), rel=3e-6)
    assert simulate_many(model, {"when": when[3]}, [59]).item() == pytest.approx(found[3], rel=1e-14)


def test_a_stiff_model_gets_through_a_long_series():
    model = Model(
        compartments={"x": 0},
        equations={"x": "1e6*(r - x)"},
        series={"r": {"times": EVEN, "values": VALUES + 1}},
    )
    assert epiframe.simulate(model, times=EVEN[1:] - 0.5).states["x"] == pytest.approx(VALUES[:-1] + 1)


@pytest.mark.parametrize("between", ["steps", "lines", "spline"])
def test_slopes_by_the_values(between):
    knots = np.array([0, 1, 2.5, 4])
    series = {"r": {"times": knots, "values": ["a", 0.3, "2*b", "a"], "between": between}}
    system = System.of(growing(parameters={"a": 0.1, "b": -0.2}, series=series), inputs={"a": 0.1, "b": -0.2})
    final = np.exp(area(knots, np.array([0.1, 0.3, -0.4, 0.1]), between, 3.5))
    exact = [final * area(knots, np.array(mark), between, 3.5) for mark in ([1, 0, 0, 1], [0, 0, 2, 0])]
    inputs = np.array([0.1, -0.2])
    general = Integrator(system)
    assert general.sensitivities(0, np.array([3.5]), inputs)[1].ravel() == pytest.approx(exact, rel=1e-8)
    batch = Sensitivities(BatchIntegrator(system, 1e-9), general, rescuing=False)
    assert batch(0, np.array([3.5]), inputs[:, None])[1].ravel() == pytest.approx(exact, rel=1e-7)


def test_outside_its_range_it_keeps_its_end_values_and_says_so():
    model = growing(series={"r": {"times": [1, 2], "values": [0.5, -1], "between": "spline"}})
    with pytest.warns(EpiframeWarning):
        result = epiframe.simulate(model, times=[0, 4])
    assert result.states["x"][-1] == pytest.approx(np.exp(0.5 - 0.25 - 2))
    assert list(result.series["r"]) == [0.5, -1]
    assert "begins at t = 1" in result.warnings[0] and "ends at t = 2" in result.warnings[1]


def test_dates_count_from_the_origin():
    series = {"r": {"times": [dt.date(2020, 2, 27), "2020-03-05"], "values": [1, 2]}}
    assert list(growing(series=series).forcing.knots("r")) == [0, 7]
    weekly = growing(series=series, origin="2020-02-20", time_unit="week")
    assert list(weekly.forcing.knots("r")) == [1, 2]
    assert Model(**weekly.to_dict()).to_dict() == weekly.to_dict()
    monthly = {"r": {"times": ["2021-02-01", "2021-03-01", "2022-02-01"], "values": [1, 2, 3]}}
    assert list(growing(series=monthly, time_unit="month").forcing.knots("r")) == [0, 1, 12]
    assert list(growing(series=series, time_unit="hour").forcing.knots("r")) == [0, 168]


@pytest.mark.parametrize(
    ("text", "keys"),
    [
        ("day,young,old\n0,1,10\n2,3,30\n", {}),
        ("day,young,old\n2,3,30\n0,1,10\n", {}),
        ("day,age,doses\n0,young,1\n0,old,10\n2,young,3\n2,old,30\n", {"by": "age"}),
        (None, {"times": [0, 2], "values": {"old": [10, 30], "young": [1, 3]}}),
    ],
)
def test_by_group(tmp_path, text, keys):
    if text:
        (tmp_path / "doses.csv").write_text(text)
        keys = keys | {"file": tmp_path / "doses.csv", "time": "day"}
    model = Model(
        groups={"age": ["young", "old"]},
        compartments={"V[age]": 0},
        equations={"V[age]": "doses[age]"},
        series={"doses[age]": keys | {"between": "lines"}},
    )
    states = epiframe.simulate(Model(**model.to_dict()), end=2).states
    assert [states["V[young]"][-1], states["V[old]"][-1]] == pytest.approx([4, 40])


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("day,r\n0,1\n1,\n2,3\n", ["r.csv", "row 3", "no value"]),
        ("day,r\n0,1\n1,2\n20,3\n3,4\n4,1\n5,1\n", ["r.csv", "row 4", "out of order"]),
        ("day,r\n0,1\n1,2\n1,3\n", ["r.csv"]),
    ],
)
def test_a_faulty_file_is_refused(tmp_path, text, words):
    (tmp_path / "r.csv").write_text(text)
    with pytest.raises(InputError) as caught:
        growing(series={"r": {"file": tmp_path / "r.csv", "time": "day"}})
    assert all(word in str(caught.value) for word in words)


def test_missing_rows_are_pointed_out(tmp_path):
    (tmp_path / "r.csv").write_text("day,r\n" + "".join(f"{day},0.1\n" for day in range(30) if day != 12))
    with pytest.warns(EpiframeWarning, match="from 11 to 13"):
        growing(series={"r": {"file": tmp_path / "r.csv"}})


@pytest.mark.parametrize(
    ("entry", "words"),
    [
        ({"times": [0, 2, 1], "values": [1, 2, 3]}, "series.r.times: 1 comes after 2"),
        ({"times": [0, 1], "values": [1]}, "series.r.values: has 1 for 2"),
        ({"times": [0, 1], "values": [1, np.nan]}, "the one for 1 is missing"),
        ({"times": [0, 1], "values": [1, "x"]}, "must be a constant"),
        ({"times": [0, "2020-01-01"], "values": [1, 1]}, "mixes dates and numbers"),
        ({"times": [0], "values": ["r"]}, "through itself"),
    ],
)
def test_faulty_lists_are_refused(entry, words):
    with pytest.raises(InputError, match=words):
        growing(series={"r": entry})


@pytest.mark.parametrize(
    ("rate", "exact"),
    [
        ("floor(t/7)", 7 * (0 + 1 + 2 + 3) + 2 * 4),
        ("mod(t, 7)", 4 * 24.5 + 2),
        ("if(mod(t, 7) < 5, 1, 0)", 22),
        ("if(mod(t, 7) > 6.9999, 1e4, 0)", 4),
        ("floor(sqrt(t))", 3 + 10 + 21 + 36 + 25),
        ("mod(-t, 4)", 7 * 8 + 6),
    ],
)
def test_floor_and_mod(rate, exact):
    model = Model(compartments={"x": 0}, equations={"x": rate})
    assert epiframe.simulate(model, end=30).states["x"][-1] == pytest.approx(exact, rel=1e-8)
    assert simulate_many(model, {}, [30], rtol=1e-9).item() == pytest.approx(exact, rel=1e-7)


@pytest.mark.parametrize("jitter", [0, 1e-15, 0.2, 0.49])
def test_the_batch_engine_finds_its_place_among_nearly_even_times(jitter):
    random = np.random.default_rng(1)
    times = (np.arange(60) + random.uniform(-jitter, jitter, 60)) / 10
    values = random.uniform(0, 1, 60)
    model = epiframe.Model(
        compartments={"X": 0},
        parameters={"k": 1},
        series={"rate": {"times": times, "values": values}},
        equations={"X": "k*rate"},
    )
    # Each wanted time cuts a piece short, so that the table is read close to an edge too.
    wanted = times[1:] + 1e-3
    integrals = values[0] * times[0] + np.cumsum(values[:-1] * np.diff(times)) + 1e-3 * values[1:]
    found = epiframe.simulate_many(model, {"k": [1.0]}, wanted)
    assert np.ravel(found) == pytest.approx(integrals, rel=1e-9)


def test_a_schedule_says_that_its_file_overrules_its_lists(tmp_path):
    (tmp_path / "u.csv").write_text("t,u\n0,1\n1,2\n")
    model = growing("u", controls={"u": {}})
    schedule = {"u": {"file": tmp_path / "u.csv", "times": [0], "values": [5]}}
    with pytest.warns(EpiframeWarning, match="are not used"):
        epiframe.simulate(model, end=1, schedule=schedule)


def test_the_kernel_itself_follows_a_fast_rate_through_a_long_series():
    """X settles within each day at that day's value, in far more steps than a run without switches gets."""
    values = np.arange(1000) % 7 + 1
    model = Model(
        compartments={"X": 1},
        series={"level": {"times": np.arange(1000), "values": values}},
        equations={"X": "100*(level - X)"},
    )
    batch = BatchIntegrator(System.of(model), give_up_after=20_000)
    assert batch.states(0, np.array([998.5]), np.zeros((0, 1))).item() == pytest.approx(values[998], rel=1e-6)
