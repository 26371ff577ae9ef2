"""The parts of a nonlinear program that pass between the core and a transcription, in scaled units."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epiframe.arrays import Array, Indices

# IPOPT's first barrier, and how far it moves a start off its bounds. A large barrier smooths the way from a
# poor guess, but pulls a good one out of its basin.
COLD_START = {"mu_init": 1e-3, "bound_push": 1e-2, "bound_frac": 1e-2}
CLOSE_START = {"mu_init": 1e-6, "bound_push": 1e-5, "bound_frac": 1e-5}
WARM_START = {"mu_init": 1e-7, "bound_push": 1e-5, "bound_frac": 1e-5}


@dataclass(frozen=True)
class Variables:
    """Variables in scaled units: the real value is `scale` times the variable."""

    guess: Array
    lower: Array
    upper: Array
    scale: Array

    def rescaled(self, scale: Array) -> "Variables":
        factor = self.scale / scale
        return Variables(self.guess * factor, self.lower * factor, self.upper * factor, scale)


@dataclass(frozen=True)
class Links:
    """Linear constraints between pairs of coefficients, with `which` and `weights` as arrays [link, 2].

    Σ weights·coefficients[which] + motion @ unknowns <= upper

    A problem without controls has no coefficients, and those arrays are then [link, 0].
    """

    which: Indices
    weights: Array
    motion: Array
    upper: Array


@dataclass(frozen=True)
class Multipliers:
    """Of the scaled constraints, in objective + Σ multiplier·constraint.

    `initial[state]`, `defects[state, collocation point]`, and for each pointwise constraint an array over
    its `path_points`.
    """

    initial: Array
    defects: Array
    path: list[Array]
    final: Array


@dataclass(frozen=True)
class NlpSolution:
    """A transcription's answer, in scaled units."""

    converged: bool
    message: str
    iterations: int
    objective: float
    states: Array
    coefficients: Array
    unknowns: Array
    multipliers: Multipliers

    @property
    def settled(self) -> bool:
        """Whether IPOPT converged, or reached the limit of floating point first, which is as good."""
        return self.converged or "too small" in self.message.lower()


def ipopt_accuracy(tolerance: float, inequalities: int) -> dict[str, Any]:
    """IPOPT's options for an objective of about one, which should be right to `tolerance`."""
    # Well below the tolerance, but within the reach of double precision.
    residual = float(np.clip(tolerance / 1e3, 1e-11, 1e-7))
    # Every inequality adds the last barrier parameter to the objective's error.
    barrier = max(tolerance / 30 / (100 + inequalities), 1e-14)
    return {
        "tol": residual,
        "acceptable_tol": 100 * residual,
        "compl_inf_tol": barrier,
        # The core has scaled the problem already, in its own terms.
        "nlp_scaling_method": "none",
        # By default IPOPT widens every bound by 1e-8, which shows in an objective near zero.
        "bound_relax_factor": 1e-12,
        "diverging_iterates_tol": 1e12,
        # MUMPS's default permutation doubles the time that large problems take.
        "mumps_permuting_scaling": 0,
    }
