"""The types of arrays, and what many layers do with them."""

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]


def subdivided(edges: Array, parts: Indices) -> Array:
    """The `edges`, with the span after edge k cut into `parts[k]` equal ones."""
    places = np.concatenate([[0], np.cumsum(parts)])
    return np.interp(np.arange(places[-1] + 1), places, edges)
