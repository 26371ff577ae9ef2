"""Runs a study."""

from collections.abc import Mapping
from os import PathLike
from pathlib import Path
from typing import Any

from epiframe.errors import InputError, NoSolutionError, located, warn
from epiframe.files import as_path
from epiframe.progress import stage
from epiframe.registry import registry
from epiframe.step import Context
from epiframe.study.chosen_charts import missed_runs
from epiframe.study.provenance import Provenance
from epiframe.study.published import compared
from epiframe.study.result import StudyResult
from epiframe.study.sequence import each_step, run_steps
from epiframe.study.study import Study
from epiframe.study.sweep import idle_names, run_sweep, undone_events
from epiframe.trust import trusting


def run(
    study: str | PathLike[str] | Mapping[str, Any],
    overrides: Mapping[str, Any] | None = None,
    *,
    checkpoints: str | PathLike[str] | None = None,
    trust: bool = False,
) -> StudyResult:
    """Run a study.

    Args:
        study: A study file, a folder that holds one, or the same as a dict.
        overrides: Other values for dotted keys, as in `{"control.backend": "casadi"}`. A bare name is a
            parameter.
        checkpoints: A folder in which a sweep saves each finished scenario, and from which it resumes.
        trust: Lets the options in a study file write files, load libraries and run programs.
    """
    folder = None if checkpoints is None else as_path(checkpoints, "checkpoints")
    if not isinstance(trust, bool):
        raise InputError(f"should be True or False, not {trust!r:.60}", "trust")
    with trusting(trust):
        result = run_study(Study.read(study, overrides), folder)
    warn(result.warnings, stacklevel=2)
    return result


def run_study(study: Study, checkpoints: Path | None) -> StudyResult:
    with located(file=study.file):
        prepared = run_steps([step for step in study.steps if step.prepares], study.context, study.checked)
        base, warnings = _with_own_values(study, prepared)
        results = dict(base.results)
        if study.sweep:
            warnings += idle_names(study, prepared.model)
            warnings += dict.fromkeys(undone_events(study, base))
            with stage("sweep"):
                results["sweep"], trouble = run_sweep(study, prepared, base, checkpoints)
            warnings += trouble
    warnings += [f"{name}: {text}" for name, result in results.items() for text in result.warnings]
    warnings += missed_runs(study.figures, results)
    plain = {name: result.to_dict() for name, result in results.items()} if study.published else {}
    published, missing = compared(study.published, plain)
    return StudyResult(
        title=study.title or base.model.title or base.model.name,
        model=base.model,
        steps=results,
        published=tuple(published),
        figures=study.figures,
        provenance=Provenance.of(study.table, study.settings, study.inputs, study.folder),
        warnings=(*study.warnings, *warnings, *missing, *registry().problems),
    )


def _with_own_values(study: Study, context: Context) -> tuple[Context, list[str]]:
    """Runs the steps after the preparation. A failure is only a warning where scenarios may still succeed."""
    reached = [context]
    try:
        reached.extend(each_step([step for step in study.steps if not step.prepares], context, study.checked))
    except NoSolutionError as error:
        if study.sweep is None:
            raise
        return reached[-1], [f"with the study's own values, {error}"]
    return reached[-1], []
