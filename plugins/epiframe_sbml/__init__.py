"""SBML models and PEtab estimation problems, through libsbml and petab (the `sbml` extra)."""

from importlib import import_module
from pathlib import Path
from typing import Any

from epiframe import InputError, Model, hookimpl
from epiframe.plugin import Format


def _part(name: str) -> Any:
    try:
        return import_module(f"epiframe_sbml.{name}")
    except ModuleNotFoundError as error:
        raise InputError(
            f"SBML and PEtab need the sbml extra ({error.name} is missing); "
            'install it with pip install ".[sbml]"'
        ) from None


class Sbml(Format):
    name = "sbml"
    summary = "SBML models of ordinary differential equations"
    suffixes = (".xml", ".sbml")

    def read_model(self, path: Path) -> Model:
        return _part("reading").read_model(path)

    def write_model(self, model: Model) -> str:
        return _part("writing").write_model(model)


class Petab(Format):
    name = "petab"
    summary = "PEtab version 1 estimation problems"

    def read_fit(self, path: Path) -> Any:
        return _part("problems").read_problem(path)


@hookimpl
def epiframe_formats() -> list[Format]:
    return [Sbml(), Petab()]
