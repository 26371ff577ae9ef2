"""The keys of the `fit` table."""

from typing import Any, Literal

from pydantic import Field, StrictBool

from epiframe.data import DataSettings
from epiframe.schema import Count, Formula, Range, Real, Seed, Settings


class Rival(Settings):
    """Another model for the same data. What it leaves out is as in the fit itself."""

    model: Any = None
    parameters: dict[str, Any] = Field(default_factory=dict)
    initial: dict[str, Any] = Field(default_factory=dict)
    observe: dict[str, Formula] | None = None
    estimate: dict[str, Range] | None = None
    loss: str | None = None


class FitSettings(DataSettings):
    data: Any = None
    period: Real | None = Field(None, gt=0)
    observe: dict[str, Formula] = Field(default_factory=dict)
    estimate: dict[str, Range] = Field(default_factory=dict)
    loss: str = "least-squares"
    petab: Any = None
    backend: str | None = None
    options: dict[str, Any] = Field(default_factory=dict)
    starts: Count | None = None
    seed: Seed = 0
    from_values: StrictBool = True
    intervals: Literal["wald", "profile", "bootstrap"] = "wald"
    resamples: Count = Field(200, ge=40)
    forecast: Real = Field(0.0, ge=0)
    rivals: dict[str, Rival] = Field(default_factory=dict)

    @property
    def estimator(self) -> str:
        """PEtab problems have many parameters over many decades, where shooting converges far more often."""
        return self.backend or ("shooting" if self.petab else "casadi")
