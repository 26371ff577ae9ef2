import numpy as np
import pytest
from scipy.integrate import solve_ivp

import epiframe
from epiframe import EpiframeWarning, InputError, Model, simulate_many
from epiframe.simulation import Integrator, System
from epiframe.simulation.batch import BatchIntegrator, Sensitivities


def decaying(events, **parameters):
    return Model(
        compartments={"x": 1}, parameters={"k": 0.1} | parameters, equations={"x": "-k*x"}, events=events
    )


def sir(events, **parameters):
    return Model(
        compartments={"S": 0.999, "I": 0.001},
        parameters={"beta": 0.5} | parameters,
        equations={"S": "-beta*S*I", "I": "beta*S*I - 0.25*I"},
        events=events,
    )


LOCKDOWNS = {
    "close": {"when": "I >= high", "set": {"beta": "cut*beta"}},
    "open": {"when": "I <= 0.01 and t > 20", "set": {"beta": "open_beta"}},
}


def by_both(model, times):
    """The first compartment, by the accurate integrator and by the kernel with no one to rescue it."""
    accurate = next(iter(epiframe.simulate(model, times=times).states.values()))
    batch = BatchIntegrator(System.of(model), 1e-10, give_up_after=20_000)
    return np.array([accurate, batch.states(0, np.array(times, float), np.zeros((0, 1)))[:, 0, 0]])


@pytest.mark.parametrize(
    ("timing", "counts"),
    [
        ({"at": 2}, [0, 0, 1, 1, 1]),
        ({"at": 0}, [1, 1, 1, 1, 1]),
        ({"at": [6, "1 + 1", 0.5]}, [0, 1, 2, 2, 3]),
        ({"at": 0, "every": 2}, [1, 1, 2, 3, 4]),
        ({"at": -3, "every": 2}, [0, 1, 1, 3, 3]),
        ({"at": 0.1, "every": 0.1, "until": 0.3}, [0, 3, 3, 3, 3]),
        ({"when": "t >= 2"}, [0, 0, 1, 1, 1]),
        ({"when": "sin(t) > 0.5 or t > 5.5"}, [0, 1, 1, 1, 2]),
    ],
)
def test_a_result_at_an_event_is_the_value_after_it(timing, counts):
    times = [0, 1, 2, 5, 6]
    exact = np.exp(-0.1 * np.array(times)) * 2.0 ** np.array(counts)
    found = by_both(decaying({"double": timing | {"set": {"x": "2*x"}}}), times)
    assert found == pytest.approx(np.array([exact, exact]), rel=1e-8)


def test_all_values_are_read_before_any_is_set():
    model = Model(
        groups={"age": 3},
        compartments={"N[age]": [1, 10, 100]},
        events={
            "birthday": {
                "at": 1,
                "every": 1,
                "set": {"N[age]": "N[age - 1]", "N[1]": 0, "N[3]": "N[2] + N[3]"},
            }
        },
    )
    states = epiframe.simulate(Model(**model.to_dict()), times=[1, 2]).states
    assert [list(values) for values in states.values()] == [[0, 0], [1, 0], [110, 111]]


def test_one_event_for_each_label():
    model = Model(
        groups={"town": ["a", "b"]},
        compartments={"x[town]": [1, 2]},
        equations={"x[town]": "1"},
        events={"reset[town]": {"when": "x[town] >= 4", "set": {"x[town]": 0}}},
    )
    events = epiframe.simulate(Model(**model.to_dict()), end=6.5).events
    assert events["reset[a]"] == pytest.approx([3]) and events["reset[b]"] == pytest.approx([2, 6])


def test_parameters_that_follow_from_a_changed_one_change_too():
    model = Model(
        compartments={"x": "k"},
        parameters={"wait": 10, "k": "1/wait"},
        equations={"x": "-k*x"},
        events={"faster": {"at": 5, "set": {"wait": "wait/2"}}},
    )
    result = epiframe.simulate(model, times=[0, 10], outputs={"rate": "k"}, measures={"all": "integral(k)"})
    assert result.states["x"] == pytest.approx([0.1, 0.1 * np.exp(-1.5)])
    assert result.outputs["rate"] == pytest.approx([0.1, 0.2])
    assert result.measures["all"] == pytest.approx(1.5)
    assert simulate_many(model, {"wait": [5]}, [10]).item() == pytest.approx(0.2 * np.exp(-3), rel=1e-5)


def test_lockdowns_agree_with_scipy():
    def rates(_, state, beta):
        return [-beta * state[0] * state[1], beta * state[0] * state[1] - 0.25 * state[1]]

    state, times = [0.999, 0.001], [0.0]
    for level, direction, beta in [(0.05, 1, 0.5), (0.01, -1, 0.15)] * 3:

        def crossing(_, state, beta, level=level):
            return state[1] - level

        crossing.terminal, crossing.direction = True, direction
        run = solve_ivp(
            rates, (times[-1], 90), state, "DOP853", args=(beta,), events=crossing, rtol=1e-12, atol=0
        )
        state = run.y[:, -1]
        times.append(run.t[-1])
        if run.status == 0:
            break
    model = sir(LOCKDOWNS, high=0.05, cut=0.3, open_beta=0.5)
    assert by_both(model, [90])[:, 0] == pytest.approx([state[0]] * 2, rel=1e-8)
    happened = np.sort(np.concatenate(list(epiframe.simulate(model, end=90).events.values())))
    assert len(happened) >= 3 and happened == pytest.approx(times[1:-1], rel=1e-8)


@pytest.mark.parametrize("end", [100, 36_500])
def test_a_threshold_that_the_peak_barely_reaches(end):
    peak = 1 - 0.5 - 0.5 * np.log(0.999 / 0.5)
    for margin, count in ((-1e-7, 1), (1e-7, 0)):
        model = sir({"alarm": {"when": f"I >= {peak + margin}", "set": {"seen": 1}}}, seen=0)
        assert len(epiframe.simulate(model, end=end).events["alarm"]) == count


def test_a_peak_just_before_an_event():
    model = decaying({"cull": {"at": 3.3333, "set": {"x": "x/10"}}}, k=-1)
    measures = epiframe.simulate(model, end=5, measures={"most": "peak(x)"}).measures
    assert measures["most"] == pytest.approx(np.exp(3.3333), rel=1e-8)


def test_a_parameter_that_is_set_to_zero_stays_zero():
    model = Model(
        compartments={"S": 990, "I": 10},
        parameters={"on": 1, "seen": 0},
        equations={"S": "-(0.5 - 0.4*on)*S*I/1000", "I": "(0.5 - 0.4*on)*S*I/1000 - I/5"},
        events={
            "off": {"at": 8, "set": {"on": 0}},
            "leak": {"when": "abs(on) > 0 and t > 9", "set": {"seen": 1}},
        },
    )
    assert not len(epiframe.simulate(model, end=200).events["leak"])


def test_an_event_may_set_off_another():
    events = {"seed": {"at": 1, "set": {"x": 5}}, "cap": {"when": "x > 3", "set": {"x": 2}}}
    assert by_both(decaying(events), [1, 2])[:, 1] == pytest.approx([2 * np.exp(-0.1)] * 2)


def test_a_condition_that_holds_from_the_start():
    event = {"when": "x > 0.5", "set": {"k": 0}}
    with pytest.warns(EpiframeWarning, match="at_start"):
        assert epiframe.simulate(decaying({"stop": event}), end=1).states["x"][-1] < 0.91
    assert by_both(decaying({"stop": event | {"at_start": True}}), [1]).ravel() == pytest.approx([1, 1])


@pytest.mark.parametrize(
    ("events", "parameters"),
    [
        ({"jab": {"at": "day", "set": {"S": "(1 - p)*S", "I": "I + t*p/1000"}}}, {"day": 12.3, "p": 0.2}),
        ({"jab": {"at": "day", "every": "gap", "set": {"S": "0.9*S"}}}, {"day": 3.1, "gap": 9.7}),
        (LOCKDOWNS, {"high": 0.05, "cut": 0.3, "open_beta": 0.45}),
    ],
)
def test_slopes_agree_with_differences(events, parameters):
    model = sir(events, **parameters)
    names = ["beta", *parameters]
    values = np.array([model.values[name] for name in names])
    system = System.of(model, inputs=dict(zip(names, values, strict=True)))
    general = Integrator(system)
    times = np.array([10.0, 30, 70])
    steps = 1e-5 * np.diag(values)
    differences = np.array(
        [
            (general.states(0, times, values + step) - general.states(0, times, values - step))
            / (2 * step.sum())
            for step in steps
        ]
    )
    assert general.sensitivities(0, times, values)[1] == pytest.approx(differences, rel=1e-4, abs=1e-6)
    batch = Sensitivities(BatchIntegrator(system, 1e-9), general, rescuing=False)
    slopes = batch(0, times, values[:, None])[1][:, :, 0].T
    assert slopes == pytest.approx(differences, rel=1e-4, abs=1e-6)


def test_samples_have_their_own_events():
    model = sir(LOCKDOWNS, high=0.05, cut=0.3, open_beta=0.5)
    highs = np.random.default_rng(1).uniform(0.02, 0.2, 11)
    each = [epiframe.simulate(model.with_values(high=high), times=[80]).states["S"][0] for high in highs[:4]]
    assert simulate_many(model, {"high": highs}, [80], 1e-9)[:4, 0, 0] == pytest.approx(each, rel=1e-7)


@pytest.mark.parametrize(
    ("events", "words"),
    [
        ({"take": {"at": 1, "set": {"x": "x - 2"}}}, "events.take.set.x: at t = 1 this makes x negative"),
        (
            {"a": {"at": 1, "set": {"x": 2}}, "b": {"at": 1, "set": {"x": 3}}},
            "events.a: at t = 1, it and 'b'",
        ),
        (
            {"a": {"at": 1, "set": {"x": "x + 1"}}, "b": {"at": 1, "set": {"x": "x + 1"}}},
            "events.a: at t = 1, it and 'b' both set x",
        ),
        (
            {"up": {"when": "x < 0.9", "set": {"x": 2}}, "down": {"when": "x > 1.5", "set": {"x": 0.5}}},
            "events.up: fires, with 'down', again and again without end",
        ),
        (
            {"on": {"when": "x <= 0.9", "set": {"k": -0.1}}, "off": {"when": "x > 0.9", "set": {"k": 0.1}}},
            "events.on: fires, with 'off', again and again without end",
        ),
    ],
)
def test_an_impossible_event_is_named(events, words):
    with pytest.raises(InputError, match=words):
        epiframe.simulate(decaying(events), end=5)
    with pytest.warns(RuntimeWarning, match="could not be integrated"):
        assert np.isnan(simulate_many(decaying(events), {}, [5])).all()


@pytest.mark.parametrize(
    ("event", "words"),
    [
        ({"at": 1, "set": {"y": 1}}, "events.e.set.y: unknown compartment or parameter"),
        ({"at": "x", "set": {"x": 1}}, "events.e.at: must be a constant"),
        ({"at": "k", "set": {"k": 1}}, "events.e.at: depends on a parameter that an event changes"),
        ({"at": 1, "every": 0, "set": {"x": 1}}, "events.e.every: must be above zero"),
        ({"when": "x", "set": {"x": 1}}, "events.e.when: .* expected a condition"),
        ({"set": {"x": 1}}, "needs either"),
    ],
)
def test_a_faulty_event_is_refused(event, words):
    with pytest.raises(InputError, match=words):
        decaying({"e": event})


def test_an_event_that_repeats_beyond_the_limit_is_refused():
    with pytest.raises(InputError, match="limit of 100,000"):
        epiframe.simulate(decaying({"e": {"at": 0, "every": 1e-9, "set": {"x": 1}}}), end=1)


def test_an_event_at_the_start_of_one_week_in_decimal_years():
    doses = {"at": 2020.2, "every": 1 / 365, "set": {"X": "X + size"}}
    model = Model(compartments={"X": 0}, parameters={"size": 1}, equations={"X": "0"}, events={"dose": doses})
    days = 2020.2 + np.arange(7) / 365
    counts = [1, 2, 3, 4, 5, 6, 7]
    assert epiframe.simulate(model, start=days[0], times=days).states["X"].tolist() == counts
    assert simulate_many(model, {"size": [1]}, days, start=days[0]).ravel().tolist() == counts


def counted(condition, rate):
    """`N` counts how often the condition turns true, with a daily series of 1, 2, 1, 2 and so on."""
    return Model(
        compartments={"N": 0, "x": {"initial": 0, "signed": True}},
        series={"pace": {"times": np.arange(101), "values": np.arange(101) % 2 + 1}},
        equations={"N": "0", "x": rate},
        events={"count": {"when": condition, "set": {"N": "N + 1"}}},
    )


@pytest.mark.parametrize(
    ("condition", "rate", "times"),
    [
        ("x >= 61.5", "pace", [41.25]),
        # Brief touches of the threshold, windows that are passed in a moment, and a step of the series.
        ("x >= 1 - 1e-7", "cos(t/5)/5 + 0*pace", 5 * (np.arcsin(1 - 1e-7) + 2 * np.pi * np.arange(3))),
        ("x > 61.5 and x < 61.501", "pace", [41.25]),
        ("x*pace > 280", "pace", [93.5, 95, 97, 99]),
    ],
)
def test_crossings_are_found_among_the_days_of_a_series(condition, rate, times):
    model = counted(condition, rate)
    assert epiframe.simulate(model, end=100).events["count"] == pytest.approx(times, abs=1e-4)


def test_a_start_in_the_holidays_is_warned_of():
    terms = {
        "off": {"at": 200, "every": 365, "set": {"k": 0}},
        "on": {"at": 250, "every": 365, "set": {"k": 1}},
    }
    with pytest.warns(EpiframeWarning, match="the event off .* k begins at its value before any event"):
        epiframe.simulate(decaying(terms), start=220, end=230)


def test_a_dated_event_that_becomes_the_origin_is_warned_of():
    with pytest.warns(EpiframeWarning, match="happens at t = 0, since its date, 2020-03-23"):
        epiframe.simulate(decaying({"lockdown": {"at": "2020-03-23", "set": {"k": 0}}}), end=10)


def test_a_formula_in_a_changed_parameter_gives_way_wherever_it_is_varied():
    events = {"faster": {"at": 1, "set": {"k": 3}}}
    model = Model(compartments={"x": 0}, parameters={"k": 1, "w": "2*k"}, equations={"x": "w"}, events=events)
    assert simulate_many(model, {"w": [5, 7]}, [2]).ravel() == pytest.approx([10, 14])
    drawn = epiframe.propagate(model, draws={"w": [5, 7]}, end=2, measures={"last": "final(x + w)"})
    assert drawn.simulate.measures["last"].mean == pytest.approx(18)
    data = {"t": [1, 2], "y": [5, 10]}
    fitted = epiframe.fit(
        model, data=data, time="t", start=0, observe={"y": "x"}, estimate={"w": [0, 9]}, backend="shooting"
    )
    assert fitted.estimates["w"] == pytest.approx(5)
    chosen = epiframe.optimal_control(
        model, end=2, optimize={"w": [0, 9]}, minimize="(final(x) - 10)^2", backend="casadi"
    )
    assert chosen.parameters["w"] == pytest.approx(5, rel=1e-4)
