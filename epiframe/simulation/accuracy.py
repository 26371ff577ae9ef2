"""How accurately to integrate. Simulations, fits' objectives and the verifier of policies all decide it here.

The relative tolerance is the caller's. The absolute one is the difficulty: an infection may fall through a
trough a hundred decades deep and come back, and the next epidemic's timing depends on every digit of it.
Following all fading tails that far would be slow, so a run is repeated `DEEP` only if it has lost a trough,
which `troughs` judges.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from epiframe.arrays import Array

# The relative tolerance of a result: about the best that CVODES reaches in double precision.
ACCURATE = 1e-11

# Absolute tolerances, as shares of the smallest initial value.
# CVODES squares the ratio of a state to its tolerance, which would overflow much below this.
DEEP = 1e-140
USUAL = 1e-22
# For searches, and for rates in which rounding errors swamp a state near zero.
SHALLOW = 1e-11

# A smooth pulse in time has no switch to stop at, so no step may be longer than this share of the horizon.
LONGEST_STEP = 1 / 2000


@dataclass(frozen=True)
class Method:
    """One way to run CVODES. `floor` is the absolute tolerance, as a share of the smallest initial value.

    `most_steps` counts between two outputs.
    """

    floor: float
    stiff: bool = True
    most_steps: int = 50_000

    def options(self, rtol: float, size: float, longest_step: float | None) -> dict[str, Any]:
        """CasADi's options, for a run whose smallest initial value is `size`."""
        options: dict[str, Any] = {
            "reltol": rtol,
            "abstol": self.floor * size,
            "max_num_steps": self.most_steps,
            "disable_internal_warnings": True,
            "show_eval_warnings": False,
        }
        if longest_step:
            options["max_step_size"] = longest_step
        if self.stiff:
            # CasADi's default, QR, mixes the rounding errors of large states into those that are empty or a
            # hundred decades smaller. LU keeps them apart.
            options["linear_solver"] = "csparse"
        else:
            # Adams methods above order 8 have so small a region of stability that they take more steps.
            options |= {
                "linear_multistep_method": "adams",
                "nonlinear_solver_iteration": "functional",
                "max_order": 8,
            }
        return options


def quick_methods(floor: float = SHALLOW) -> tuple[Method, ...]:
    """To try in turn where many runs are needed, and a hopeless one should fail soon."""
    return (
        # Twice as fast unless the model is stiff, and quick to give up if it is.
        Method(floor, stiff=False, most_steps=400),
        Method(floor, most_steps=5000),
    )


# The last is for sensitivities: solving for an implicit step may mix the rounding errors of large slopes into
# those that are a hundred decades smaller, and an explicit one does not.
QUICK_DEEP_METHODS = (*quick_methods(DEEP), Method(DEEP, stiff=False))
CAREFUL_METHODS = (Method(USUAL),)
ONLY_DEEP_METHODS = (Method(DEEP),)
# The later ones are for a rate whose rounding errors no step can bring below the deep tolerance.
DEEP_METHODS = (*ONLY_DEEP_METHODS, Method(USUAL), Method(SHALLOW))


def smallest_size(initial: Array) -> float:
    """The power of ten at or below the smallest initial value that is not zero."""
    sizes = np.abs(initial[initial != 0])
    return float(10 ** np.floor(np.log10(sizes.min()))) if sizes.size else 1.0
