"""Radau collocation for fitting and control: everything but the transcription, which is a plugin's."""

from epiframe.collocation import bundled_ipopt
from epiframe.collocation.discrete import (
    DiscreteProblem,
    Multipliers,
    NlpSolution,
    Transcriber,
    Transcription,
)
from epiframe.collocation.piecewise import Piecewise
from epiframe.collocation.problem import Constraint, DynamicProblem, Term

__all__ = [
    "Constraint",
    "DiscreteProblem",
    "DynamicProblem",
    "Multipliers",
    "NlpSolution",
    "Piecewise",
    "Term",
    "Transcriber",
    "Transcription",
    "bundled_ipopt",
]
