"""The `posterior` step: sample, check, and summarise."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import Field

from epiframe.arrays import Array
from epiframe.errors import Faults, InputError, blaming
from epiframe.estimation import FitPlan, FitResult
from epiframe.estimation.quantities import Function, formula, reproduction_number
from epiframe.estimation.tables import noise_of
from epiframe.posterior.cliffs import across_cliffs
from epiframe.posterior.density import Posterior, priors_of
from epiframe.posterior.modes import Mode, missed_optima, modes
from epiframe.posterior.predictive import PREDICTIVE_DRAWS, checks
from epiframe.posterior.result import PosteriorResult, Prior
from epiframe.posterior.sampler import Sampler
from epiframe.posterior.sampling import LARGEST_RHAT, Sample, evenly, sampled
from epiframe.registry import registry
from epiframe.results import number
from epiframe.results.blocks import listing
from epiframe.results.summary import Summary
from epiframe.schema import Seed, Settings

DENSITY_POINTS = 40
# Finding a peak takes about this many times the memory of a loss, so draws go in smaller slices.
PEAK_ROOM = 16
# The figure of a posterior spans all but these tails, and a little more on each side.
SHOWN = (0.001, 0.999)
MARGIN = 0.25
# A posterior is cut off at a bound if more than the second share of it lies within the first share of its
# interval's width from there.
NEAR_BOUND = 0.05
CUT_OFF = 0.01
# Where the data remove less than this share of a prior's variance, the posterior is mostly that prior.
UNINFORMED = 0.25


class PosteriorSettings(Settings):
    draws: int = Field(
        default=4000,
        strict=True,
        ge=100,
        le=200_000,
        description="How many to keep, rounded up to the same number from each chain. Summaries use at "
        "least 4,000.",
    )
    seed: Seed = Field(default=0, description="The same seed gives the same draws.")
    backend: str = Field(default="mixture", description="The sampler; `epiframe list` shows them.")
    options: dict[str, Any] = Field(default_factory=dict, description="The sampler's own settings.")
    evaluations: int = Field(
        default=3_000_000,
        strict=True,
        ge=1,
        description="Once the model has been run this often, no further round of sampling begins, and a "
        "warning says what has not converged.",
    )


class PosteriorPlan:
    """A posterior whose settings have been checked against the study's fit."""

    def __init__(self, fit: FitPlan, settings: PosteriorSettings) -> None:
        self.fit = fit
        self.settings = settings
        self.problem = replace(fit.problem, priors={})
        with Faults() as faults:
            with faults.at("backend"):
                self.sampler: Sampler = registry().get("sampler", settings.backend)
            if not faults:
                with faults.at(), blaming(self.sampler.name):
                    self.sampler.check_options(settings.options)
            self._check_fit()
        # The noise that a loss added has a range of many decades, most of which a flat prior would ignore.
        self.added = {name: noise_of(column) for column, name in fit.source.added.items()}
        scales = list(self.added)
        if fit.settings.petab:
            # PEtab takes a parameter without a prior as flat on the scale on which it is estimated.
            scales = [item.name for item in self.problem.unknowns if item.log]
        self.priors = priors_of(self.problem, fit.problem.priors, scales)
        self.names = [self.added.get(name, name) for name in self.problem.names]

    def _check_fit(self) -> None:
        if self.fit.only_evaluates:
            raise InputError(
                "needs a fit that estimates something; give `estimate`, and leave out `evaluate`"
            )
        law = self.problem.series[0].law
        if law.penalised or law.averaged:
            raise InputError(
                f"the {law.name} is no likelihood, so it gives no posterior; choose another loss"
            )
        if self.problem.smooth and not law.likelihood:
            raise InputError(f"`smooth` has no scale beside the {law.name}; choose a loss such as normal")

    def run(self, fit: FitResult) -> PosteriorResult:
        settings = self.settings
        posterior = Posterior(self.problem, self.priors, self._optima(fit))
        posterior = across_cliffs(posterior, self.fit.problem)
        sample = sampled(
            posterior, self.sampler, settings.options, settings.draws, settings.seed, settings.evaluations
        )
        columns = dict(zip(self.names, sample.flat.T, strict=True))
        summaries = {name: Summary.of(values) for name, values in columns.items()}
        r0, derived, warnings = self._quantities(sample)
        priors = {name: self._prior(k, columns[name]) for k, name in enumerate(self.names)}
        separate = modes(sample.flat, self.names)
        random = np.random.default_rng([settings.seed, 2])
        predictive = checks(self.problem, sample.flat[evenly(len(sample.flat), PREDICTIVE_DRAWS)], random)

        chains, length, _ = sample.values.shape
        kept = evenly(length, math.ceil(settings.draws / chains))

        def stored(values: Array) -> Array:
            return values.reshape(chains, length)[:, kept].ravel()

        others = {name: values for name, values in columns.items() if name in self.added.values()}
        if r0 is not None:
            others["r0"] = r0
        return PosteriorResult(
            backend=self.sampler.name,
            method=sample.chains.method,
            converged=not sample.unconverged,
            mean={name: summaries[name].mean for name in self.names},
            sd={name: summaries[name].sd for name in self.names},
            median={name: summaries[name].median for name in self.names},
            intervals={name: summaries[name].interval for name in self.names},
            ess=self._named(sample.ess),
            tail_ess=self._named(sample.tail_ess),
            rhat=self._named(sample.rhat),
            r0=None if r0 is None else Summary.of(r0),
            derived={name: Summary.of(values) for name, values in derived.items()},
            priors=priors,
            modes=separate,
            predictive=predictive,
            chains=chains,
            draws={name: stored(columns[name]) for name in self.problem.names if name not in self.added},
            other_draws={name: stored(values) for name, values in (others | derived).items()},
            evaluations=sample.chains.evaluations,
            seed=settings.seed,
            captions=fit._dated_captions,
            _model=fit.model,
            _onset=fit._onset,
            warnings=(
                *self._of_the_chains(sample),
                *self._of_the_modes(sample, separate),
                *self._of_the_bounds(columns, summaries),
                *(self._of_the_ranges(priors) if len(separate) == 1 else ()),
                *(doubt for name, check in predictive.items() for doubt in check.doubts(name)),
                *warnings,
            ),
        )

    def _named(self, values: Array) -> dict[str, float]:
        return dict(zip(self.names, values.tolist(), strict=True))

    def _optima(self, fit: FitResult) -> Array:
        """[optimum, unknown]. They fit nearly alike, so the best one's noise serves for all."""
        noise = {name: fit.noise[column] for column, name in self.fit.source.added.items()}
        estimates = [own.estimates for own in fit.optima] or [fit.estimates]
        return np.array([[{**own, **noise}[name] for name in self.problem.names] for own in estimates])

    def _quantities(self, sample: Sample) -> tuple[Array | None, dict[str, Array], list[str]]:
        """R0 and the fit's derived quantities for each draw, and what a reader must know of them."""
        problem = self.problem
        draws = sample.flat
        reproduction, warnings = reproduction_number(problem, np.median(draws, axis=0))

        def in_each_draw(name: str, many: Function) -> Array:
            parts = [many(draws[rows]) for rows in problem.evaluation.slices(len(draws), PEAK_ROOM)]
            values = np.concatenate(parts)
            if undefined := int((~np.isfinite(values)).sum()):
                warnings.append(
                    f"{name} is not defined for {undefined} of {len(draws)} draws, which are left out"
                )
            return values

        r0 = in_each_draw("R0", reproduction.many) if reproduction else None
        derived = {
            name: in_each_draw(name, formula(problem, text, self.fit.summary.end))
            for name, text in self.fit.settings.derived.items()
        }
        return r0, derived, warnings

    def _prior(self, position: int, draws: Array) -> Prior:
        prior = self.priors[position]
        low, high = np.quantile(draws, SHOWN)
        lower, upper = prior.support
        edges = np.linspace(
            max(low - MARGIN * (high - low), lower),
            min(high + MARGIN * (high - low), upper),
            DENSITY_POINTS + 1,
        )
        middles = (edges[:-1] + edges[1:]) / 2
        density = np.histogram(draws, edges)[0] / (len(draws) * np.diff(edges)) if high > low else 0 * middles
        spread = prior.quantile((np.arange(PREDICTIVE_DRAWS) + 0.5) / PREDICTIVE_DRAWS).var()
        return Prior(
            str(prior), float(1 - draws.var() / spread), middles, np.exp(prior.log_density(middles)), density
        )

    def _of_the_chains(self, sample: Sample) -> Iterator[str]:
        if short := sample.unconverged:
            least = min(sample.ess.min(), sample.tail_ess.min())
            yield (
                f"the chains have not converged for {listing([self.names[k] for k in short])} after "
                f"{sample.chains.evaluations:,} runs of the model, so do not rely on this posterior. The "
                f"least effective size is {least:,.0f} of {sample.enough:,.0f} needed, and the largest R-hat "
                f"{number(sample.rhat.max(), 4)} where below {LARGEST_RHAT} is needed. Raise `evaluations`, "
                "give priors, or estimate fewer parameters"
            )

    def _of_the_modes(self, sample: Sample, separate: tuple[Mode, ...]) -> Iterator[str]:
        if len(separate) > 1:
            weights = listing([f"{mode.weight:.0%}" for mode in separate])
            yield (
                f"the posterior has {len(separate)} separate modes, with the weights {weights}. A mean or an "
                "interval may lie between them; see `modes`"
            )
        for optimum in missed_optima(sample.posterior, sample.flat):
            place = self._named(sample.posterior.optima[optimum])
            where = listing([f"{name} = {number(value, 4)}" for name, value in place.items()])
            yield f"no draw is near the fit's optimum at {where}, so the sampler may have missed a mode"

    def _of_the_bounds(self, columns: dict[str, Array], summaries: dict[str, Summary]) -> Iterator[str]:
        for item, name in zip(self.problem.unknowns, self.names, strict=True):
            near = NEAR_BOUND * np.ptp(summaries[name].interval)
            # A rate cannot be below 0 nor a share above 1, so those bounds are no choice of the user's.
            chosen = [item.lower] * (item.lower != 0) + [item.upper] * (item.upper != 1)
            ends = [end for end in chosen if np.mean(np.abs(columns[name] - end) < near) > CUT_OFF]
            if ends and item.name not in self.added and not self._is_stated_as_flat(item.name):
                yield (
                    f"the posterior of {name} is cut off at {listing([f'{end:g}' for end in ends])}, so it "
                    "depends on the range that was given"
                )

    def _of_the_ranges(self, priors: dict[str, Prior]) -> Iterator[str]:
        """With one mode, a posterior as wide as a range that was only meant for the search."""
        flat = [name for name in self.problem.names if name not in {*self.fit.problem.priors, *self.added}]
        if vague := [name for name in flat if priors[name].contraction < UNINFORMED]:
            yield (
                f"the data hardly narrow the range given for {listing(vague)}, so that range acts as a "
                "prior, and all intervals depend on it. State what is known under `priors`"
            )

    def _is_stated_as_flat(self, name: str) -> bool:
        """The ends of such a prior are what the user believes, and no mere range to search in."""
        stated = self.fit.problem.priors.get(name)
        return stated is not None and stated.family in ("uniform", "loguniform")
