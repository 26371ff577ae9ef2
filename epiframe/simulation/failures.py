"""Why one of many runs failed. The batch engine only gives NaN, but a single run says."""

from collections.abc import Mapping

import numpy as np

from epiframe.errors import EpiframeError
from epiframe.model import Model
from epiframe.simulation.integrator import Integrator
from epiframe.simulation.system import System


def first_cause(model: Model, inputs: Mapping[str, float], start: float, end: float) -> str:
    """To follow a count of failed runs, the first of which had these `inputs`. Empty if it runs alone."""
    try:
        Integrator(System.of(model, inputs=inputs)).states(start, np.array([end]))
    except EpiframeError as error:
        return f". The first fails with: {error}"
    return ""
