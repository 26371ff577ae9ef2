"""What a release promised still holds: its interface, and the files written for it.

`interface.json` and `formats/` only ever grow. `python tests/test_promises.py` adds today's names to the
first, and leaves the entries that are there as they are.
"""

import dataclasses
import inspect
import json
import lzma
from importlib import import_module
from pathlib import Path

import pytest
import typer

import epiframe
from epiframe import hookspecs
from epiframe.cli import app

HERE = Path(__file__).parent
PROMISED = HERE / "interface.json"
FORMATS = sorted((HERE / "formats").iterdir())
BORROWED = ("hookimpl", "Array", "Count")
MADE_BY_EPIFRAME = ("Result", "ControlProblem", "DiscreteProblem", "DynamicProblem", "Conditions")
DOCUMENTED_METHODS = {
    *("to_dict", "to_frame", "plot", "summed", "with_values", "estimate", "descend", "solve", "read"),
    *("loss", "losses", "slopes", "from_unit", "to_unit", "random_points", "size", "through", "constant"),
    *("read_model", "write_model", "read_fit"),
}


def arguments(function):
    """As in a signature, with `=` after those that are optional."""
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return []
    stars = {inspect.Parameter.VAR_POSITIONAL: "*", inspect.Parameter.VAR_KEYWORD: "**"}
    return [
        stars.get(item.kind, "")
        + ("keyword " if item.kind == item.KEYWORD_ONLY else "")
        + item.name
        + ("" if item.default is item.empty else "=")
        for item in parameters
    ]


def interface():
    found = {name: [] for name in vars(hookspecs) if name.startswith("epiframe_")}
    for module in map(
        import_module, ("epiframe", "epiframe.plugin", "epiframe.conformance", "epiframe_pyomo")
    ):
        for name in module.__all__:
            item, path = getattr(module, name), f"{module.__name__}.{name}"
            found[path] = []
            if name in BORROWED:
                continue
            if not name.endswith(MADE_BY_EPIFRAME):
                found[path] = arguments(item)
            if name.endswith("Result"):
                found |= {f"{path}.{field.name}": [] for field in dataclasses.fields(item)}
            for method in DOCUMENTED_METHODS.intersection(dir(item)):
                found[f"{path}.{method}"] = arguments(getattr(item, method))
    for name, command in typer.main.get_command(app).commands.items():
        found[f"epiframe {name}"] = [
            item.name + ("" if item.required else "=") for item in command.params if item.opts[0][0] != "-"
        ]
        found |= {
            f"epiframe {name} {flag}": [] for item in command.params for flag in item.opts if flag[0] == "-"
        }
    return found


def still_accepts(old, new):
    """Whether every call that fits the `old` arguments fits the `new` ones."""

    def bare(names):
        return [name.rstrip("=") for name in names]

    positional = [name for name in bare(old) if not name.startswith(("keyword ", "**"))]
    required = {name for name in new if not name.endswith("=") and not name.startswith("*")}
    return (
        bare(new)[: len(positional)] == positional
        and set(bare(old)) <= set(bare(new))
        and required <= set(old)
    )


@pytest.mark.parametrize(
    ("new", "compatible"),
    [
        (["model", "rtol=", "keyword start="], True),
        (["model=", "rtol="], True),
        (["model", "rtol"], False),
        (["model", "tolerance="], False),
        (["model", "times=", "rtol="], False),
        (["model", "rtol=", "keyword start"], False),
    ],
)
def test_a_break_is_told_from_an_addition(new, compatible):
    assert still_accepts(["model", "rtol="], new) == compatible


def test_the_interface_keeps_its_promises():
    today, promised = interface(), json.loads(PROMISED.read_text("utf-8"))
    assert [
        name for name, old in promised.items() if name not in today or not still_accepts(old, today[name])
    ] == []


def test_nothing_is_public_by_accident():
    assert interface().keys() <= json.loads(PROMISED.read_text("utf-8")).keys()


def losses(saved, opened, path="result"):
    """The places where something saved is missing or changed."""
    if isinstance(saved, dict) and isinstance(opened, dict) and saved.keys() <= opened.keys():
        return [place for key in saved for place in losses(saved[key], opened[key], f"{path}.{key}")]
    if isinstance(saved, list) and isinstance(opened, list) and len(saved) == len(opened):
        return [place for k, item in enumerate(saved) for place in losses(item, opened[k], f"{path}.{k}")]
    return [] if saved == opened else [path]


@pytest.fixture(params=FORMATS, ids=lambda folder: folder.name)
def release(request, tmp_path):
    """The folder of a format's files, and its result file unpacked."""
    path = tmp_path / "result.json"
    path.write_bytes(lzma.decompress((request.param / "result.json.xz").read_bytes()))
    return request.param, path


def test_an_old_result_opens_whole(release):
    _, path = release
    result = epiframe.load_result(path)
    assert losses(json.loads(path.read_text("utf-8")), result.to_dict()) == []
    assert "Cost-effectiveness" in str(result)


def test_an_old_study_and_model_give_the_old_answers(release):
    folder, path = release
    old, new = epiframe.load_result(path), epiframe.run(folder / "study.toml")
    assert old.steps.keys() <= new.steps.keys()
    for number in (
        lambda result: result.fit.estimates["beta"],
        lambda result: result.simulate.measures["worst"],
        lambda result: result.analyze.r0,
        lambda result: result.control.objective,
        lambda result: result.strategies["u"].icer,
        lambda result: result.sensitivity.prcc["beta"],
        lambda result: result.sweep[0].steps["control"].objective,
    ):
        assert number(new) == pytest.approx(number(old), rel=1e-4)


if __name__ == "__main__":
    entries = interface() | (json.loads(PROMISED.read_text("utf-8")) if PROMISED.exists() else {})
    lines = ",\n".join(f"{json.dumps(name)}: {json.dumps(entries[name])}" for name in sorted(entries))
    PROMISED.write_text(f"{{\n{lines}\n}}\n", "utf-8")
