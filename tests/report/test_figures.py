"""What is drawn: dates, caps, scales, and the figures that a study chooses."""

import datetime

import numpy as np
import pytest

import epiframe
from epiframe import InputError
from epiframe.results import Chart, Curve, Guide, Panel
from epiframe.results.scales import legible

CONTROLLED = {
    "compartments": {"S": 990, "I": 10},
    "parameters": {"beta": 0.0005, "gamma": 0.2},
    "controls": {"u": {"bounds": [0, 1]}},
    "infected": ["I"],
    "equations": {"S": "-(1 - u)*beta*S*I", "I": "(1 - u)*beta*S*I - gamma*I"},
}
SWEPT = {
    "model": "sir",
    "simulate": {"end": 80, "outputs": {"cases": "incidence(infection)"}},
    "sweep": {"scenarios": {"slow": {"beta": 0.3}, "fast": {"beta": 0.9}}},
}


def chart(result, name):
    return next(block for block in result._blocks() if isinstance(block, Chart) and block.name == name)


def ticks(figure):
    figure.draw_without_rendering()
    axis = figure.axes[0].xaxis
    return dict(
        zip(axis.get_majorticklocs(), (label.get_text() for label in axis.get_ticklabels()), strict=True)
    )


def test_dated_data_and_the_steps_after_them_have_dates():
    days = [datetime.date(2020, 12, 10) + datetime.timedelta(k) for k in range(0, 60, 3)]
    truth = epiframe.simulate("sir", times=list(range(0, 60, 3)))
    data = {"date": days, "ill": truth.states["I"]}
    fit = epiframe.fit(
        "sir", data=data, time="date", observe={"ill": "I"}, estimate={"beta": [0.1, 1]}, backend="shooting"
    )
    ahead = epiframe.simulate(fit.model, from_fit=True, start=10, end=150)
    # 1 January is 22 days after 10 December.
    assert "Jan" in ticks(fit.plot("fit"))[22]
    assert ticks(ahead.plot())[22] == "Jan\n2021"
    assert ahead.plot().axes[0].get_xlabel() == "Date"
    restarted = epiframe.simulate(fit.model, start=10, end=150)
    assert restarted.plot().axes[0].get_xlabel() == "Time (days)"


def test_an_axis_that_runs_off_the_calendar_keeps_its_numbers():
    model = epiframe.Model(
        origin="2020-01-01", time_unit="year", compartments={"X": 1}, equations={"X": "-X"}
    )
    assert epiframe.simulate(model, end=1e5).plot().axes[0].get_xlabel() == "Time (years)"


@pytest.fixture(scope="module")
def capped():
    limits = ["I <= 100", "30 >= (1 - u)*beta*S*I", "u*S <= 60*I"]
    return epiframe.optimal_control(
        CONTROLLED, end=60, minimize="integral(u^2)", subject_to=limits, backend="casadi"
    )


def test_caps_are_drawn_with_what_they_limit(capped):
    u, S, ill = capped.controls["u"], capped.states["S"], capped.states["I"]
    expected = {"I": (100, ill), "(1 - u)*beta*S*I": (30, (1 - u) * 0.0005 * S * ill)}
    expected["u*S - (60*I)"] = (0, u * S - 60 * ill)
    for cap in capped.caps.values():
        limit, values = expected.pop(cap.quantity)
        assert (cap.limit, cap.is_floor) == (limit, False)
        assert cap.values == pytest.approx(values, abs=1e-6)
    assert not expected
    assert capped.caps["I <= 100"].baseline == pytest.approx(capped.baseline_states["I"], rel=1e-6)
    layers = chart(capped, "epidemic").panels[1].layers
    assert [layer.label for layer in layers] == ["optimal policy", "no intervention", "cap"]
    assert isinstance(layers[2], Guide) and layers[2].value == 100


def test_the_policy_table_has_the_extremes(capped):
    assert capped.to_frame("policy")["u"].max() == pytest.approx(capped.controls["u"].max(), abs=1e-5)


def test_defaults_that_act_are_not_called_no_intervention():
    model = epiframe.Model(**CONTROLLED).with_values(u=0.2)
    result = epiframe.optimal_control(model, end=20, minimize="integral(I + 100*u^2)", backend="casadi")
    assert "no intervention" not in repr(result)


@pytest.mark.parametrize(
    ("heights", "is_log"),
    [
        ((1, 0.5), False),
        ((1, 1.001), False),
        ((1, 1e-3, 1e-4), True),
        ((1, 0), False),
        ((1, 1e-3, -1e-3), False),
    ],
)
def test_a_log_axis_only_where_it_tells_curves_apart(heights, is_log):
    time = np.linspace(0, 10, 50)
    curves = [Curve(time, height * np.exp(-((time - 5) ** 2) / 9)) for height in heights]
    assert legible(Panel("t", "I", curves)).log_y == is_log


def test_a_caption_says_what_its_figure_leaves_out(monkeypatch):
    monkeypatch.setattr("epiframe.steps.built_in.MOST_CURVES", 1)
    assert chart(epiframe.run(SWEPT), "simulation").caption.endswith("(the first 1 of 2 scenarios)")
    assert Chart("all", "All", [Panel("t", "I", [])] * 23).caption == "All (the first 20 of 23 panels)"


def test_long_names_are_not_cut_short():
    scenarios = {f"{'schools and workplaces closed, ' * 2}beta = {b}": {"beta": b} for b in (0.3, 0.35)}
    result = epiframe.run(SWEPT | {"sweep": {"scenarios": scenarios}})
    (legend,) = result.sweep.plot("simulation").legends
    assert [text.get_text().split()[-1] for text in legend.texts] == ["0.3", "0.35"]
    names = ["susceptible_adults", "susceptible_adolescents"]
    model = epiframe.Model(compartments=dict.fromkeys(names, 1), flows={"ageing": epiframe.flow(*names, "1")})
    assert [text.get_text().replace("\n", "") for text in model.plot().axes[0].texts[:2]] == names


def test_a_study_chooses_its_figures(tmp_path):
    figures = {
        "ill": {"series": ["I", "cases"], "scale": "log", "between": [5, 40], "title": "The ill"},
        "whole": {"series": ["S", "I"], "panels": "scenarios"},
        "own": {"series": ["R"], "scenarios": []},
    }
    result = epiframe.run(SWEPT | {"figures": figures})
    ill = chart(result, "ill")
    assert [[curve.label for curve in panel.layers] for panel in ill.panels] == [["slow", "fast"]] * 2
    fast = ill.panels[0].layers[1]
    run = result.sweep["fast"].steps["simulate"]
    assert ill.panels[0].log_y and (fast.x[0], fast.x[-1]) == (5, 40)
    assert fast.y == pytest.approx(np.interp(fast.x, run.time, run.states["I"]))
    assert [panel.title for panel in chart(result, "whole").panels] == ["slow", "fast"]
    assert chart(result, "own").panels[0].layers[0].y == pytest.approx(result.simulate.states["R"])
    loaded = epiframe.StudyResult.from_dict(result.to_dict())
    assert loaded.figures == result.figures
    assert loaded.plot().axes[0].get_yscale() == "log"


def test_a_figure_of_times_beyond_the_run_is_left_out():
    figures = {"late": {"series": ["I"], "between": [90, 99]}}
    with pytest.warns(epiframe.EpiframeWarning, match="late.between: .* outside the run from 0 to 80"):
        result = epiframe.run({"model": "sir", "simulate": {"end": 80}, "figures": figures})
    assert "figures" not in result._sections()


@pytest.mark.parametrize(
    ("figure", "message"),
    [
        ({"series": ["case"]}, r"figures.one.series: .*'case'.*'cases'"),
        ({"series": ["I"], "scenarios": ["fats"]}, r"figures.one.scenarios: .*'fats'.*'fast'"),
        ({"series": ["I"], "steps": ["control"]}, r"figures.one.steps: .*'control'"),
        ({"series": ["I"], "between": [9, 1]}, r"figures.one.between: the first time"),
        ({"series": ["I"], "between": [9, np.inf]}, r"figures.one.between.*finite"),
        ({"series": ["I"], "scale": "logarithmic"}, r"figures.one.scale"),
        ({"series": []}, r"figures.one.series: name at least one"),
    ],
)
def test_a_faulty_figure_is_refused_before_the_study_runs(figure, message):
    with pytest.raises(InputError, match=message):
        epiframe.run(SWEPT | {"figures": {"one": figure}})


def test_an_event_of_all_groups_is_marked_once_by_its_label():
    model = epiframe.Model(
        groups={"age": ["young", "old"]},
        parameters={"day": 0.5},
        compartments={"S[age]": 1},
        equations={"S[age]": "S[age]"},
        events={
            "day[age]": {"at": "day", "set": {"S[age]": "S[age] - 0.5"}, "label": "campaign"},
            "late[old]": {"at": 1.5, "set": {"S[old]": "S[old] + 1"}},
        },
    )
    settings = {"optimize": {"day": [0.25, 1]}, "backend": "casadi"}
    result = epiframe.optimal_control(model, end=2, minimize="final(sum(S))", **settings)
    guides = [layer for layer in chart(result, "epidemic").panels[0].layers if isinstance(layer, Guide)]
    marks = [(guide.label, round(guide.value, 4)) for guide in guides]
    assert marks == [("campaign", 0.25), ("late[old]", 1.5)]
    assert len(result.to_frame("events")) == 3
