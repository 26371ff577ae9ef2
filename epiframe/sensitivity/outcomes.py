"""From rows of parameter values to outcomes, through the batch engine."""

from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np

from epiframe.analysis.reproduction import Reproduction
from epiframe.arrays import Array
from epiframe.expressions import NUMPY, TIME, evaluate, lower_all
from epiframe.model import Model
from epiframe.parallel import run_all
from epiframe.simulation import System
from epiframe.simulation.over_time import OverTime, series_scope

if TYPE_CHECKING:
    from epiframe.simulation.batch import BatchIntegrator

# Rows for one task: enough to outweigh the cost of compiling where it lands.
PER_TASK = 8192
# Far below the sampling error of any index.
RTOL = 1e-7
PEAK_GRID_POINTS = 257
TIME_POINTS = 50


@dataclass(frozen=True)
class Evaluation:
    """A function of `rows` [sample, input] that travels to other processes, and compiles where it lands."""

    model: Model
    inputs: tuple[str, ...]

    def __call__(self, rows: Array) -> Array:
        """[sample, outcome]"""
        raise NotImplementedError

    def of_all(self, rows: Array) -> Array:
        tasks = np.split(rows, range(PER_TASK, len(rows), PER_TASK))
        return np.vstack(run_all(self, tasks, "batches of samples"))


@dataclass(frozen=True)
class ReproductionNumbers(Evaluation):
    """With the rates of `time`."""

    time: float

    def __call__(self, rows: Array) -> Array:
        return Reproduction(self.model, self.inputs, self.time).many(rows)[:, None]


@dataclass(frozen=True)
class _Simulated(Evaluation):
    start: float
    end: float

    def _batch(self, over_time: OverTime) -> "BatchIntegrator":
        from epiframe.simulation.batch import BatchIntegrator

        present = {name: self.model.values[name] for name in self.inputs}
        system = System.of(
            self.model, inputs=present, integrals=over_time.integrals, outputs=over_time.outputs
        )
        return BatchIntegrator(system, RTOL)

    def _known(self, rows: Array) -> dict[str, Any]:
        return dict(zip(self.inputs, rows.T, strict=True))


@dataclass(frozen=True)
class Measures(_Simulated):
    """Formulas with one value each. Nothing is integrated unless one of them looks over the horizon."""

    formulas: tuple[str, ...]

    def __call__(self, rows: Array) -> Array:
        over_time = OverTime(self.model)
        measures = [over_time.measure(text) for text in self.formulas]
        constants = {name: expr for name, expr in self.model.formulas.items() if name in self.model.values}
        scope = lower_all(constants, NUMPY, self._known(rows))
        if over_time.outputs:
            from epiframe.simulation.batch.peaks import horizon_values

            horizon = (self.start, self.end)
            with np.errstate(all="ignore"):
                scope |= horizon_values(over_time, self._batch(over_time), horizon, rows.T, PEAK_GRID_POINTS)
        return np.column_stack([evaluate(expr, scope) + np.zeros(len(rows)) for expr in measures])


@dataclass(frozen=True)
class Series(_Simulated):
    """One formula at each of `times`. `period` is that of its incidence."""

    formula: str
    period: float

    @property
    def times(self) -> Array:
        return np.linspace(self.start, self.end, TIME_POINTS + 1)[1:]

    def __call__(self, rows: Array) -> Array:
        over_time = OverTime(self.model)
        expr = over_time.series(self.formula)
        solve = partial(self._batch(over_time).values, self.start, inputs=rows.T)
        with np.errstate(all="ignore"):
            known = series_scope(over_time, solve, self.start, self.times, self.period)
        scope = lower_all(self.model.formulas, NUMPY, known | {TIME: self.times[:, None]} | self._known(rows))
        return (evaluate(expr, scope) + np.zeros((TIME_POINTS, len(rows)))).T
