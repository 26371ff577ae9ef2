"""The IPOPT that ships inside the CasADi wheel."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import casadi
import numpy as np

from epiframe.errors import InputError
from epiframe.results import Array
from epiframe.simulation.symbolic import quietly

NAME = f"IPOPT in CasADi {casadi.__version__}"
_SILENT = {"print_time": False, "show_eval_warnings": False, "no_nlp_grad": True, "calc_lam_p": False}


@dataclass(frozen=True)
class Answer:
    converged: bool
    message: str
    iterations: int
    objective: float
    variables: Array
    multipliers: Array


def solve(problem: Mapping[str, Any], options: Mapping[str, Any], values: Mapping[str, Any], extra: Mapping[str, Any]) -> Answer:
    """`problem`, `values` and `extra` are as CasADi's `nlpsol` takes them; `options` are IPOPT's."""
    with quietly():
        try:
            ipopt = {"print_level": 0, "sb": "yes", **options}
            solver = casadi.nlpsol("nlp", "ipopt", problem, {**_SILENT, **extra, "ipopt": ipopt})
            found = solver(**{key: np.asarray(value, float).tolist() for key, value in values.items()})
        except RuntimeError as error:
            if "option" not in str(error).lower():
                raise
            reason = str(error).strip().splitlines()[-1].rpartition(": ")[2]
            raise InputError(f"IPOPT refuses these options ({reason}); see its list of options", "options.ipopt") from None
    stats = solver.stats()
    variables, multipliers = (np.array(found[key].nonzeros()) for key in ("x", "lam_g"))
    message = stats["return_status"].replace("_", " ").lower()
    return Answer(stats["success"], message, stats.get("iter_count", 0), float(found["f"]), variables, multipliers)
