"""What many runs of a simulation give, gathered batch by batch in bounded memory."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

import numpy as np

from epiframe.arrays import Array, Mask
from epiframe.results.summary import Spread, Summary

# Bands come from the first runs alone: at most this many, and fewer if they would hold more numbers than
# this. With all of them, 2.5% is known to within a quarter of a percentage point.
MOST_DRAWN = 4000
MOST_DRAWN_NUMBERS = 20_000_000
FEWEST_DRAWN = 40


def drawn_count(runs: int, numbers_each: int) -> int:
    """How many of the `runs` to follow over time."""
    return min(runs, MOST_DRAWN, max(MOST_DRAWN_NUMBERS // numbers_each, FEWEST_DRAWN))


def slices(count: int, drawn: int, size: int, drawn_size: int) -> list[tuple[slice, bool]]:
    """Batches of runs, and whether each is followed over time."""
    first = [(slice(k, min(k + drawn_size, drawn)), True) for k in range(0, drawn, drawn_size)]
    return first + [(slice(k, min(k + size, count)), False) for k in range(drawn, count, size)]


@dataclass(frozen=True)
class Outcomes:
    """`measures` and `failed` are [run]. `states` and `outputs` are [time, run], for the first runs.

    `cause` follows a count of the failed ones, where it is known.
    """

    measures: Mapping[str, Array]
    failed: Mask
    states: Mapping[str, Array] = field(default_factory=dict)
    outputs: Mapping[str, Array] = field(default_factory=dict)
    cause: str = ""

    @classmethod
    def joined(cls, batches: Sequence["Outcomes"]) -> "Outcomes":
        def join(parts: list[Mapping[str, Array]]) -> dict[str, Array]:
            return {
                name: np.concatenate([part[name] for part in parts if part], axis=-1) for name in parts[0]
            }

        failed = np.concatenate([batch.failed for batch in batches])
        measures = join([batch.measures for batch in batches])
        return cls(
            {name: np.where(failed, np.nan, values) for name, values in measures.items()},
            failed,
            join([batch.states for batch in batches]),
            join([batch.outputs for batch in batches]),
        )

    @property
    def drawn(self) -> int:
        return next(iter(self.states.values())).shape[1] if self.states else 0

    def summaries(self, names: Sequence[str]) -> dict[str, Summary]:
        return {name: Summary.of(self.measures[name]) for name in names}

    def undefined(self, names: Sequence[str], noun: str) -> list[str]:
        """A warning for each measure that is not a number where the run itself is sound."""
        counts = {name: int((~np.isfinite(self.measures[name]) & ~self.failed).sum()) for name in names}
        return [
            f"'{name}' is not a finite number in {count:,} of the {noun}, which its summary leaves out"
            for name, count in counts.items()
            if count
        ]


def spreads(series: Mapping[str, Array]) -> dict[str, Spread]:
    return {name: Spread.of(values) for name, values in series.items()}
