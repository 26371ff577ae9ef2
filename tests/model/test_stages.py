import numpy as np
import pytest
from scipy import stats

import epiframe
from epiframe import InputError, Model, flow, simulate_many

TIMES = np.array([1.0, 4, 9])
WAIT = stats.gamma(4, scale=5 / 4)


def waiting(more=(), **table):
    flows = {"onset": flow("E", "I", "E/wait", stages=4), **dict(more)}
    return Model(compartments={"E": 100, "I": 0, "A": 0}, parameters={"wait": 5}, flows=flows, **table)


def test_the_wait_is_erlang_with_the_same_mean():
    result = epiframe.simulate(waiting(), times=TIMES, outputs={"rate": "onset"})
    assert list(result.states) == ["E", "I", "A"]
    assert result.states["E"] == pytest.approx(100 * WAIT.sf(TIMES))
    assert result.outputs["rate"] == pytest.approx(100 * WAIT.pdf(TIMES))
    assert simulate_many(waiting(), {}, TIMES)[0, :, 0] == pytest.approx(100 * WAIT.sf(TIMES), rel=1e-5)


@pytest.mark.parametrize("rate", ["0.1*E", "risk", "0.05*E + E/20", "min(0.1*E, 1e3)", "if(t < 99, E/10, 0)"])
def test_other_outflows_act_on_every_stage(rate):
    model = waiting({"death": flow("E", None, rate)}, definitions={"risk": "E*0.1"})
    result = epiframe.simulate(model, times=TIMES, outputs={"deaths": "death"})
    left = 100 * WAIT.sf(TIMES) * np.exp(-0.1 * TIMES)
    assert result.states["E"] == pytest.approx(left)
    assert result.outputs["deaths"] == pytest.approx(0.1 * left)


def test_two_flows_with_stages_branch_at_the_end():
    model = waiting(
        {"onset": flow("E", "I", "0.3*E/5", stages=4), "silent": flow("E", "A", "0.7*E/5", stages=4)}
    )
    assert epiframe.simulate(model, times=TIMES).states["A"] == pytest.approx(70 * WAIT.cdf(TIMES))


def test_an_event_adds_to_the_first_stage_and_takes_from_all():
    events = {"cull": {"at": 2, "set": {"E": "E/2"}}, "arrive": {"at": 3, "set": {"E": "E + 10"}}}
    final = epiframe.simulate(waiting(events=events), times=[9]).states["E"][0]
    assert final == pytest.approx(50 * WAIT.sf(9) + 10 * WAIT.sf(6))


def test_a_definition_of_those_who_stay_keeps_their_stages():
    definitions = {"left": "E - culled", "culled": "E/2", "N": "E + I"}
    events = {"cull": {"at": 2, "set": {"E": "left"}}, "arrive": {"at": 3, "set": {"E": "E + N/10"}}}
    final = epiframe.simulate(waiting(events=events, definitions=definitions), times=[9]).states["E"][0]
    arrivals = (100 - 50 * WAIT.sf(2)) / 10
    assert final == pytest.approx(50 * WAIT.sf(9) + arrivals * WAIT.sf(6))


def test_an_event_that_both_takes_and_adds():
    events = {"swap": {"at": 2, "set": {"E": "0.5*E + 20"}}, "cap": {"at": 3, "set": {"E": "min(E, 1000)"}}}
    final = epiframe.simulate(waiting(events=events), times=[9]).states["E"][0]
    assert final == pytest.approx(50 * WAIT.sf(9) + 20 * WAIT.sf(7))


def test_ageing_keeps_the_stages():
    model = Model(
        groups={"age": 3},
        compartments={"E[age]": [60, 30, 10]},
        flows={"onset[age]": flow("E[age]", None, "E[age]/5", stages=4)},
        events={
            "older": {"at": 2, "every": 2, "set": {"E[age]": "E[age - 1]", "E[1]": 0, "E[3]": "E[2] + E[3]"}}
        },
    )
    assert epiframe.simulate(model, times=TIMES).summed()["E"] == pytest.approx(100 * WAIT.sf(TIMES))


def test_the_written_rate_is_not_taken_for_the_flow():
    with pytest.raises(InputError, match="uses E/wait, which is not the flow onset"):
        epiframe.simulate(
            waiting(definitions={"new": "E/wait"}), end=1, outputs={"cases": "incidence(new/2)"}
        )
    with pytest.warns(epiframe.EpiframeWarning, match="the flow seen uses E/wait"):
        epiframe.simulate(waiting({"seen": flow(None, "A", "0.3*E/wait")}), end=1)
    sound = epiframe.simulate(
        waiting({"seen": flow(None, "A", "0.3*onset")}), end=9, measures={"days": "integral(E)"}
    )
    assert sound.states["A"][-1] == pytest.approx(30 * WAIT.cdf(9))


def test_a_copy_is_written_as_the_author_wrote_it():
    table = waiting(infected=["E"]).with_values(E=7, wait=2).to_dict()
    assert table["compartments"]["E"] == {"initial": 7} and table["infected"] == ["E"]
    assert table["flows"] == {"onset": {"from": "E", "to": "I", "rate": "E/wait", "stages": 4}}
    assert Model(**table).initial["E[1]"] == 7


@pytest.mark.parametrize(
    ("more", "table", "words"),
    [
        ({"leak": flow("E", None, "3")}, {}, "flows.leak.rate: E has stages"),
        ({"other": flow("E", "A", "E", stages=2)}, {}, "give both the same"),
        ({"birth": flow(None, "E", "1", stages=2)}, {}, "flows.birth.stages: needs `from`"),
        ({}, {"equations": {"E": "-E"}}, "equations.E: E has stages"),
        ({"late": flow("I", None, "I(t - wait)")}, {}, "stages = 20"),
    ],
)
def test_faults(more, table, words):
    with pytest.raises(InputError, match=words):
        waiting(more, **table)


def test_the_model_as_written_follows_later_changes():
    model = waiting({"gain": flow(None, "A", "r")}, series={"r": {"times": [0, 1], "values": [1, 2]}})
    assert model.frozen(1).as_written.values["r"] == 2
    assert model.with_values(initial="endemic").as_written.endemic
