"""The `stochastic` step."""

import math
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from epiframe.arrays import Array
from epiframe.errors import InputError, NoSolutionError
from epiframe.expressions import total
from epiframe.model import Model
from epiframe.parallel import run_all
from epiframe.results.summary import Summary
from epiframe.simulation import Integrator, SimulationPlan, System
from epiframe.simulation.batch.lanes import WIDTH
from epiframe.simulation.outcomes import Outcomes, drawn_count, slices, spreads
from epiframe.simulation.simulate import R0Source
from epiframe.stochastic.ensemble import INFECTED, Batch, Ensemble
from epiframe.stochastic.process import DURATION, INFECTIONS, Process
from epiframe.stochastic.reactions import TRIALS, Reactions, count_warnings
from epiframe.stochastic.result import FinalSize, StochasticResult
from epiframe.stochastic.settings import StochasticSettings

# Over all runs; on one core this many take a quarter of an hour.
MOST_JUMPS = 1e11
# A run is given up after this many times the jumps that the equations lead one to expect, or the least.
PATIENCE = 100
LEAST_STEPS = 2e7
# A batch holds about this many jumps, which take a second, and its results this many numbers.
BATCH_JUMPS = 1e8
BATCH_NUMBERS = 2_000_000
LARGEST_BATCH = 16_384
# Leaps take about as long as this many jumps would.
JUMPS_IN_LEAPS = 1e5
# An outbreak is minor if it has less than this share of the infections that the equations give. The two
# kinds are distinct only if those are this many times the first cases.
MINOR_SHARE = 0.1
DISTINCT = 20
# The reference needs few digits.
REFERENCE_RTOL = 1e-6
SHOWN_RUNS = 8
# Up to this many final sizes each have their own probability; a wider range is cut into classes.
MOST_CLASSES = 500
_REASONS = (
    "a rate became negative or undefined (as I/N does in an empty group; divide by max(N, 1)), an event "
    "could not happen, or the numbers grew without bound"
)


@dataclass(frozen=True)
class _Reference:
    """What the equations give over the horizon; NaN if they cannot be integrated."""

    jumps: float = math.nan
    infections: float = math.nan


class StochasticPlan:
    def __init__(
        self, model: Model, settings: StochasticSettings, folder: Path = Path(), r0: R0Source | None = None
    ) -> None:
        self.settings = settings
        self.simulation = simulation = SimulationPlan(model, settings, folder, r0)
        self.model = simulation.model
        is_computed = self.model.endemic or self.model.is_continued
        self.warnings = [*simulation.warnings, *count_warnings(self.model, self.model.initial, is_computed)]
        self.reactions = Reactions(self.model, np.linspace(simulation.start, simulation.end, TRIALS))
        self.warnings += self.reactions.warnings

    def run(self) -> StochasticResult:
        model = self.model
        simulation = self.simulation
        settings = self.settings
        initial, _ = Integrator(System.of(model)).initial(simulation.start)
        first = dict(zip(model.compartments, initial.tolist(), strict=False))
        warnings = [*self.warnings, *(count_warnings(model, first, True) if model.endemic else ())]
        reference = self._reference()
        outcomes = self.outcomes((), np.zeros((0, settings.runs)), reference)
        outputs = dict(outcomes.outputs)
        infected = outputs.pop(INFECTED)
        names = list(simulation.measures)
        first_cases = round(sum(first[name] for name in self.reactions.infected))
        return StochasticResult(
            method=settings.method,
            runs=settings.runs,
            failed=int(outcomes.failed.sum()),
            seed=settings.seed,
            end=simulation.end,
            measures=outcomes.summaries(names),
            final_size=_final_size(outcomes, reference, first_cases) if model.infected else None,
            time=simulation.times,
            drawn_runs=outcomes.drawn,
            states=spreads(simulation.captions.summed(outcomes.states)),
            outputs=spreads(outputs),
            extinct_by=_share_extinct(infected) if model.infected else None,
            examples=infected[:, :SHOWN_RUNS].T if model.infected else None,
            captions=simulation.captions,
            warnings=(*warnings, *self._failures(outcomes), *outcomes.undefined(names, "runs")),
        )

    def outcomes(
        self, names: tuple[str, ...], inputs: Array, reference: _Reference | None = None
    ) -> Outcomes:
        """One run for each column of `inputs`, which has a row for each of the parameters `names`."""
        simulation = self.simulation
        leaps = self.settings.method == "leap"
        count = inputs.shape[1]
        jumps = float(np.nan_to_num((reference or self._reference()).jumps))
        if not leaps and jumps * count > MOST_JUMPS:
            raise InputError(
                f"{count:,} exact runs would take about {jumps * count:.1e} jumps, beyond the limit of "
                f'{MOST_JUMPS:g}. Set method = "leap", or use fewer runs',
                "runs",
            )
        process = Process.of(
            self.reactions, simulation.over_time, {name: self.model.values[name] for name in names}
        )
        ensemble = Ensemble(
            process=process,
            model=self.model,
            infected=self.reactions.infected,
            over_time=simulation.over_time,
            outputs=simulation.outputs,
            measures=simulation.measures,
            start=simulation.start,
            end=simulation.end,
            times=simulation.times,
            period=simulation.period,
            leaps=leaps,
            seed=self.settings.seed,
            most_steps=LEAST_STEPS if leaps else max(PATIENCE * jumps, LEAST_STEPS),
        )
        rows = len(process.system.states) + len(simulation.outputs)
        stops = 1 + sum(len(series.times) for series in self.model.series.values())
        by_time = BATCH_JUMPS / max(min(jumps, JUMPS_IN_LEAPS) if leaps else jumps, 1)
        size = _batch_size(by_time, rows * stops)
        # A run that is drawn also stops at each of the times, and one period before it.
        drawn_size = _batch_size(by_time, rows * (stops + 2 * len(simulation.times)))
        parts = slices(count, drawn_count(count, rows * len(simulation.times)), size, drawn_size)
        batches = [Batch(number, inputs[:, part], drawn) for number, (part, drawn) in enumerate(parts)]
        outcomes = Outcomes.joined(run_all(ensemble, batches, "batches of runs"))
        if outcomes.failed.all():
            raise NoSolutionError(f"no run reached the end: {_REASONS}")
        return outcomes

    def _reference(self) -> _Reference:
        reactions = self.reactions.all
        integrals = {
            "@jumps": total(own.rate for own in reactions),
            INFECTIONS: total(own.rate for own in reactions if own.is_infection),
        }
        system = System.of(self.model, integrals=integrals)
        integrator = Integrator(system, REFERENCE_RTOL, searching=True)
        # Equations that lose an infection in a deep trough are just where chance is wanted.
        with suppress(NoSolutionError):
            values = integrator.values(self.simulation.start, np.array([self.simulation.end]))
            return _Reference(*(float(values[name][0]) for name in integrals))
        return _Reference()

    def _failures(self, outcomes: Outcomes) -> list[str]:
        failed = int(outcomes.failed.sum())
        text = f"{failed:,} of {len(outcomes.failed):,} runs failed and are left out, which may bias the rest"
        return [f"{text}: {_REASONS}"] if failed else []


def _batch_size(by_time: float, numbers_each: int) -> int:
    size = int(min(by_time, BATCH_NUMBERS / numbers_each, LARGEST_BATCH))
    return max(size // WIDTH, 1) * WIDTH


def _share_extinct(infected: Array) -> Array:
    return np.asarray((infected == 0).sum(axis=1) / np.maximum(np.isfinite(infected).sum(axis=1), 1))


def _final_size(outcomes: Outcomes, reference: _Reference, first_cases: int) -> FinalSize:
    sizes, durations, infected = (
        outcomes.measures[name][~outcomes.failed] for name in (INFECTIONS, DURATION, INFECTED)
    )
    is_over = infected == 0
    is_distinct = reference.infections >= DISTINCT * max(first_cases, 1)
    threshold = MINOR_SHARE * reference.infections if is_distinct else math.nan
    edges, probabilities = _law(sizes)
    return FinalSize(
        infections=Summary.of(sizes),
        extinct=float(is_over.mean()),
        duration=Summary.of(durations[is_over]),
        minor=float((is_over & (sizes < threshold)).mean()) if is_distinct else math.nan,
        minor_below=threshold,
        deterministic=reference.infections,
        sizes=edges,
        probabilities=probabilities,
    )


def _law(sizes: Array) -> tuple[Array, Array]:
    """The edges of classes of equal width, and the share of `sizes` in each."""
    lowest = sizes.min()
    width = math.ceil((sizes.max() - lowest + 1) / MOST_CLASSES)
    counts = np.bincount(((sizes - lowest) // width).astype(int))
    return lowest + width * np.arange(len(counts) + 1), counts / len(sizes)
