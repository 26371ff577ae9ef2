import numpy as np
import pytest

from epiframe import (
    EpiframeWarning,
    InputError,
    Model,
    NoSolutionError,
    optimal_control,
    rank_strategies,
    simulate,
)

every = pytest.mark.parametrize("backend", ["casadi", "pyomo", "shooting"])


def walker(**events):
    return Model(
        parameters={"day": 0.5, "speed": 1},
        compartments={"x": {"initial": 1, "signed": True}},
        controls={"u": {"bounds": [-5, 5]}},
        equations={"x": "speed*u"},
        events=events,
    )


@every
def test_a_jump_scales_the_costate(backend):
    """x is tripled at the start and halved at 1, so λ is 1/2 before that and 1 after, and u = −λ/2."""
    model = walker(first={"at": 0, "set": {"x": "3*x"}}, second={"at": 1, "set": {"x": "x/2"}})
    result = optimal_control(model, end=2, minimize="final(x) + integral(u^2)", backend=backend)
    assert result.objective == pytest.approx(1.5 - 1 / 16 - 1 / 4, rel=1e-6)
    assert np.interp([0.5, 1.5], result.time, result.costates["x"]) == pytest.approx([0.5, 1], rel=1e-4)
    assert result.baseline_objective == pytest.approx(1.5)
    assert list(result.events["second"]) == [1]


@every
def test_a_cap_holds_just_after_a_jump(backend):
    model = walker(rise={"at": 1, "set": {"x": "x + 2", "speed": 2}})
    result = optimal_control(model, end=2, minimize="integral(u^2)", subject_to="x <= 2.5", backend=backend)
    assert result.objective == pytest.approx(0.25, rel=2e-5)


@every
def test_the_time_and_the_size_of_an_event_are_chosen(backend):
    model = walker(push={"at": "day", "set": {"x": "x + speed + t"}})
    goal = "1 + (final(x) - 4)^2 + (integral(x) - 4.4)^2"
    settings = {"optimize": {"day": [0.1, 1.9], "speed": [0, 5]}, "bounds": {"u": [0, 0]}}
    result = optimal_control(model, end=2, minimize=goal, backend=backend, **settings)
    assert result.parameters == pytest.approx({"day": 1.2, "speed": 1.8}, abs=1e-3)
    again = simulate(model.with_values(result.parameters), end=2, measures={"goal": goal})
    assert result.objective == pytest.approx(again.measures["goal"], rel=1e-8)


@pytest.mark.parametrize(
    ("event", "backend", "says"),
    [
        ({"when": "x > 2", "set": {"x": 0}}, "casadi", "casadi cannot .* 'it'.* use \"shooting\""),
        ({"when": "x > 2", "set": {"x": 0}}, "pyomo", "pyomo cannot .* 'it'.* use \"shooting\""),
        ({"when": "u > 2", "set": {"x": 0}}, "shooting", "set off by the control 'u'"),
        ({"at": 1, "set": {"x": "u"}}, "casadi", "reads the control 'u'"),
        ({"at": 2, "set": {"x": 0}}, "casadi", "at the very end"),
        ({"at": 1, "set": {"x": "x/2"}}, "forward-backward", "cannot handle events"),
    ],
)
def test_events_that_are_refused(event, backend, says):
    with pytest.raises(InputError, match=says):
        optimal_control(walker(it=event), end=2, minimize="final(x) + integral(u^2)", backend=backend)


def test_a_constraint_follows_a_parameter_that_an_event_changes():
    model = walker(faster={"at": 1, "set": {"speed": 2}})
    result = optimal_control(model, end=2, maximize="final(x)", subject_to="u <= speed", backend="casadi")
    assert result.objective == pytest.approx(1 + 1 + 4, rel=1e-5)


def test_a_series_and_stages_against_a_simulation_of_the_policy():
    model = Model(
        series={"beta": {"times": [0, 20, 40], "values": [0.5, 0.3, 0.6], "between": "lines"}},
        compartments={"S": 0.99, "I": 0.01},
        controls={"u": {"bounds": [0, 0.5]}},
        flows={
            "infection": {"from": "S", "to": "I", "rate": "(1 - u)*beta*S*I"},
            "recovery": {"from": "I", "rate": "0.25*I", "stages": 3},
        },
    )
    goal = "integral(I + u^2)"
    result = optimal_control(model, end=40, hold=10, minimize=goal, backend="casadi")
    times = [0, 10, 20, 30]
    schedule = {
        "u": {"times": times, "values": np.interp(np.add(times, 5), result.time, result.controls["u"])}
    }
    again = simulate(model, end=40, schedule=schedule, measures={"goal": goal})
    assert result.objective == pytest.approx(again.measures["goal"], rel=1e-7)
    assert result.states["I"][-1] == pytest.approx(again.states["I"][-1], rel=1e-6)


def test_two_events_cannot_set_one_state_at_once():
    model = walker(one={"at": 1, "set": {"x": "x + 1"}}, other={"at": 1, "set": {"x": "x + 1"}})
    with pytest.raises(InputError, match="'one' and 'other' both set x"):
        optimal_control(model, end=2, minimize="final(x) + integral(u^2)")


def test_nothing_misses_an_event_at_the_very_end_in_silence():
    model = walker(it={"at": 2, "set": {"x": "x + 1"}})
    keys = {"end": 2, "minimize": "integral(x + u^2)", "backend": "casadi"}
    with pytest.raises(InputError, match=r"measures.last: .* what final\(\) reads"):
        optimal_control(model, measures={"last": "final(x)"}, **keys)
    with pytest.raises(InputError, match="what 'x <= 1 at t = 2' reads"):
        optimal_control(model, subject_to="x <= 1 at t = 2", **keys)
    with pytest.raises(InputError, match=r"burden: .* at the very end"):
        rank_strategies(model, cost="integral(u^2)", burden="final(x)", **keys)
    with pytest.warns(EpiframeWarning, match=r"'peak\(x\)' does not see"):
        optimal_control(model, measures={"highest": "peak(x)"}, **keys)


@every
def test_the_next_round_stays_beyond_the_end_if_it_costs_too_much(backend):
    """Each round costs 1, and adds 1 to x. The best is 2 rounds, with the third just after the end."""
    model = walker(round={"at": "day", "every": "day", "set": {"x": "x + 1"}}).with_values(day=0.9)
    settings = {"optimize": {"day": [0.55, 1.5]}, "bounds": {"u": [0, 0]}, "backend": backend}
    with pytest.warns(EpiframeWarning, match="'round' just before or just after the end"):
        result = optimal_control(model, end=2, minimize="10 + (final(x) - 3)^2 - integral(x)", **settings)
    assert result.parameters["day"] == pytest.approx(2 / 3, rel=1e-5)
    assert result.objective == pytest.approx(10 - 4, rel=1e-5)


def test_a_fixed_number_of_rounds_can_be_moved():
    def chosen(until):
        model = walker(round={"at": "day", "every": "speed", "until": until, "set": {"x": "x + 1"}})
        settings = {"optimize": {"speed": [0.1, 1.4]}, "bounds": {"u": [0, 0]}, "backend": "casadi"}
        return optimal_control(model, end=5, minimize="1 + (integral(x) - 17)^2", **settings).parameters

    # The integral is 5 + 3*(5 - day - speed).
    assert chosen("day + 2*speed")["speed"] == pytest.approx(0.5, rel=1e-4)
    with pytest.raises(InputError, match=r"how often the event 'round' happens .* as 'speed' changes"):
        chosen(3)


def test_a_campaign_is_chosen_from_an_endemic_start():
    """The start is I = 1/2, and from a share i of that, I grows logistically at the rate 1."""
    model = Model(
        initial="endemic",
        infected=["I"],
        parameters={"beta": 2, "coverage": 0.2, "day": 0.5},
        compartments={"I": 0.1},
        equations={"I": "beta*I*(1 - I) - I"},
        events={"treat": {"at": "day", "set": {"I": "(1 - coverage)*I"}}},
    )
    settings = {"end": 2, "minimize": "final(I)", "backend": "casadi"}
    result = optimal_control(model, optimize={"coverage": [0, 0.75], "day": [0, 1]}, **settings)
    assert result.objective == pytest.approx(0.5 / (1 + 3 / np.e), rel=1e-6)
    with pytest.raises(InputError, match=r"optimize\.beta: the endemic start depends on 'beta'"):
        optimal_control(model, optimize={"coverage": [0, 0.75], "beta": [1.5, 3]}, **settings)


@pytest.mark.parametrize("shared", [False, True])
def test_the_initial_value_of_a_compartment_with_stages_is_chosen(shared):
    model = Model(
        parameters={"seed": 1},
        compartments={"E": {"initial": "seed", "shared": shared}},
        flows={"onset": {"from": "E", "rate": "E", "stages": 2}},
    )
    settings = {"optimize": {"E": [0, 9]}, "measures": {"seed": "final(seed)"}, "backend": "casadi"}
    result = optimal_control(model, end=1, minimize="1 + (final(E) - 1)^2", guess={"E": 2}, **settings)
    assert result.parameters["E"] == pytest.approx(np.e**2 / 3, rel=1e-4)
    assert result.measures["seed"] == pytest.approx(result.parameters["E"] if shared else 1)


def test_a_stock_that_is_said_not_to_run_out_has_its_whole_price():
    model = Model(
        compartments={"K": 1},
        controls={"u": {"bounds": [0, 5]}},
        flows={"use": {"from": "K", "rate": "u"}},
        events={"delivery": {"at": 0.5, "set": {"K": "K + 1"}}},
    )
    result = optimal_control(
        model, end=2, minimize="integral((u - 3)^2)", subject_to="K>=0", backend="casadi"
    )
    assert result.shadow_prices == pytest.approx({"K>=0": 4}, rel=1e-4)


def test_a_campaign_may_empty_a_compartment_and_the_baseline_has_its_true_peak():
    model = Model(
        parameters={"doses": 0},
        compartments={"S": 999, "I": 1},
        equations={"S": "-0.4*S*I/1000", "I": "0.4*S*I/1000 - 0.1*I"},
        events={"campaign": {"at": 10, "set": {"S": "S - doses"}}},
    )
    settings = {"optimize": {"doses": [0, 2000]}, "subject_to": "S >= 0", "backend": "shooting"}
    result = optimal_control(model, end=100, minimize="peak(I) - doses", **settings)
    assert result.states["S"][-1] == pytest.approx(0, abs=1e-2)
    assert result.baseline_objective == pytest.approx(1000 - 250 * (1 + np.log(999 / 250)), rel=1e-7)


def test_a_peak_that_is_only_measured_is_as_accurate_as_the_objective():
    """A short outbreak in ten years. The peak of an SIR epidemic has a closed form."""
    model = Model(
        compartments={"S": 999, "I": 1},
        controls={"u": {"bounds": [0, 0.1]}},
        equations={"S": "-0.4*(1 - u)*S*I/1000", "I": "0.4*(1 - u)*S*I/1000 - 0.1*I"},
    )
    settings = {"end": 3650, "hold": 3650, "minimize": "integral((u - 0.05)^2 + 1e-12*I)"}
    ranking = rank_strategies(model, cost="integral(u)", burden="peak(I)", backend="casadi", **settings)
    for name, threshold in {"none": 250, "u": 250 / 0.95}.items():
        peak = 1000 - threshold * (1 + np.log(999 / threshold))
        assert ranking[name].burden == pytest.approx(peak, rel=1e-6)


def test_the_worst_of_two_times_of_an_event():
    """The earlier tripling is the worse, since it triples less of the rise: λ is 3 before it and 1 after."""
    settings = {"end": 2, "minimize": "integral(u^2) - final(x)", "backend": "casadi"}
    draws = {"draws": {"day": [0.25, 0.75]}}
    model = walker(triple={"at": "day", "set": {"x": "3*x"}})
    result = optimal_control(model, robust="worst", uncertainty=draws, **settings)
    assert result.objective == pytest.approx(-3 - (0.25 * 9 + 1.75) / 4, rel=1e-6)


@every
def test_a_series_that_steps_at_the_very_end_has_its_new_value_there(backend):
    """With u constant, x ends at 1 + 0.4*u. The cap of 0.5 binds, so u = −1.25."""
    model = Model(
        compartments={"x": {"initial": 1, "signed": True}},
        controls={"u": {"bounds": [-5, 5]}},
        series={"s": {"times": [0, 1, 2], "values": [0.1, 0.3, 0.5]}},
        definitions={"twice": "2*s"},
        equations={"x": "twice*u/2"},
    )
    settings = {"end": 2, "hold": 2, "subject_to": "x <= s at t = 2", "backend": backend}
    result = optimal_control(model, minimize="integral(u^2) + final(twice*x)", **settings)
    assert result.objective == pytest.approx(2 * 1.25**2 + 0.5, rel=1e-6)


def campaign(doses):
    """S falls to exp(−1/2) by the campaign, unless u slows that."""
    return Model(
        parameters={"doses": doses},
        compartments={"S": 1},
        controls={"u": {"bounds": [0, 1]}},
        equations={"S": "-0.5*(1 - u)*S"},
        events={"campaign": {"at": 1, "set": {"S": "S - doses"}}},
    )


def test_the_size_of_an_event_stops_at_what_there_is():
    settings = {"optimize": {"doses": [0, 5]}, "bounds": {"u": [0, 0]}, "backend": "casadi"}
    with pytest.warns(EpiframeWarning, match="limited by S >= 0"):
        result = optimal_control(campaign(0), end=2, minimize="integral(S)", **settings)
    assert result.parameters["doses"] == pytest.approx(np.exp(-0.5), rel=1e-5)


def test_doing_nothing_has_no_number_if_it_overdraws_a_compartment():
    settings = {"end": 2, "minimize": "integral((u - 1)^2) - final(S)", "backend": "casadi"}
    with pytest.warns(EpiframeWarning, match="no baseline.*'campaign' takes S below zero at t = 1"):
        result = optimal_control(campaign(0.8), **settings)
    assert result.objective == pytest.approx(-0.2, rel=1e-5)
    assert np.isnan(result.baseline_objective)
    with pytest.raises(NoSolutionError, match="defaults, the event 'campaign' takes S below zero"):
        rank_strategies(campaign(0.8), cost="integral(u)", burden="integral(S)", **settings)


def test_a_free_end_that_stops_short_of_an_event_says_so():
    model = walker(rise={"at": 1, "set": {"x": "x + 2"}})
    with pytest.warns(EpiframeWarning, match="just before or just after the event 'rise'"):
        result = optimal_control(model, end=[0.5, 2], minimize="final(x) + integral(u^2)", backend="casadi")
    assert result.objective == pytest.approx(0.75, rel=1e-6)


@pytest.mark.parametrize("limit", [{"max_change": {"u": "speed"}}, {"levels": {"u": [0, "speed"]}}])
def test_a_limit_cannot_follow_an_event(limit):
    model = walker(faster={"at": 1, "set": {"speed": 2}})
    with pytest.raises(InputError, match="must be constant, but an event changes 'speed'"):
        optimal_control(model, end=2, hold=1, minimize="final(x)", **limit)


def test_a_policy_that_steps_with_a_series_is_simulated_as_it_was_found():
    """u = −s/2. Most of its steps are too small a share of its range to count as switches."""
    values = np.append(1 + np.arange(299) % 3 / 10, [100, 100])
    model = Model(
        compartments={"x": {"initial": 0, "signed": True}},
        controls={"u": {"bounds": [-100, 100]}},
        series={"s": {"times": np.arange(301), "values": values}},
        equations={"x": "s*u"},
    )
    result = optimal_control(model, end=300, minimize="final(x) + integral(u^2)", backend="casadi")
    again = simulate(model, end=299, schedule=result, measures={"x": "final(x)"})
    assert again.measures["x"] == pytest.approx(-np.sum(values[:299] ** 2) / 2, rel=1e-4)


def test_the_hamiltonian_has_a_parameter_as_events_have_left_it():
    model = Model(
        parameters={"speed": 1},
        compartments={"x": 1},
        controls={"u": {"bounds": [0, 1]}},
        flows={"loss": {"from": "x", "rate": "speed*u*x"}},
        events={"faster": {"at": 1, "set": {"speed": 2}}},
    )
    system = optimal_control(model, end=2, minimize="final(x) + integral(u^2)", backend="casadi").pontryagin
    assert "speed[now]*u*x" in system.hamiltonian
    assert any("speed[now]" in note for note in system.notes)
