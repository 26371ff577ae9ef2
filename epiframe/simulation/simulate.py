"""The `simulate` step."""

import math
from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from pydantic import Field

from epiframe.arrays import Array
from epiframe.data import commonest_step
from epiframe.errors import Faults, InputError, located
from epiframe.expressions import NUMPY, Expr, Name, evaluate, lower_all
from epiframe.expressions.tokens import tokenize
from epiframe.model import Model
from epiframe.model.forcing import now
from epiframe.results import Captions
from epiframe.schema import Formula, Real
from epiframe.simulation.beginning import Timed, beginning
from epiframe.simulation.cautions import forcing_warnings
from epiframe.simulation.integrator import Integrator
from epiframe.simulation.over_time import (
    PEAK_CANDIDATES,
    PEAK_GRID_POINTS,
    OverTime,
    Solver,
    peak_grid,
    series_scope,
)
from epiframe.simulation.result import Curves, SimulationResult, negative_compartments
from epiframe.simulation.schedules import Schedule, scheduled_model
from epiframe.simulation.switches import BESIDE, instant
from epiframe.simulation.system import System

MOST_TIMES = 1_000_000
PLOT_POINTS = 400
# A horizon shorter than this share of its start is lost in the rounding of the times.
SHORTEST_HORIZON = 1e-9
# Enough for the order of magnitude of a measure.
ROUGH_GRID_POINTS = 101
R0 = "r0"

R0Source = Callable[[Model], tuple[float, Iterable[str]]]
"""Gives a model's R0 and the warnings about it. It comes from a layer above, and so is handed in."""


class SimulateSettings(Timed):
    end: Formula | None = Field(None, description="When to stop; by default the last of `times`.")
    times: tuple[Real, ...] | None = Field(
        None,
        min_length=1,
        max_length=MOST_TIMES,
        description="Where to report the states; by default some 500 round times.",
    )
    period: Real | None = Field(
        None,
        gt=0,
        description="The period of `incidence()`; by default the commonest step in `times`, or else 1. "
        "It is cut short at the start.",
    )
    outputs: dict[str, Formula] = Field(
        default_factory=dict, description='Series to report, as in `{ cases = "incidence(infection)" }`.'
    )
    measures: dict[str, Formula] = Field(
        default_factory=dict,
        description='Single numbers to report, as in `{ most = "peak(I)", when = "peak_time(I)" }`. Here and '
        "in `outputs`, `r0` stands for R0.",
    )
    schedule: Schedule = Field(
        default_factory=dict,
        description="What the controls do, in place of their defaults: for each a number, a formula, or a "
        "table of `times` and `values`. They are reported among the outputs.",
    )


def plot_times(start: float, end: float) -> Array:
    """Round times, close enough to be joined by straight lines."""
    longest = (end - start) / PLOT_POINTS
    exponent = math.floor(math.log10(longest))
    steps = [factor * 10.0**exponent for factor in (1, 2, 5)]
    step = max(step for step in steps if step <= longest or math.isclose(step, longest))
    multiples = np.arange(math.floor(start / step) + 1, math.ceil(end / step))
    # Rounded, so that the third step of 0.1 is 0.3.
    inner = np.round(multiples * step, 2 - exponent)
    # One that all but coincides with an end would repeat it.
    margin = step / 1000
    inner = inner[(inner > start + margin) & (inner < end - margin)]
    return np.concatenate([[start], inner, [end]])


def uses_r0(model: Model, formulas: Iterable[str]) -> bool:
    """Whether one of `formulas` uses `r0`, and the model has no such name of its own."""
    if R0 in model.symbols:
        return False
    for text in formulas:
        # A formula that cannot be read is reported when it is parsed, under its own key.
        with suppress(InputError):
            if any(token.kind == "name" and token.text == R0 for token in tokenize(text)):
                return True
    return False


class SimulationPlan:
    """A simulation whose settings have been checked against the model.

    Its `model` has the state from which it begins, the scheduled controls as definitions, and `r0` as a
    parameter if a formula asks for it.
    """

    def __init__(
        self, model: Model, settings: SimulateSettings, folder: Path = Path(), r0: R0Source | None = None
    ) -> None:
        begun = beginning(model, settings)
        self.start = begun.start
        self.warnings = begun.warnings
        self.captions = Captions.of(begun.model)
        self.model = begun.model
        if settings.schedule:
            with located("schedule"):
                self.model = scheduled_model(self.model, settings.schedule, self.start, folder)
        if r0 and uses_r0(model, [*settings.outputs.values(), *settings.measures.values()]):
            value, warnings = r0(model)
            self.model = self.model.with_values({R0: value}, allow_new=True)
            self.warnings = (*self.warnings, *warnings)
        self.over_time = OverTime(self.model)
        scheduled = [name for name in model.controls if name not in self.model.controls]
        self.outputs: dict[str, Expr] = {name: Name(name) for name in scheduled}
        self.measures: dict[str, Expr] = {}
        with Faults() as faults:
            for name, text in settings.outputs.items():
                with faults.at(f"outputs.{name}"):
                    self.outputs[name] = self.over_time.series(text)
            for name, text in settings.measures.items():
                with faults.at(f"measures.{name}"):
                    self.measures[name] = self.over_time.measure(text)
            with faults.at("end"):
                self.end = self._checked_end(settings)
        self.times = self._checked_times(settings)
        self.warnings = (*self.warnings, *forcing_warnings(self.model, self.start, self.end))
        self.period = settings.period or commonest_step(settings.times or ()) or 1.0

    def _checked_end(self, settings: SimulateSettings) -> float:
        if settings.end is not None:
            end = self.model.value(settings.end)
        elif settings.times is not None:
            end = max(settings.times)
        else:
            raise InputError("is required; say when the simulation stops, as in end = 100")
        if not end - self.start > SHORTEST_HORIZON * abs(self.start):
            raise InputError(f"must be after the start, {self.start:g}, but is {end:g}")
        return end

    def _checked_times(self, settings: SimulateSettings) -> Array:
        if settings.times is None:
            return plot_times(self.start, self.end)
        times = np.array(settings.times)
        if (np.diff(times) <= 0).any():
            raise InputError("must be in ascending order, each time once", "times")
        if times[0] < self.start or times[-1] > self.end:
            raise InputError(f"must lie between start and end, {self.start:g} and {self.end:g}", "times")
        return times

    @cached_property
    def _integrator(self) -> Integrator:
        return Integrator(
            System.of(self.model, integrals=self.over_time.integrals, outputs=self.over_time.outputs)
        )

    @cached_property
    def _solve(self) -> Solver:
        return partial(self._integrator.values, self.start)

    @cached_property
    def _events(self) -> dict[str, Array]:
        """The times at which each event happens."""
        return self._integrator.event_times(self.model.events, self.start, self.end)

    def _around_events(self, times: Array) -> Array:
        """With both sides of each event, so that a jump is drawn upright and a peak before it is found."""
        moments = np.concatenate([[], *self._events.values()])
        before = np.maximum(moments - BESIDE * instant(self.start, self.end), self.start)
        return np.union1d(times, [*before, *moments])

    def measured(self, rough: bool = False) -> dict[str, float]:
        """The measures alone. A `rough` peak is only the highest point of a coarse grid."""
        if not self.measures:
            return {}
        grid = peak_grid(self.start, self.end, ROUGH_GRID_POINTS if rough else PEAK_GRID_POINTS)
        grid = grid if rough else self._around_events(grid)
        horizon = self.over_time.horizon_values(self._solve, grid, 0 if rough else PEAK_CANDIDATES)
        known = {**self.model.values, **horizon}
        return {name: float(evaluate(expr, known)) for name, expr in self.measures.items()}

    def run(self) -> SimulationResult:
        dense = self._around_events(plot_times(self.start, self.end))
        whole = self._curves(np.union1d(self.times, dense))
        reported = whole.at(self.times)
        measures = self.measured()
        undefined = [
            f"'{name}' is not a finite number everywhere; look for a division by zero in its formula"
            for name, values in (*whole.outputs.items(), *measures.items())
            if not np.isfinite(np.asarray(values)).all()
        ]
        negative = negative_compartments(self.model, whole.time, whole.states)
        return SimulationResult(
            time=self.times,
            states=reported.states,
            outputs=reported.outputs,
            measures=measures,
            period=self.period if self.over_time.earlier else None,
            curves=None if np.array_equal(self.times, dense) else whole.at(dense),
            captions=self.captions,
            series=reported.series,
            events=self._events,
            warnings=(*self.warnings, *negative, *undefined),
        )

    def _curves(self, times: Array) -> Curves:
        known = series_scope(self.over_time, self._solve, self.start, times, self.period)
        scope = lower_all(self.model.formulas, NUMPY, known)
        model = self.model
        states = model.summed_stages({name: scope[name] for name in model.compartments})
        series = {name: scope[name] for name in model.series}
        series |= {name: scope[now(name)] for name in model.forcing.switched}
        outputs = {name: evaluate(expr, scope) + np.zeros(len(times)) for name, expr in self.outputs.items()}
        return Curves(times, states, outputs, series)
