"""What a sensitivity analysis varies: parameters and initial values, each with its distribution."""

from collections.abc import Iterator

import numpy as np

from epiframe.arrays import Array
from epiframe.distributions import Distribution
from epiframe.errors import Faults, InputError, unknown
from epiframe.model import Model
from epiframe.model.changing import cut_loose
from epiframe.sensitivity.settings import SensitivitySettings


class Inputs:
    """`names` are the user's. In `model` they are the `parameters`, the initial values too."""

    def __init__(self, model: Model, settings: SensitivitySettings, faults: Faults) -> None:
        self.distributions: dict[str, Distribution] = {}
        if settings.lacks("ranges") and settings.lacks("distributions"):
            faults.add("is required, or else `distributions`; add it", "ranges")
        for name in settings.log:
            if name in settings.distributions:
                faults.add(f"'{name}' has a distribution, so take it off this list", "log")
            elif settings.ranges.get(name, (0,))[0] <= 0:
                faults.add(f"'{name}' needs a range of positive numbers under `ranges`", "log")
        for name in {**settings.ranges, **settings.distributions}:
            with faults.at(f"distributions.{name}" if name in settings.distributions else "ranges"):
                self.distributions[name] = _distribution(name, model, settings)
        self.names = tuple(self.distributions)
        stocks = [name for name in self.names if name in model.as_written.compartments]
        self.model, stand_ins = cut_loose(model, self.names).with_initial_as_parameters(stocks)
        self.parameters = tuple(stand_ins.get(name, name) for name in self.names)
        for stock, parameter in stand_ins.items():
            if self.parameters.count(parameter) > 1:
                faults.add(f"{stock} begins at {parameter}, which is varied already; keep one", "ranges")

    def drawn(self, shares: Array) -> Array:
        """The values [sample, input], from uniform `shares` of the same shape."""
        columns = zip(self.distributions.values(), shares.T, strict=True)
        return np.column_stack([distribution.quantile(column) for distribution, column in columns])

    def warnings(self, rows: Array) -> Iterator[str]:
        for name, parameter, column in zip(self.names, self.parameters, rows.T, strict=True):
            unbounded = self.distributions[name].support[0] == -np.inf
            if unbounded and self.model.values[parameter] >= 0 and (column < 0).any():
                yield (
                    f"{int((column < 0).sum())} of the {len(column)} values of {name} are negative. "
                    "To cut its distribution off at 0, give it a range too"
                )


def _distribution(name: str, model: Model, settings: SensitivitySettings) -> Distribution:
    compartments = model.as_written.compartments
    if name not in compartments and name not in model.adjustable:
        raise InputError(unknown("parameter", name, [*model.adjustable, *compartments]))
    limits = settings.ranges.get(name)
    if name in settings.distributions:
        distribution = Distribution.read(settings.distributions[name], model.value)
        return distribution.within(*limits) if limits else distribution
    assert limits is not None
    if name in compartments and limits[0] < 0 and not compartments[name].signed:
        raise InputError(f"the initial value of {name} cannot be negative; begin its range at 0 or above")
    return Distribution("loguniform" if name in settings.log and limits[0] > 0 else "uniform", limits)
