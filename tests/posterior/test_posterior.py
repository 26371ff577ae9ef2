"""Posteriors against closed forms, quadrature and simulation-based calibration."""

import json
from dataclasses import replace
from functools import partial
from pathlib import Path

import cloudpickle
import numpy as np
import pytest
from scipy import stats

import epiframe
from epiframe import InputError, Model, NoSolutionError, sample_posterior
from epiframe.estimation import FitPlan, FitSettings
from epiframe.plugin import Chains, Sampler
from epiframe.posterior import PosteriorPlan, PosteriorSettings, diagnostics
from epiframe.posterior.density import Posterior
from epiframe.posterior.modes import modes
from epiframe.results import Chart
from epiframe.results.drawing import draw
from epiframe_mixture.bends import Bends
from epiframe_mixture.chains import Moves, run_group
from epiframe_mixture.charts import LOGARITHMS
from epiframe_mixture.mixture import Mixture
from epiframe_mixture.sampler import MixtureSampler

TIMES = np.arange(1.0, 11.0)
LINE = 2 * TIMES + np.random.default_rng(0).normal(0, 1, 10)
COUNTS = np.array([3, 1, 4, 1, 5, 2, 2, 6, 5, 3])


def growing(rate, **parameters):
    return Model(compartments={"x": 0}, parameters=parameters, equations={"x": rate})


def keys(values, observe="x", **more):
    return {"data": {"t": TIMES, "y": values}, "time": "t", "start": 0, "observe": {"y": observe}, **more}


def planned(model, fit, **posterior):
    plan = FitPlan(model, FitSettings.read(fit | {"backend": "shooting"}), Path())
    return PosteriorPlan(plan, PosteriorSettings.read(posterior))


def run(model, fit, sampler=None, **posterior):
    plan = planned(model, fit, **posterior)
    plan.sampler = sampler or plan.sampler
    return plan.run(plan.fit.run())


POISSON = keys(COUNTS, "incidence(k)", loss="poisson", estimate={"k": [0, 50]}, priors={"k": "gamma(2, 3)"})
# Both signs of k fit alike, and the prior makes the positive one exp(1.4) times as likely.
TWO_MODES = keys(
    LINE, loss="normal", noise={"y": 1}, estimate={"k": [-4, 4]}, priors={"k": "normal(0.5, 1)"}, starts=20
)


def test_a_conjugate_posterior_with_all_that_is_reported():
    derived = {"wait": "1/k", "total": "final(x)"}
    found = sample_posterior(growing("k", k=1), **POISSON, derived=derived, forecast=5)
    exact = stats.gamma(2 + COUNTS.sum(), scale=1 / 13)
    assert (found.converged, found.warnings) == (True, ())
    assert found.ess["k"] >= 1000 and found.rhat["k"] < 1.01
    assert (found.mean["k"], found.sd["k"]) == pytest.approx((exact.mean(), exact.std()), abs=0.025)
    assert found.intervals["k"] == pytest.approx(exact.ppf([0.025, 0.975]), abs=0.08)
    assert found.derived["wait"].mean == pytest.approx(13 / 33, rel=0.015)
    assert found.derived["total"].mean == pytest.approx(15 * found.mean["k"])
    assert found.priors["k"].contraction == pytest.approx(1 - exact.var() / (2 / 9), abs=0.08)
    assert found.to_arviz()["posterior"]["k"].shape == (32, 125)
    later = epiframe.propagate(found, times=[2], samples=4000, measures={"last": "final(x)"})
    assert later.simulate.measures["last"].mean == pytest.approx(2 * exact.mean(), abs=0.05)
    assert later.source == "the posterior"
    saved = json.loads(json.dumps(found.to_dict(), allow_nan=False))
    loaded = epiframe.PosteriorResult.from_dict(saved)
    assert loaded.to_dict() == saved
    assert all(draw(block).axes for block in loaded._blocks() if isinstance(block, Chart))


@pytest.mark.parametrize("loss", ["least-squares", "normal"])
def test_an_unknown_variance_gives_students_distribution(loss):
    found = run(growing("k", k=1), keys(LINE, loss=loss, estimate={"k": [0, 5]}))
    slope = TIMES @ LINE / (TIMES @ TIMES)
    error = np.sqrt(((LINE - slope * TIMES) ** 2).sum() / 9 / (TIMES @ TIMES))
    assert found.intervals["k"] == pytest.approx(
        stats.t(9, slope, error).ppf([0.025, 0.975]), abs=0.25 * error
    )
    assert list(found.draws) == ["k"]


def test_separate_modes_are_weighed_rightly_and_pointed_out():
    found = run(growing("k^2", k=1), TWO_MODES)
    grid = np.linspace(-4, 4, 80_001)
    density = np.exp(
        -((LINE[:, None] - TIMES[:, None] * grid**2) ** 2).sum(axis=0) / 2 - (grid - 0.5) ** 2 / 2
    )
    assert found.modes[0].weight == pytest.approx(density[grid > 0].sum() / density.sum(), abs=0.03)
    assert "2 separate modes" in found.warnings[0]


@pytest.mark.parametrize("law", [stats.uniform, stats.norm, stats.cauchy, stats.expon, stats.lognorm(2)])
def test_a_valley_parts_two_modes_and_chance_parts_none(law):
    random = np.random.default_rng(0)
    # As few effective draws as a converged sample may have.
    for _ in range(20):
        assert len(modes(np.repeat(law.rvs(size=(1000, 2), random_state=random), 4, axis=0), "ab")) == 1
    heaps = random.normal(np.repeat([0, 5.5], [2800, 1200]))[:, None]
    assert [mode.weight for mode in modes(heaps, "a")] == pytest.approx([0.7, 0.3], abs=0.015)


def test_a_range_that_acts_as_a_prior_is_pointed_out():
    """Data fix only a - b, so b stays uniform."""
    fit = keys(LINE, loss="normal", noise={"y": 1}, estimate={"a": [0, 9], "b": [0, 1]})
    found = run(growing("a - b", a=2, b=0.5), fit)
    assert found.intervals["b"] == pytest.approx((0.025, 0.975), abs=0.015)
    assert any("hardly narrow the range given for b" in text for text in found.warnings)


def test_a_thin_curved_ridge():
    """Data fix only a·b = c, so under flat priors a has the density 1/a, from c/5 to 4."""
    fit = keys(2 * TIMES, loss="normal", noise={"y": 0.1}, estimate={"a": [0, 4], "b": [0, 5]})
    found = run(growing("a*b", a=1, b=1), fit)
    assert found.converged and len(found.modes) == 1
    assert np.quantile(found.draws["a"], [0.25, 0.5, 0.75]) == pytest.approx(
        0.4 * 10 ** np.array([0.25, 0.5, 0.75]), rel=0.07
    )
    assert any("a is cut off at 4" in text for text in found.warnings)


def test_simulation_based_calibration():
    """For data from the prior's own draws, the rank of the truth among the posterior's draws is uniform."""
    decay = Model(compartments={"x": "a"}, parameters={"a": 30, "k": 0.3}, equations={"x": "-k*x"})
    priors = {"a": "lognormal(3, 0.5)", "k": "gamma(3, 10)"}
    plan = planned(decay, keys(COUNTS, loss="poisson", estimate={"a": [0, 200], "k": [0, 3]}, priors=priors))
    random = np.random.default_rng(1)
    ranks = []
    for seed in range(40):
        a, k = truth = np.array([prior.quantile(random.uniform()) for prior in plan.priors])
        counts = random.poisson(a * np.exp(-k * TIMES)).astype(float)
        problem = replace(plan.problem, series=[replace(plan.problem.series[0], values=counts)])
        # The chains begin near the prior's middle, and know nothing of the truth.
        posterior = Posterior(problem, plan.priors, np.array([[20, 0.3]]))
        chains = next(MixtureSampler().sample(posterior, 320, seed, {}))
        draws = posterior.values(chains.points.reshape(-1, 2))
        likelihoods = posterior.log_likelihood(np.vstack([truth, draws]))
        ranks.append([*(draws < truth).mean(axis=0), (likelihoods[1:] < likelihoods[0]).mean()])
    assert stats.kstest(ranks, "uniform").pvalue.min() > 0.01


def test_a_study_reports_r0_and_is_the_same_for_a_seed(influenza):
    model, settings = influenza
    study = {
        "model": model.to_dict(),
        "fit": settings | {"loss": "poisson", "backend": "shooting"},
        "posterior": {"draws": 200, "seed": 3},
    }
    first, second = (epiframe.run(study).posterior for _ in range(2))
    assert first.to_dict() == second.to_dict()
    assert first.other_draws["r0"] == pytest.approx(first.draws["beta"] / first.draws["gamma"])
    assert len(first.draws["beta"]) == 224
    assert any("scatters more than the model can explain" in text for text in first.warnings)


class Stuck(Sampler):
    """Its chains stay near the first optimum, `apart` from each other."""

    name = "stuck"

    def __init__(self, apart=0.0, chains=4):
        self.offsets = apart * np.arange(chains)[:, None, None]

    def sample(self, posterior, draws, seed, options):
        points = posterior.around(0, draws, np.random.default_rng(seed))
        yield Chains(points.reshape(len(self.offsets), -1, points.shape[1]) + self.offsets, draws)


def test_another_sampler_is_judged_by_the_core():
    model = growing("k^2", k=1)
    one_mode = run(model, TWO_MODES, Stuck())
    assert one_mode.converged and "may have missed a mode" in one_mode.warnings[0]
    apart = run(model, TWO_MODES, Stuck(apart=0.01))
    assert not apart.converged and "do not rely on this posterior" in apart.warnings[0]
    with pytest.raises(NoSolutionError, match="two or more chains"):
        run(model, TWO_MODES, Stuck(chains=1))


def test_the_diagnostics_of_an_autoregression():
    """With the correlation 0.8, nine draws tell as much as one independent one."""
    noise = np.random.default_rng(0).normal(size=(32, 5000))
    draws = np.zeros_like(noise)
    for k in range(1, 5000):
        draws[:, k] = 0.8 * draws[:, k - 1] + noise[:, k]
    assert diagnostics.effective_size(draws) == pytest.approx(160_000 / 9, rel=0.1)
    assert diagnostics.rhat(draws) < 1.01
    assert diagnostics.rhat(draws + np.linspace(0, 2, 5000)) > 1.03
    assert diagnostics.rhat(draws * np.arange(1, 33)[:, None]) > 1.1


def test_a_local_move_keeps_the_mixture_and_bends_can_be_undone():
    random = np.random.default_rng(0)
    mixture = Mixture(
        np.array([0.3, 0.7]), np.array([[0.0, 0], [2, 1]]), np.array([np.eye(2), [[0.3, 0], [1, 2]]])
    )
    moved = mixture.draw(5000, random)
    for _ in range(10):
        moved = mixture.near(moved, np.full(5000, 0.6), random)
    assert stats.ks_2samp(moved, mixture.draw(5000, random)).pvalue.min() > 0.01

    points = random.normal(size=(2000, 3)) * [1, 1, 0.05]
    points[:, 2] += points[:, 0] * points[:, 1]
    bends = Bends.fitted(points[:1000], points[1000:])
    assert bends.straightened(points)[:, 2].std() < 0.1
    assert bends.bent(bends.straightened(points)) == pytest.approx(points)


@pytest.mark.parametrize(
    ("more", "says"),
    [
        ({"backend": "mixtur"}, "did you mean 'mixture'"),
        ({"options": {"chain": 8}}, "did you mean 'chains'"),
        ({"draws": 3}, "greater than or equal to 100"),
        ({"loss": "performance-index"}, "is no likelihood"),
        ({"evaluate": True}, "needs a fit that estimates"),
    ],
)
def test_bad_input(more, says):
    with pytest.raises(InputError, match=says):
        sample_posterior(growing("k", k=1), **keys(LINE, estimate={"k": [0, 5]}, **more))


def test_chains_come_out_the_same_on_another_worker():
    plan = planned(growing("k", k=1), POISSON)
    posterior = Posterior(plan.problem, plan.priors, np.array([[2.5]]))
    points = posterior.around(0, 16, np.random.default_rng(0))
    bends = Bends(LOGARITHMS)
    moves = Moves(bends, Mixture.of_one(bends.straightened(points)), reach=0.5, tries=2, steps=1)
    task = partial(run_group, posterior, moves, 5, 1)
    sent = cloudpickle.loads(cloudpickle.dumps(task))
    assert np.array_equal(sent((points, [1])).points, task((points, [1])).points)


def test_draws_cross_an_event_that_an_estimated_start_may_miss():
    model = Model(
        compartments={"x": "a", "age": 0},
        parameters={"a": 1},
        equations={"x": 0, "age": 1},
        events={"boost": {"at": -4, "set": {"x": "1.02*x"}}},
    )
    found = sample_posterior(
        model,
        data={"t": [0], "x": [1], "age": [4.2]},
        time="t",
        start="onset",
        observe={"x": "x", "age": "age"},
        loss="normal",
        noise={"x": 1e-4, "age": 0.5},
        estimate={"a": [0, 5], "onset": [-9, -1]},
    )
    late = stats.norm(-4.2, 0.5).sf(-4)
    assert np.mean(found.draws["onset"] > -4) == pytest.approx(late / (late + (1 - late) / 1.02), abs=0.04)
