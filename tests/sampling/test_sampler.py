import numpy as np
import pytest
from scipy import stats

from icecal_dist.sampling.chains import Convergence, run_chains
from icecal_dist.sampling.importance import graded_draws, rough_draws
from icecal_dist.sampling.sampler import PlainTarget, short_chain
from icecal_dist.settings import SamplingSettings

NARROW = stats.multivariate_normal([0.2, 0.25, 0.8], 0.01**2)
BROAD = stats.multivariate_normal([0.7, 0.7, 0.3], 0.05**2 * (0.2 * np.eye(3) + 0.8))


class TwoModes(PlainTarget):
    parameters = 3

    def features(self, levels):
        density = np.logaddexp(np.log(0.3) + NARROW.logpdf(levels), np.log(0.7) + BROAD.logpdf(levels))
        return density.reshape(-1, 1)


def test_two_modes_are_found_with_their_weights_and_shapes():
    sample = run_chains(TwoModes(), SamplingSettings(min_ess=5000))
    draws = sample.levels.reshape(-1, 3)
    narrow = draws[:, 0] < 0.4
    assert sample.converged
    assert narrow.mean() == pytest.approx(0.3, abs=0.02)
    for part, mode in ((draws[narrow], NARROW), (draws[~narrow], BROAD)):
        np.testing.assert_allclose(part.mean(axis=0), mode.mean, atol=0.003)
        np.testing.assert_allclose(np.cov(part.T), mode.cov, atol=0.08 * mode.cov[0, 0])


class Student(PlainTarget):
    """Far enough inside the cube that each margin is a Student t."""

    def __init__(self, parameters):
        self.parameters = parameters
        self.scales = np.geomspace(0.002, 0.04, parameters)

    def features(self, levels):
        squares = (((levels - 0.5) / self.scales) ** 2).sum(axis=1, keepdims=True)
        return -(self.parameters + 5) / 2 * np.log1p(squares / 5)


@pytest.mark.parametrize("parameters", [4, 20])
def test_rough_draws_have_the_densitys_intervals_in_few_dimensions_and_many(parameters):
    target = Student(parameters)
    low, high = np.quantile(rough_draws(target, np.random.default_rng(0)), [0.05, 0.95], axis=0)
    np.testing.assert_allclose(high - low, 2 * stats.t(5).ppf(0.95) * target.scales, rtol=0.25)


def test_a_budget_that_ends_is_not_called_convergence():
    sample = run_chains(TwoModes(), SamplingSettings(max_steps=10, min_ess=1e5))
    assert (sample.converged, sample.steps) == (False, 10)


def test_effective_size_matches_an_autoregression():
    rng, rho = np.random.default_rng(0), 0.8
    draws = rng.normal(size=(4, 1000, 8, 1))
    for step in range(1, 1000):
        draws[:, step] = rho * draws[:, step - 1] + np.sqrt(1 - rho**2) * draws[:, step]
    assert Convergence.of(draws).ess_bulk[0] == pytest.approx(draws.size * (1 - rho) / (1 + rho), rel=0.15)


def test_diagnostics_see_a_stray_ensemble_a_drift_and_stuck_walkers():
    rng = np.random.default_rng(0)
    draws = rng.normal(size=(4, 200, 8, 1))
    assert Convergence.of(draws).rhat[0] < 1.01
    assert Convergence.of(draws + np.array([1, 0, 0, 0])[:, None, None, None]).rhat[0] > 1.05
    assert Convergence.of(draws + np.linspace(0, 2, 200)[:, None, None]).rhat[0] > 1.05
    assert Convergence.of(0.01 * draws + rng.normal(size=(4, 1, 8, 1))).ess_bulk[0] < 50


class BroadAndNarrow(PlainTarget):
    parameters = 2

    def __init__(self, narrow):
        self.broad = stats.multivariate_normal([0.3, 0.3], 0.05**2)
        self.narrow = stats.multivariate_normal([0.7, 0.75], narrow**2)

    def features(self, levels):
        logs = np.log(0.3) + self.broad.logpdf(levels), np.log(0.7) + self.narrow.logpdf(levels)
        return np.logaddexp(*logs).reshape(-1, 1)


@pytest.mark.parametrize("narrow", [0.03, 0.004])
def test_graded_draws_weigh_two_modes_as_the_density_does(narrow):
    draws = graded_draws(BroadAndNarrow(narrow), np.random.SeedSequence(0))
    assert np.mean(draws[:, 0] > 0.5) == pytest.approx(0.7, abs=0.08)
    assert draws[draws[:, 0] > 0.5].std(axis=0) == pytest.approx(narrow, rel=0.2)


def test_graded_draws_find_a_needle_as_often_as_a_short_chain():
    def finds(sampler):
        draws = [sampler(BroadAndNarrow(0.002), np.random.SeedSequence(seed)) for seed in range(3)]
        return sum(np.mean(own[:, 0] > 0.5) > 0.5 for own in draws)

    assert finds(graded_draws) >= finds(short_chain) > 0
