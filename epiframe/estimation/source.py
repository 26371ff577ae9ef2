"""What is known of a problem besides its mathematics."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from epiframe.data import Clock, Reading, Ruler
from epiframe.data.cells import shown
from epiframe.estimation.problem import Series


@dataclass(frozen=True)
class Source:
    """Where a problem came from. A PEtab problem has none of this.

    Attributes:
        reading: How the table was read.
        clock: Its times and dates.
        added: The noise parameter that was added to the model for a column.
        given: The formula that the user gave for a column's noise.
        ahead: Each series on the reporting dates of the forecast, with NaN where no row was held out.
        dates: Those dates.
    """

    reading: Reading | None = None
    clock: Clock | None = None
    added: Mapping[str, str] = field(default_factory=dict)
    given: Mapping[str, str] = field(default_factory=dict)
    ahead: Sequence[Series] = ()
    dates: tuple[str, ...] = ()

    @property
    def ruler(self) -> Ruler | None:
        return self.clock.ruler if self.clock else None

    @property
    def first_months(self) -> tuple[str, ...]:
        return tuple(map(shown, self.ruler.first_months)) if self.ruler else ()

    @property
    def origin(self) -> str:
        """The date of t = 0."""
        return shown(self.clock.origin) if self.clock and self.clock.origin else ""
