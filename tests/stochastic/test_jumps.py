"""Each law is checked against a closed form, within four standard errors.

Most ask for few `times`, since bands at hundreds of them would take longer than the runs.
"""

import json

import numpy as np
import pytest
from scipy import stats

import epiframe
from epiframe import EpiframeWarning, InputError, Model, NoSolutionError, flow, simulate_stochastic
from epiframe.stochastic.reactions import Reactions


def sir(size, first=1, beta=0.5, **table):
    return Model(
        infected=["I"],
        compartments={"S": size - first, "I": first, "R": 0},
        parameters={"beta": beta},
        flows={"infection": flow("S", "I", f"beta*S*I/{size}"), "recovery": flow("I", "R", "I/4")},
        **table,
    )


def has_moments(summary, mean, variance, runs):
    error = np.sqrt(variance / runs)
    return abs(summary.mean - mean) < 4 * error and abs(summary.sd - np.sqrt(variance)) < 4 * error


def final_size_law(size, r0):
    """By the jump chain of the SIR model: the chance of each number of new infections."""
    chance = np.zeros((size, size + 2))
    chance[size - 1, 1] = 1
    for susceptible in range(size - 1, -1, -1):
        infects = r0 * susceptible / (r0 * susceptible + size)
        for infected in range(size - susceptible, 0, -1):
            chance[susceptible, infected - 1] += (1 - infects) * chance[susceptible, infected]
            chance[susceptible - 1, infected + 1] += infects * chance[susceptible, infected]
    return chance[::-1, 0]


def test_the_law_of_the_final_size():
    found = simulate_stochastic(sir(30), times=[1000], runs=50_000).final_size
    assert list(found.sizes) == list(range(31))
    assert stats.chisquare(50_000 * found.probabilities, 50_000 * final_size_law(30, 2)).pvalue > 1e-3


@pytest.mark.parametrize("method", ["exact", "leap"])
def test_early_extinction_and_major_outbreaks(method):
    """Whittle's threshold theorem, and the central limit of the final size (von Bahr and Martin-Löf)."""
    size = 20_000 if method == "exact" else 10**7
    measures = {"size": "final(R)", "major": "if(final(R) > 1000, final(R), 0/0)"}
    with pytest.warns(EpiframeWarning, match="'major' is not a finite number"):
        result = simulate_stochastic(sir(size, 2), times=[500], runs=1200, method=method, measures=measures)
    assert result.final_size.minor == pytest.approx(1 / 4, abs=0.05)
    attack = 0.7968121300200
    variance = size * attack * (1 - attack) * (1 + 4 * (1 - attack)) / (1 - 2 * (1 - attack)) ** 2
    major = result.measures["major"]
    # Leaps are allowed their bias of a ten-thousandth.
    assert major.mean == pytest.approx(attack * size, abs=4 * np.sqrt(variance / 900), rel=1e-4)
    assert major.sd == pytest.approx(np.sqrt(variance), rel=0.1)


@pytest.mark.parametrize(
    ("rate", "series", "mean"),
    [
        ("3*(1 + sin(t))", {}, 3 * (11 - np.cos(10))),
        ("if(mod(t, 2) < 0.5, 8, 0)", {}, 20),
        ("r", {"r": {"times": [0, 4, 10], "values": [0, 6, 0], "between": "lines"}}, 30),
    ],
)
@pytest.mark.parametrize(("method", "scale"), [("exact", 1), ("leap", 1e5)])
def test_arrivals_at_a_rate_that_varies_are_poisson(rate, series, mean, method, scale):
    model = Model(compartments={"X": 0}, equations={"X": f"{scale}*({rate})"}, series=series)
    result = simulate_stochastic(model, times=[10], runs=1000, method=method, measures={"n": "final(X)"})
    assert has_moments(result.measures["n"], scale * mean, scale * mean, 1000)


def test_stages_and_person_time():
    model = Model(compartments={"E": 1, "I": 0}, flows={"onset": flow("E", "I", "E/5", stages=4)})
    measures = {"wait": "integral(E)", "when": "peak_time(I)"}
    found = simulate_stochastic(model, times=[100], runs=20_000, measures=measures).measures
    assert has_moments(found["wait"], 5, 25 / 4, 20_000)
    assert found["when"].mean == pytest.approx(found["wait"].mean)


def test_flows_and_counters_count_the_jumps_themselves():
    model = Model(
        compartments={"S": 95, "I": 5, "C": 0},
        definitions={"new": "0.5*S*I/100"},
        equations={"S": "-new", "I": "new - I/4", "C": "S*I*0.005"},
    )
    gaps = ["final(C) + final(S) - 95", "integral(2*new) - 2*final(C)", "integral(0.5*I*S/100) - final(C)"]
    result = simulate_stochastic(
        model,
        times=[5, 10],
        runs=101,
        measures={gap: gap for gap in gaps},
        outputs={"cases": "incidence(new)"},
    )
    assert all((own.mean, own.sd) == (0, 0) for own in result.measures.values())
    assert result.outputs["cases"].median[0] == result.states["C"].median[0] > 0


@pytest.mark.parametrize("counted", ["mild + severe", "new", "S*(I + A)/200"])
def test_a_counter_follows_all_the_branches_of_a_flow(counted):
    model = Model(
        compartments={"S": 95, "I": 5, "A": 0, "C": 0, "D": 0, "deaths": 0},
        parameters={"p": 0.3},
        definitions={"new": "0.005*S*(I + A)"},
        flows={
            "severe": flow("S", "I", "p*new"),
            "mild": flow("S", "A", "(1 - p)*new"),
            "recovery": flow("I", None, "I/8"),
            "death": flow("I", "D", "I/8"),
            "cases": flow(None, "C", counted),
            "certificates": flow(None, "deaths", "death"),
        },
    )
    gaps = ["final(C + S) - 95", f"integral({counted}) - final(C)", "final(deaths - D)"]
    result = simulate_stochastic(model, times=[10], runs=100, measures={gap: gap for gap in gaps})
    assert all((own.mean, own.sd) == (0, 0) for own in result.measures.values())


@pytest.mark.parametrize(
    ("infected", "words"), [(["I"], "also passes through B"), (["I", "B", "C"], "C is listed under")]
)
def test_the_final_size_counts_people_for_as_long_as_the_pathogen_lasts(infected, words):
    """One case sheds a geometric number of doses with mean 1, each of which infects with the chance 1/2."""
    model = Model(
        infected=infected,
        compartments={"S": 1, "I": 1, "B": 0, "C": 0},
        parameters={"shedding": 1, "recovery": 1},
        equations={"S": "-S*B", "I": "S*B - recovery*I", "B": "shedding*I - B", "C": "S*B"},
    )
    with pytest.warns(EpiframeWarning, match=words):
        found = simulate_stochastic(model, times=[200], runs=10_000).final_size
    escapes = sum(0.5 ** (doses + 1) * 0.5**doses for doses in range(60))
    assert has_moments(found.infections, 1 - escapes, escapes * (1 - escapes), 10_000)
    assert found.extinct == 1


def test_imported_cases_and_vectors_are_pointed_out():
    model = Model(
        infected=["I", "Y"],
        compartments={"S": 50, "I": 0, "X": 50, "Y": 0},
        equations={"S": "-S*(Y + 1)/99", "I": "S*(Y + 1)/99 - I", "X": "-X*I/99", "Y": "X*I/99 - Y"},
    )
    with pytest.warns(EpiframeWarning) as caught:
        result = simulate_stochastic(model, times=[9], runs=100, measures={"both": "100 - final(S + X)"})
    assert result.final_size.infections == result.measures["both"]
    assert "separate populations (I; Y)" in str(caught[0].message)
    assert "can come back" in str(caught[1].message)


def test_a_population_may_die_out():
    """The rate of infection is then 0/0. Before, it is as quick as death."""
    model = Model(
        infected=["I"],
        compartments={"S": 1, "I": 1},
        equations={"S": "-2*S*I/(S + I)", "I": "2*S*I/(S + I) - I"},
    )
    result = simulate_stochastic(model, times=[99], runs=4000)
    assert result.failed == 0
    assert has_moments(result.final_size.infections, 1 / 2, 1 / 4, 4000)


def test_events_move_whole_people_and_keep_the_total():
    events = {"jab": {"at": 0, "set": {"S": "0.9*S", "R": "R + 0.1*S"}}}
    measures = {"all": "final(S + I + R)", "S": "final(S)"}
    found = simulate_stochastic(
        sir(98, beta=0, events=events), times=[1], runs=8000, measures=measures
    ).measures
    assert (found["all"].mean, found["all"].sd) == (98, 0)
    assert has_moments(found["S"], 87.3, 0.3 * 0.7, 8000)


def test_a_computed_start_keeps_a_few_cases_that_are_spread_over_stages():
    """The endemic state has 2.5 cases, a quarter of one in each stage."""
    model = Model(
        infected=["I"],
        initial="endemic",
        compartments={"S": 9, "I": 1},
        flows={"infection": flow("S", "I", "S*I/7.5"), "recovery": flow("I", "S", "I", stages=10)},
    )
    with pytest.warns(EpiframeWarning, match="rounded at random"):
        found = simulate_stochastic(model, times=[1e-9], measures={"I": "final(I)", "all": "final(S + I)"})
    assert has_moments(found.measures["I"], 2.5, 0.25, 1000)
    assert (found.measures["all"].mean, found.measures["all"].sd) == (10, 0)


@pytest.mark.parametrize(("at", "added", "is_said"), [(5, "1", True), (-5, "1", False), (5, "I", False)])
def test_an_event_that_imports_cases_is_pointed_out(at, added, is_said):
    model = sir(30, events={"ship": {"at": at, "set": {"I": f"I + {added}"}}})
    said = Reactions(model, np.linspace(0, 9, 32)).warnings
    assert any("the event ship brings cases" in text for text in said) == is_said


def test_a_threshold_acts_at_the_jump_that_reaches_it():
    events = {"stop": {"when": "I >= 12", "set": {"beta": 0}}}
    result = simulate_stochastic(sir(1000, 10, 50, events=events), times=[9], measures={"most": "peak(I)"})
    assert result.measures["most"].interval == (12, 12)


def test_a_seed_gives_the_same_result_on_any_workers(monkeypatch):
    monkeypatch.setattr("epiframe.stochastic.plan.LARGEST_BATCH", 1024)
    monkeypatch.setattr("epiframe.parallel.WORTH_PROCESSES_SECONDS", 0)
    results = []
    for jobs, seed in ((1, 0), (2, 0), (1, 1)):
        with epiframe.workers(jobs):
            results.append(simulate_stochastic(sir(50), times=[10, 50], runs=5000, seed=seed).to_dict())
    assert json.dumps(results[0]) == json.dumps(results[1]) != json.dumps(results[2])


@pytest.mark.parametrize(
    ("compartments", "equations", "words"),
    [
        (
            {"S": 0.99, "I": 0.01},
            {"S": "-S*I", "I": "S*I - I"},
            "needs counts of people, but I starts at 0.01",
        ),
        ({"I": 5, "N": 90}, {"I": "-I", "N": "-0.3*I*I"}, "takes people from N even when there are none"),
        ({"X": 1e18}, {"X": "-X"}, "cannot count more than"),
        ({"X": 9}, {"X": "5*sin(t)"}, "can be negative"),
    ],
)
def test_what_is_no_jump_process_is_refused(compartments, equations, words):
    with pytest.raises(InputError, match=words):
        simulate_stochastic(Model(compartments=compartments, equations=equations), end=10)


def test_too_many_jumps_are_refused_at_once():
    with pytest.raises(InputError, match='method = "leap"'):
        simulate_stochastic(sir(10**9, 100), end=300)


def test_failed_runs_are_counted():
    def culled(number):
        return sir(20, 10, events={"cull": {"at": 1, "set": {"I": f"I - {number}"}}})

    with pytest.warns(EpiframeWarning, match="runs failed and are left out"):
        assert 0 < simulate_stochastic(culled(9), times=[2]).failed < 1000
    with pytest.raises(NoSolutionError, match="no run reached the end"):
        simulate_stochastic(culled(30), times=[2])
