import sys
from dataclasses import replace
from importlib.metadata import EntryPoint
from pathlib import Path
from textwrap import dedent

import numpy as np
import pytest

import epiframe
from epiframe import InputError, NoSolutionError
from epiframe.conformance import check_control_solver, check_estimator, check_model
from epiframe.estimation import FitPlan, FitSettings
from epiframe.plugin import (
    ControlSolution,
    ControlSolver,
    Estimate,
    Estimator,
    LocalEstimator,
    Piecewise,
    descend,
)
from epiframe.registry import Registry

GOOD = """
    import epiframe

    @epiframe.hookimpl
    def epiframe_models():
        return [epiframe.Model(name="mine", compartments={"x": 1})]
"""


@pytest.fixture
def registry_of(tmp_path, monkeypatch):
    def build(**sources):
        monkeypatch.syspath_prepend(tmp_path)
        for name, source in sources.items():
            (tmp_path / f"throwaway_{name}.py").write_text(dedent(source))
            sys.modules.pop(f"throwaway_{name}", None)
        return Registry(EntryPoint(name, f"throwaway_{name}", "epiframe") for name in sources)

    return build


@pytest.mark.parametrize(
    ("source", "says"),
    [
        ("import no_such_module", "no_such_module"),
        ("raise SystemExit(1)", "SystemExit"),
        (GOOD.replace("epiframe_models()", "epiframe_models(extra)"), "extra"),
        (GOOD.replace("epiframe_models", "epiframe_modles"), "epiframe_modles"),
        (GOOD.replace("return [", "return [1/0, "), "ZeroDivisionError"),
        (GOOD.replace('name="mine", ', ""), "not a named model"),
    ],
    ids=range(6),
)
def test_a_broken_plugin_is_named_and_the_others_work(registry_of, source, says):
    registry = registry_of(broken=source, good=GOOD)
    assert registry.get("model", "mine").name == "mine"
    (problem,) = registry.problems
    assert "'broken" in problem
    assert says in problem


def test_two_plugins_with_one_name(registry_of):
    with pytest.raises(InputError, match=r"claimed by the plugins 'first.*second"):
        registry_of(first=GOOD, second=GOOD).get("model", "mine")


class Boastful(Estimator):
    name = "boastful"

    def estimate(self, problem, options):
        return Estimate(values=(problem.lower + problem.upper) / 2, objective=0.0, evaluations=1)


class Idle(ControlSolver):
    name = "idle"

    def solve(self, problem, options):
        return ControlSolution(policy=Piecewise.constant([0, 1], [0.0]), objective=0.5)


class Flaky(LocalEstimator):
    name, calls = "flaky", 0

    def descend(self, problem, start, options):
        self.calls += 1
        if self.calls % 2:
            raise np.linalg.LinAlgError("bad luck")
        return replace(descend(problem, start), method="")


def test_a_false_claim_fails_verification(influenza):
    with pytest.raises(NoSolutionError, match="'boastful' failed verification"):
        FitPlan(influenza[0], FitSettings.read(influenza[1]), Path(), Boastful()).run()


def test_failed_starts_do_not_end_a_fit(influenza):
    result = FitPlan(influenza[0], FitSettings.read(influenza[1] | {"starts": 6}), Path(), Flaky()).run()
    assert (round(result.objective), "3 failed" in result.method) == (4122, True)


def test_the_conformance_kit_catches_faulty_plugins():
    with pytest.raises(AssertionError, match="recovers an exponential decay"):
        check_estimator(Boastful())
    with pytest.raises(AssertionError, match="failed verification"):
        check_control_solver(Idle())
    with pytest.raises(AssertionError, match="can go negative"):
        check_model(epiframe.Model(compartments={"x": 1}, equations={"x": -1}))
