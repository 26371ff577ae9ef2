"""A PEtab version 1 problem as one model with a copy of the SBML model for each condition."""

import copy
import io
import logging
import math
import re
import warnings
from pathlib import Path
from typing import Any

import libsbml
import numpy as np
import pandas as pd
import yaml
from petab import v1 as petab

from epiframe import InputError, Model
from epiframe.plugin import (
    Expr,
    Faults,
    FitProblem,
    Name,
    Series,
    Unknown,
    located,
    read_text,
    substitute,
    to_text,
)
from epiframe_sbml.mathml import from_sbml
from epiframe_sbml.reading import LARGEST_FILE, Content, name_of, read_content, read_document, time_unit

_LOSSES = {
    ("normal", "lin"): "normal",
    ("normal", "log"): "lognormal",
    ("normal", "log10"): "log10-normal",
    ("laplace", "lin"): "laplace",
    ("laplace", "log"): "log-laplace",
    ("laplace", "log10"): "log10-laplace",
}


def read_problem(path: Path) -> FitProblem:
    with located(file=path):
        problem, document, model_path = _load(path)
        _refuse_unsupported(problem)
        with located(file=model_path):
            content = read_content(document.getModel())
        return _Stack(problem, content).problem(
            {"name": path.stem, "time_unit": time_unit(document.getModel())}
        )


def _load(path: Path) -> tuple[Any, Any, Path]:
    """The files are opened here and not by petab, which would also follow web addresses."""
    text = read_text(path, 1_000_000)
    try:
        index = yaml.safe_load(text)
        if str(index["format_version"]).partition(".")[0] != "1" or index.get("extensions"):
            raise InputError("only PEtab format_version 1, without extensions, is supported")
        (part,) = index["problems"]
        (model_file,) = part["sbml_files"]
        files = {
            "parameter": index["parameter_file"],
            **{kind: part[f"{kind}_files"] for kind in ("condition", "measurement", "observable")},
        }
    except InputError:
        raise
    except (yaml.YAMLError, LookupError, TypeError, ValueError, RecursionError) as error:
        raise InputError(
            f"is not a PEtab problem with one SBML model and its four tables ({type(error).__name__}: "
            f"{error})"
        ) from None
    tables = {
        f"{kind}_df": pd.concat(
            [_table(kind, path.parent / str(name)) for name in (own if isinstance(own, list) else [own])],
            ignore_index=kind == "measurement",
        )
        for kind, own in files.items()
    }
    document = read_document(path.parent / str(model_file))
    problem = petab.Problem(
        model=petab.models.sbml_model.SbmlModel(sbml_document=document, model_id="model"), **tables
    )
    _lint(problem)
    return problem, document, path.parent / str(model_file)


def _table(kind: str, path: Path) -> Any:
    text = read_text(path, LARGEST_FILE)
    try:
        frame = pd.read_csv(io.StringIO(text), sep="\t", skipinitialspace=True).dropna(how="all")
        return getattr(petab, f"get_{kind}_df")(frame.rename(columns=str.strip))
    except (ValueError, KeyError, AssertionError) as error:
        raise InputError(f"is not a tab-separated PEtab {kind} table: {error}", file=path) from None


class _Listener(logging.Handler):
    """petab reports what it finds wrong by logging it."""

    def __init__(self, faults: Faults) -> None:
        super().__init__(logging.ERROR)
        self.faults = faults

    def emit(self, record: logging.LogRecord) -> None:
        if record.getMessage() != "Not OK":
            self.faults.add(f"is not valid PEtab: {record.getMessage()}")


def _lint(problem: Any) -> None:
    with Faults() as faults, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        listener, logger = _Listener(faults), logging.getLogger("petab")
        logger.addHandler(listener)
        try:
            petab.lint_problem(problem)
        except Exception as error:  # petab's checks fail in many ways on what they are meant to find.
            faults.add(f"is not valid PEtab: {type(error).__name__}: {error}")
        finally:
            logger.removeHandler(listener)


def _filled(frame: Any, column: str) -> bool:
    return column in frame and bool(frame[column].replace("", np.nan).notna().any())


def _refuse_unsupported(problem: Any) -> None:
    measurements, parameters = problem.measurement_df, problem.parameter_df
    features = {
        "preequilibration": _filled(measurements, "preequilibrationConditionId"),
        "steady-state measurements (time = inf)": not np.isfinite(measurements["time"]).all(),
        "measurements before time 0": (measurements["time"] < 0).any(),
        "objective priors": _filled(parameters, "objectivePriorType")
        or _filled(parameters, "objectivePriorParameters"),
        "infinite or equal parameter bounds": not all(
            0 < width < math.inf
            for width in (parameters["upperBound"] - parameters["lowerBound"])[parameters["estimate"] == 1]
        ),
    }
    with Faults() as faults:
        for feature in (feature for feature, present in features.items() if present):
            faults.add(f"the problem has {feature}, which epiframe does not support")


def _text(value: Any, default: str = "") -> str:
    return default if pd.isna(value) or value == "" else str(value).strip()


def _formula(text: str) -> Expr:
    settings = libsbml.L3ParserSettings()
    settings.setParseLog(libsbml.L3P_PARSE_LOG_AS_LN)
    settings.setComparisonCaseSensitivity(True)
    node = libsbml.parseL3FormulaWithSettings(text.replace("**", "^"), settings)
    if node is None:
        raise InputError(f"'{text}' is not a formula: {libsbml.getLastParseL3Error()}")
    return from_sbml(node, name_of)


class _Stack:
    """Parameters of the parameter table are shared; everything else gets its condition's name as a suffix."""

    def __init__(self, source: Any, content: Content) -> None:
        self.source, self.content = source, content
        self.shared = {name_of(identifier): row for identifier, row in source.parameter_df.iterrows()}
        self.table: dict[str, dict[str, Any]] = {
            "parameters": {name: _nominal(row) for name, row in self.shared.items()}
        }
        self.series: list[Series] = []

    def problem(self, head: dict[str, Any]) -> FitProblem:
        groups = self.source.measurement_df.groupby("simulationConditionId", sort=False)
        for condition, measurements in groups:
            with located(f"condition '{condition}'"):
                renamed = self._add_condition(str(condition), f"__{condition}" if len(groups) > 1 else "")
                self._add_series(measurements, renamed, f" ({condition})" if len(groups) > 1 else "")
        unknowns = [
            Unknown(
                name,
                float(row["lowerBound"]),
                float(row["upperBound"]),
                row["parameterScale"] != "lin" and row["lowerBound"] > 0,
            )
            for name, row in self.shared.items()
            if row["estimate"] == 1
        ]
        if not unknowns:
            raise InputError("no parameter has estimate = 1, so there is nothing to fit")
        notes = (
            ["the initialization priors are not used; starts are drawn within the bounds"]
            if _filled(self.source.parameter_df, "initializationPriorType")
            else []
        )
        return FitProblem(Model.from_table(head | self.table), unknowns, self.series, warnings=notes)

    def _add_condition(self, condition: str, suffix: str) -> dict[str, str]:
        content = copy.deepcopy(self.content)
        overrides = {
            name_of(key): _text(value)
            for key, value in self.source.condition_df.loc[condition].items()
            if key != "conditionName" and _text(value)
        }
        for name in self.shared:
            content.constants.pop(name, None)
        for name, text in overrides.items():
            (content.initial if name in content.initial else content.constants)[name] = _formula(text)
        renamed = {
            name: name + suffix
            for part in (content.initial, content.constants, content.definitions, content.flows)
            for name in part
        }
        for key, section in content.table(renamed).items():
            self.table.setdefault(key, {}).update(section)
        return renamed

    def _add_series(self, measurements: Any, renamed: dict[str, str], suffix: str) -> None:
        keys = [
            measurements[column].map(_text) if column in measurements else pd.Series("", measurements.index)
            for column in ("observableId", "observableParameters", "noiseParameters")
        ]
        for (identifier, *overrides), rows in measurements.groupby(keys, sort=False):
            observable, rows = (
                self.source.observable_df.loc[identifier],
                rows.sort_values("time", kind="stable"),
            )
            values = {
                f"{kind}Parameter{k}_{identifier}": _formula(text)
                for kind, given in zip(("observable", "noise"), overrides, strict=True)
                for k, text in enumerate(filter(None, given.split(";")), 1)
            }
            mean = substitute(_formula(str(observable["observableFormula"])), values)
            noise = substitute(_formula(str(observable["noiseFormula"])), values | {identifier: mean})
            own: dict[str, Expr] = {"time": Name("t")} | {old: Name(new) for old, new in renamed.items()}
            loss = _LOSSES[
                _text(observable.get("noiseDistribution"), "normal"),
                _text(observable.get("observableTransformation"), "lin"),
            ]
            repeats = sum(
                bool(re.fullmatch(rf"{re.escape(identifier + suffix)}( \d+)?", item.name))
                for item in self.series
            )
            name = identifier + suffix + (f" {repeats + 1}" if repeats > 0 else "")
            times, observed = (rows[column].to_numpy(float) for column in ("time", "measurement"))
            self.series.append(
                Series(
                    name,
                    to_text(substitute(mean, own)),
                    times,
                    observed,
                    loss,
                    to_text(substitute(noise, own)),
                )
            )


def _nominal(row: Any) -> float:
    """Without a nominal value, the middle of the bounds on the parameter's own scale."""
    if not pd.isna(row.get("nominalValue")):
        return float(row["nominalValue"])
    lower, upper = float(row["lowerBound"]), float(row["upperBound"])
    return (lower + upper) / 2 if row["parameterScale"] == "lin" else math.sqrt(lower * upper)
