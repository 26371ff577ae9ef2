"""`simulate_many`: one model under many parameter sets."""

import warnings
from collections.abc import Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike
from pydantic import Field

from epiframe.arrays import Array
from epiframe.errors import Faults, InputError, located, warn
from epiframe.model.changing import cut_loose
from epiframe.registry import ModelLike, find_model
from epiframe.schema import Real, Settings, as_table
from epiframe.simulation.batch.integrator import BatchIntegrator
from epiframe.simulation.beginning import clock_warnings
from epiframe.simulation.cautions import forcing_warnings
from epiframe.simulation.system import System


class _Numbers(Settings):
    # Below this, the rounding errors of a step exceed the tolerance.
    rtol: Real = Field(ge=1e-13, lt=1)
    start: Real


def simulate_many(
    model: ModelLike,
    parameters: Mapping[str, ArrayLike],
    times: ArrayLike,
    rtol: float = 1e-6,
    *,
    start: float = 0.0,
) -> Array:
    """Simulate under many sets of parameters at once. Returns the states [sample, time, compartment].

    A sample that cannot be integrated is NaN, and a warning counts those.

    Args:
        model: A `Model`, a registered name, a model file, or a fit.
        parameters: For each name an array over the samples, or one number; or a DataFrame of such columns.
        times: Where to report the states, in ascending order.
        rtol: The relative accuracy.
        start: When the initial state holds.
    """
    with located("model"):
        model = find_model(model, Path())
    with Faults() as faults:
        given = _Numbers.read({"rtol": rtol, "start": start})
        columns = as_table(parameters, "parameters")
        for name in columns:
            with faults.at("parameters"):
                model.check_adjustable(name)
        with faults.at("parameters"):
            inputs = _as_rows(columns)
        with faults.at("times"):
            moments = _as_times(times, given.start)
    warn(clock_warnings(model, given.start), stacklevel=2)
    warn(forcing_warnings(model, given.start, moments[-1]), stacklevel=2)

    model = cut_loose(model, columns)
    system = System.of(model, inputs={name: model.values[name] for name in columns})
    result = np.empty((inputs.shape[1], len(moments), len(system.states)))
    BatchIntegrator(system, given.rtol).states(given.start, moments, inputs, out=result.transpose(1, 2, 0))
    if failed := int(np.isnan(result[:, -1, 0]).sum()):
        message = f"{failed} of {len(result)} samples could not be integrated, and are NaN"
        warnings.warn(message, RuntimeWarning, stacklevel=2)
    if not model.stages:
        return result[..., : len(model.compartments)]
    states = {name: result[..., k] for k, name in enumerate(model.compartments)}
    return np.stack(list(model.summed_stages(states).values()), axis=-1)


def _as_rows(parameters: Mapping[str, ArrayLike]) -> Array:
    """The values [parameter, sample]. With no array among them, there is one sample."""
    try:
        arrays = [np.asarray(values, float) for values in parameters.values()]
        template, *rows = np.broadcast_arrays(np.zeros(1), *arrays)
    except (ValueError, TypeError):
        raise InputError("must be numbers, and all their arrays of one length") from None
    if template.ndim != 1:
        raise InputError("each must be one number or a flat array; use ravel() on a grid")
    return np.array(rows).reshape(len(rows), len(template))


def _as_times(times: ArrayLike, start: float) -> Array:
    try:
        moments = np.asarray(times, float)
    except (ValueError, TypeError):
        raise InputError("must be numbers") from None
    is_flat = moments.ndim == 1 and moments.size > 0
    if not (is_flat and (np.diff(moments, prepend=start) >= 0).all() and np.isfinite(moments[-1])):
        raise InputError(f"must be a flat, ascending array that begins at or after the start, {start:g}")
    return moments
