import codecs
import pickle

import numpy as np
import pytest

import epiframe
from epiframe import InputError, Model, flow
from epiframe.model.slips import slips

SIR = """title = "Süd"
infected = ["I"]
[compartments]
S = "N - 1"
I = 1
[parameters]
N = 100
R0 = 2
gamma = "1/4"
beta = "R0*gamma"
[equations]
S = "-beta*S*I/N"
I = "beta*S*I/N - gamma*I"
"""


def faults_of(**table):
    with pytest.raises(InputError) as caught:
        Model(**table)
    return str(caught.value)


@pytest.mark.parametrize(
    "saved",
    [
        codecs.BOM_UTF8 + SIR.encode(),
        SIR.replace("\n", "\r\n").encode("utf-16"),
        SIR.encode("utf-16-le"),
        codecs.BOM_UTF16_BE + SIR.encode("utf-16-be"),
        SIR.encode("cp1252"),
        SIR.replace("\n", "\r").encode(),
        SIR.replace("-", "−").replace("*", "·").replace(" = ", "\u00a0= ").encode(),
    ],
    ids=["bom", "utf16", "utf16 unmarked", "utf16 big", "ansi", "cr", "pasted"],
)
def test_files_as_saved(write, saved):
    clean = epiframe.load_model(write("a/m.toml", SIR))
    assert epiframe.load_model(write("b/m.toml", saved)).to_dict() == clean.to_dict()


def test_derived_parameters_follow_their_inputs(write):
    model = epiframe.load_model(write("m.toml", SIR))
    assert model.with_values({"R0": 8, "N": 10}).values["beta"] == 2
    assert model.with_values({"N": 10}).initial["S"] == 9
    assert model.values["beta"] == 0.5


def test_a_model_is_immutable_and_travels():
    model = epiframe.load_model("sveli-tb")
    with pytest.raises(TypeError):
        model.parameters["beta"] = 1
    with pytest.raises(AttributeError):
        model.name = "other"
    assert pickle.loads(pickle.dumps(model)).to_dict() == model.to_dict()


def test_all_faults_come_at_once():
    message = faults_of(
        infected=["X"],
        titel="?",
        compartments={"S": -1, "I": {"initial": 1, "lable": "?"}},
        parameters={"beta": {"value": 1, "bounds": [2, 1]}, "k": "S", "z": "1/0", "flag": True},
        flows={"f": flow("S", "J", "betta*S")},
        equations={"I": "beta*(S"},
    )
    for expected in (
        "did you mean 'title'",
        "did you mean 'label'",
        "unknown compartment 'X'",
        "compartments.S: the initial value -1 is negative",
        "parameters.beta.bounds: the lower bound 2 is above",
        "parameters.k: must be a constant",
        "parameters.z: comes out as inf",
        "parameters.flag: should be a number",
        "flows.f.to: unknown compartment 'J'",
        "flows.f.rate: unknown name 'betta'; did you mean 'beta'?",
        "equations.I: at position 8",
    ):
        assert expected in message


def test_a_cycle_is_spelt_out_beside_other_faults():
    message = faults_of(compartments={"S": -1}, definitions={"a": "b + 1", "b": "a*S"})
    assert "a -> b -> a" in message or "b -> a -> b" in message
    assert "negative" in message


def test_a_name_has_one_meaning():
    assert "already declared" in faults_of(compartments={"S": 1}, parameters={"S": 2})
    assert "reserved" in faults_of(compartments={"t": 1})


def test_long_chains_of_definitions():
    chain = {f"d{k}": f"(d{k - 1} + d{k - 1})/2" for k in range(3000, 0, -1)} | {"d0": "x"}
    model = Model(compartments={"x": 1}, definitions=chain, equations={"x": "-d3000"})
    assert epiframe.simulate(model, end=1).states["x"][-1] == pytest.approx(np.exp(-1))


@pytest.mark.parametrize(
    ("content", "says"),
    [
        ("a = " + "[" * 10_000, "nested deeper"),
        ("a." * 10_000 + "b = 1", "nested deeper"),
        ("#" * 5_000_001, "limit of 5 MB"),
        ("[parameters]\nmu = 1/70", "need quotes"),
        ("title = “x”", "curly quotes"),
    ],
    ids=range(5),
)
def test_unreadable_files(write, content, says):
    with pytest.raises(InputError, match=says) as caught:
        epiframe.load_model(write("m.toml", content))
    assert "m.toml" in str(caught.value)


GROUPED = """infected = ["I"]
groups.age = { file = "people.csv" }
compartments = { "S[age]" = "N[age]", "I[age]" = [1, 0] }
parameters = { "N[age]" = { file = "people.csv" }, "C[age, age]" = { file = "contacts.csv" } }
definitions."force[age]" = "sum(b in age, C[age, b]*I[b]/N[b])"
flows."infection[age]" = { from = "S[age]", to = "I[age]", rate = "force[age]*S[age]" }
flows."recovery[age]" = { from = "I[age]", rate = "I[age]" }
"""


@pytest.mark.parametrize(
    "matrix",
    [
        ",young,old\nyoung,1,2\nold,5,3\n",
        "who;old;young\nold;3,0;5\nyoung;2;1\n",
        "young\told\nyoung\t1\t2\nold\t5\t3\n",
    ],
    ids=["plain", "shuffled", "no corner"],
)
def test_a_row_is_the_person_and_a_column_the_contact(write, matrix):
    write("people.csv", "age,people\nyoung,100\nold,400\n")
    write("contacts.csv", matrix)
    model = epiframe.load_model(write("m.toml", GROUPED))
    run = epiframe.simulate(model, end=1, outputs={"force": "force[old]"})
    assert run.outputs["force"][0] == pytest.approx(5 / 100)
    assert epiframe.analyze(model.with_values(initial={"I": 0})).r0 == pytest.approx(2 + np.sqrt(11))
    assert run.summed()["S"] == pytest.approx(run.states["S[young]"] + run.states["S[old]"])
    assert Model(**model.to_dict()).to_dict() == model.to_dict()


def test_labels_and_shapes_are_checked(write):
    write("people.csv", "age,people\nyoung,100\nold,400\n")
    write("contacts.csv", ",young,elderly\nyoung,1,2\nold,5,3\n")
    with pytest.raises(InputError, match="differ in: elderly, old"):
        epiframe.load_model(write("m.toml", GROUPED))
    assert "has 3 values where 'g' has 2" in faults_of(groups={"g": 2}, compartments={"S[g]": [1, 2, 3]})
    assert "needs an index" in faults_of(groups={"g": 2}, compartments={"S[g]": 1}, equations={"S[g]": "-S"})


def test_ageing_over_two_groups():
    model = Model(
        groups={"age": ["0-4", "5-9", "10+"], "place": ["north", "south"]},
        compartments={"P[age, place]": 0, "P[0-4, place]": 1},
        flows={"ageing[age, place]": flow("P[age, place]", "P[age + 1, place]", "P[age, place]")},
    )
    by_age = epiframe.simulate(model, end=2).summed(by="age")
    assert [values[-1] / 2 for values in by_age.values()] == pytest.approx(
        np.array([1, 2, np.e**2 - 3]) / np.e**2
    )
    assert Model(**model.to_dict()).to_dict() == model.to_dict()


def test_the_slips_of_the_diphtheria_paper():
    table = epiframe.load_model("seiqr-diphtheria").to_dict()
    table["flows"]["immunisation"]["rate"] = "p*mu"
    table["parameters"]["spare"] = 1
    found = " | ".join(slips(Model(**table)))
    assert "u1*mu leaves s and never arrives" in found
    assert "spare is unused" in found


def test_slips_in_equations():
    model = Model(
        compartments={"S": 9, "I": 1, "R": 0},
        parameters={"beta": 1, "gamma": 1, "mu": 0.1, "doses": 1},
        equations={"S": "-beta*S*I - mu*S - doses", "I": "beta*S*I - (gamma + mu)*I", "R": "doses - mu*R"},
    )
    first, second = slips(model)
    assert "S can go negative" in first
    assert "gamma*I leaves I and never arrives" in second


@pytest.mark.parametrize("day", ["05/03/2020", "2020/03/05", "2020-3-5", "5.3.2020", "05/03/20", "2020-03"])
def test_a_date_in_another_form_is_not_taken_for_arithmetic(day):
    with pytest.raises(InputError, match=r"events\.e\.at: .* looks like a date"):
        Model(compartments={"S": 1}, events={"e": {"at": day, "set": {"S": 0}}})


def test_a_series_from_pandas():
    pd = pytest.importorskip("pandas")
    days = pd.Series(pd.date_range("2020-03-01", periods=3))
    doses = pd.Series([1, 2, 3], dtype="Float64")

    def values(times, given):
        series = {"doses[age]": {"times": times, "values": given}}
        model = Model(groups={"age": ["young", "old"]}, compartments={"S": 1}, series=series)
        return model.to_dict()["series"]["doses[old]"]["values"]

    assert values(days, {"old": 2 * doses, "young": doses}) == [2, 4, 6]
    with pytest.raises(InputError, match="the one for 2020-03-02 is missing"):
        values(days, doses.where(doses != 2))
    with pytest.raises(InputError, match="times: one is missing"):
        values(days.where(days != days[1]), doses)


def test_a_series_in_weeks_says_that_it_is_read_in_days(tmp_path):
    path = tmp_path / "doses.csv"
    path.write_text("week,doses\n0,1\n1,2\n")
    with pytest.warns(UserWarning, match="seem to be weeks, but are read as days"):
        Model(compartments={"S": 1}, series={"doses": {"file": str(path)}})
