"""Runs a jump process in batches, each of which depends on its own number and the seed alone."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, fields
from functools import cached_property, partial
from typing import Any

import numpy as np

from epiframe.arrays import Array
from epiframe.expressions import NUMPY, TIME, Expr, Name, evaluate, lower_all, total
from epiframe.model import Model
from epiframe.simulation import Integrator
from epiframe.simulation.accuracy import LONGEST_STEP
from epiframe.simulation.batch import BatchIntegrator
from epiframe.simulation.batch.lanes import WIDTH
from epiframe.simulation.batch.stops import Stops, in_whole_vectors, just_after, padded
from epiframe.simulation.outcomes import Outcomes
from epiframe.simulation.over_time import OverTime, series_scope
from epiframe.simulation.switches import instant
from epiframe.stochastic.chance import WORDS
from epiframe.stochastic.kernel import SETTINGS, kernel
from epiframe.stochastic.process import DURATION, INFECTIONS, Process

INFECTED = "@infected"
_PEAK_TIME = "@time of "


@dataclass(frozen=True)
class Batch:
    """`inputs` is [input, run]. Only some batches are followed over time, and are `drawn`."""

    number: int
    inputs: Array
    drawn: bool


@dataclass(frozen=True)
class Ensemble:
    process: Process
    model: Model
    infected: tuple[str, ...]
    over_time: OverTime
    outputs: Mapping[str, Expr]
    measures: Mapping[str, Expr]
    start: float
    end: float
    times: Array
    period: float
    leaps: bool
    seed: int
    most_steps: float

    def __reduce__(self) -> tuple[type, tuple[Any, ...]]:
        # Compiled code stays behind; another process makes its own.
        return type(self), tuple(getattr(self, field.name) for field in fields(self))

    @cached_property
    def _kernel(self) -> Callable[..., None]:
        return kernel(self.process, self.leaps)

    @cached_property
    def _general(self) -> Integrator:
        return Integrator(self.process.system)

    @cached_property
    def _batch(self) -> BatchIntegrator:
        return BatchIntegrator(self.process.system)

    def __call__(self, batch: Batch) -> Outcomes:
        model = self.model
        times = np.union1d(self.times, [self.end]) if batch.drawn else np.array([self.end])
        known = series_scope(self.over_time, partial(self._values, batch), self.start, times, self.period)
        given = dict(zip(self.process.system.inputs, batch.inputs, strict=True))
        scope = lower_all(model.formulas, NUMPY, known | {TIME: times[:, None]} | given)
        # Added to a formula that is constant, it gives a value for each time and run.
        spread = np.zeros_like(scope[INFECTIONS])
        scope[INFECTED] = evaluate(total(map(Name, self.infected)), scope) + spread

        last = lower_all(model.constant_formulas, NUMPY, given) | {
            name: scope[name][-1] for name in self.over_time.outputs
        }
        last |= {name: scope[_PEAK_TIME + peak][-1] for name, peak in self.over_time.peak_times.items()}
        failed = np.isnan(scope[INFECTIONS][-1])
        measures = {name: evaluate(expr, last) + spread[-1] for name, expr in self.measures.items()}
        measures |= {name: scope[name][-1] for name in (INFECTIONS, DURATION, INFECTED)}
        if not batch.drawn:
            return Outcomes(measures, failed)
        wanted = np.searchsorted(times, self.times)
        states = model.summed_stages({name: scope[name][wanted] for name in model.compartments})
        outputs = {name: (evaluate(expr, scope) + spread)[wanted] for name, expr in self.outputs.items()}
        return Outcomes(measures, failed, states, outputs | {INFECTED: scope[INFECTED][wanted]})

    def _values(self, batch: Batch, times: Array) -> dict[str, Array]:
        """The states, the outputs, and the peaks so far with their times: each [time, run]."""
        system = self.process.system
        rows = self._run(batch, just_after(system, self.start, times[:, None])).transpose(1, 0, 2)
        peaks = self.process.peaks
        named = (*system.states, *peaks, *(_PEAK_TIME + name for name in peaks))
        found = dict(zip(named, rows, strict=True))
        given = {TIME: times[:, None], **dict(zip(system.inputs, batch.inputs, strict=True))}
        values = system.evaluated(self.over_time.finals, found | given)
        return found | {name: values[name] + 0 * rows[0] for name in self.over_time.finals}

    def _run(self, batch: Batch, times: Array) -> Array:
        """The kernel's results [time, row, run]. A run that has failed is NaN throughout."""
        system = self.process.system
        count = batch.inputs.shape[1]
        width = in_whole_vectors(count)
        switches = np.zeros((0, 1))
        if system.crossings:
            switches, _ = self._general.switches.located(self.start, float(times.max()), batch.inputs)
        stops = Stops(self.start, times, switches, np.zeros((len(switches), 1)))
        stretches = len(stops.times) - 1
        results = np.empty((stretches, len(system.states) + 2 * len(self.process.peaks), width))
        given = [padded(rows, count, width) for rows in (stops.times, batch.inputs, self._initial(batch))]
        arrays = (*given, self._settings(batch.number, stretches, width), results)
        self._kernel(width // WIDTH, width, stretches, *(array.ctypes.data for array in arrays))
        found = stops.at_times(results[..., :count])
        # A leap or an event may have taken someone who was not there.
        is_sound = (found[:, : self.process.size] >= 0).all(axis=(0, 1))
        return np.where(is_sound, found, np.nan)

    def _initial(self, batch: Batch) -> Array:
        if self.model.endemic:
            initial = self._batch.endemic_states(self.start, batch.inputs)
        else:
            initial = self._batch.declared_initial(batch.inputs)
        people = initial[: self.process.size]
        if self.model.endemic or self.model.is_continued:
            # A computed state spreads a few cases over many stages and groups, each of which is nearest to 0.
            random = np.random.default_rng([self.seed, batch.number, 1])
            people[:] = _rounded_at_random(people, random)
        else:
            people[:] = np.round(people)
        return initial

    def _settings(self, number: int, stretches: int, width: int) -> Array:
        horizon = self.end - self.start
        by_name = {
            "instant": instant(self.start, self.end),
            "window": horizon * LONGEST_STEP if self.process.varies else math.inf,
            "most_steps": self.most_steps + stretches,
        }
        words = np.random.default_rng([self.seed, number]).integers(
            2**64, size=(WORDS, width), dtype=np.uint64
        )
        return np.vstack([[np.full(width, by_name[name]) for name in SETTINGS], words.view(np.float64)])


def _rounded_at_random(people: Array, random: np.random.Generator) -> Array:
    """Each of [compartment, run] is right on average, and any neighbours keep their total within one."""
    people = np.maximum(people, 0)
    whole = np.floor(people)
    running = np.cumsum(people - whole, axis=0) + random.uniform(size=people.shape[1])
    return whole + np.diff(np.floor(running), axis=0, prepend=0)
