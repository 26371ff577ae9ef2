import epiframe
from epiframe import Model, flow
from epiframe.registry import registry


def test_ageing_survives_a_round_trip(tmp_path):
    model = Model(
        name="ageing",
        groups={"age": ["young", "old"]},
        compartments={"S[age]": 100},
        flows={"ageing[age]": flow("S[age]", "S[age+1]", "S[age]/100")},
    )
    (tmp_path / "model.xml").write_text(registry().get("format", "sbml").write_model(model), "utf-8")
    assert epiframe.load_model(tmp_path / "model.xml").to_dict() == model.to_dict()
