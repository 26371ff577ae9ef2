"""Studies: a model and the steps to run on it."""

from epiframe.study.result import StudyResult, load_result
from epiframe.study.running import run
from epiframe.study.study import Study

__all__ = ["Study", "StudyResult", "load_result", "run"]
