"""The result of a `fit` step."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime

from epiframe.arrays import Array
from epiframe.data import Reading, Ruler
from epiframe.errors import InputError, NoSolutionError
from epiframe.estimation import figures, tables
from epiframe.estimation.bands import FittedCurve
from epiframe.estimation.courses import Course
from epiframe.estimation.draws import Sampler
from epiframe.estimation.forecasts import Forecast
from epiframe.estimation.profiles import Profile
from epiframe.estimation.uncertainty import Derived
from epiframe.estimation.verdicts import AT_A_BOUND, IDENTIFIABLE
from epiframe.model import Model
from epiframe.model.dating import on_ruler
from epiframe.results import Block, Captions, Result
from epiframe.results.blocks import listing


@dataclass(frozen=True)
class LocalOptimum:
    """`drop` is how much lower its log-likelihood is than the estimate's."""

    objective: float
    drop: float
    estimates: Mapping[str, float]


@dataclass(frozen=True)
class Ranked:
    """One of the models fitted to the same data. `weight` is Akaike's."""

    objective: float
    aic: float
    bic: float
    delta_aic: float
    weight: float
    estimates: Mapping[str, float]


@dataclass(frozen=True, kw_only=True, repr=False, eq=False)
class FitResult(Result):
    """`objective` and `fitted` come from re-simulating the estimates.

    `residuals` are in standard deviations. `optima` begin with the estimate. Where `start` is estimated and
    the data have dates, `start_dates` are its date and those of its interval. `profiled` have a profile
    interval in place of the kind that was chosen, because the optimum lies at a bound.
    """

    backend: str
    solver: str
    method: str
    status: str
    loss: str
    objective: float
    objective_at_values: float
    estimates: Mapping[str, float]
    noise: Mapping[str, float]
    noise_intervals: Mapping[str, tuple[float, ...]]
    interval_method: str
    intervals: Mapping[str, tuple[float, ...]]
    standard_errors: Mapping[str, float]
    identifiable: Mapping[str, bool]
    verdicts: Mapping[str, str]
    profiles: Mapping[str, Profile]
    r0: Derived | None
    mmre: float
    aic: float
    bic: float
    ranking: Mapping[str, Ranked] = field(default_factory=dict)
    time: Array
    origin: str
    observed: Mapping[str, Array]
    fitted: Mapping[str, Array]
    residuals: Mapping[str, Array]
    curves: Mapping[str, FittedCurve]
    evaluations: int
    history: Array
    seed: int
    reading: Reading | None
    captions: Captions
    start: float | None = None
    start_dates: tuple[str, ...] = ()
    first_months: tuple[str, ...] = ()
    derived: Mapping[str, Derived] = field(default_factory=dict)
    derived_profiles: Mapping[str, Profile] = field(default_factory=dict)
    profiled: tuple[str, ...] = ()
    optima: tuple[LocalOptimum, ...] = ()
    trials: Mapping[str, Array] = field(default_factory=dict)
    forecasts: Mapping[str, Forecast] = field(default_factory=dict)
    series: Mapping[str, Course] = field(default_factory=dict)
    r_effective: Course | None = None
    events: Mapping[str, Array] = field(default_factory=dict)
    _model: Model | None = None
    _onset: str = ""
    _sampler: Sampler | None = None

    @property
    def model(self) -> Model:
        """The model with the estimates. Other steps keep its clock, and can go on `from_fit`."""
        if self._model is None:
            raise InputError("this fit was read without its model; use `epiframe.load_result`")
        return self._model

    @property
    def _dated_captions(self) -> Captions:
        """The dates are those of the data, which the model need not know."""
        return replace(self.captions, origin=self.origin or self.captions.origin)

    def of_model(self, model: Model) -> "FitResult":
        """The same result, knowing the model that was fitted."""
        origin = datetime.fromisoformat(self.origin) if self.origin else None
        first_months = tuple(map(datetime.fromisoformat, self.first_months))
        model = on_ruler(model, Ruler(model.time_unit, origin, first_months) if origin else None)
        # An estimated start, or a shared noise parameter, need not be one of the model's.
        estimates = {name: value for name, value in self.estimates.items() if name in model.adjustable}
        if self.start is None:
            # Results of the first release do not record their start.
            return replace(self, _model=model.with_values(estimates))
        return replace(self, _model=model.as_fitted(estimates, self.start, origin))

    def _draws(self, count: int, seed: int) -> tuple[dict[str, Array], list[str]]:
        """Values of the estimated parameters that agree with their intervals, and warnings."""
        if self._sampler is None:
            raise NoSolutionError(
                "this fit was only evaluated, or was read from a file, so it cannot be drawn from"
            )
        rows, warnings = self._sampler(count, seed)
        columns = dict(zip(self._sampler.optimum.problem.names, rows.T, strict=True))
        if len(self.optima) > 1:
            warnings.append(
                f"the draws lie about the best of {len(self.optima)} optima only; draw from the posterior"
            )
        if weak := [
            name for name, verdict in self.verdicts.items() if verdict not in (IDENTIFIABLE, AT_A_BOUND)
        ]:
            warnings.append(
                f"the data hardly fix {listing(weak)}, so the draws may be too narrow; draw from the "
                "posterior"
            )
        return {name: columns[name] for name in self.estimates}, warnings

    def _headline(self) -> dict[str, float]:
        derived = {name: item.value for name, item in self.derived.items()}
        return {"fit objective": self.objective, **derived, **self.estimates}

    def _checks(self) -> list[str]:
        if self.status == "evaluated":
            return []
        checks = [
            "The fit's objective comes from an accurate re-simulation of its estimates, which confirms the "
            "estimator's own value."
        ]
        # Results of the first release list no optima, and had no such check.
        return checks + ["A descent from the estimates looked for a better fit nearby."] * bool(self.optima)

    def _blocks(self) -> list[Block]:
        return [*tables.blocks(self), *figures.charts(self)]
