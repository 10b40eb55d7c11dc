"""The robust likelihood: its formulas against something independent, and its coverage near the runs and far off."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from sklearn.decomposition import PCA

import icecal_dist as ic
from icecal_dist.data.datum import Datum
from icecal_dist.demo import TRUTH, simulator
from icecal_dist.diagnostics import scoring
from icecal_dist.likelihoods import RobustLikelihood
from icecal_dist.likelihoods.robust import constants
from icecal_dist.likelihoods.robust.best_fit import least_squares
from icecal_dist.likelihoods.robust.density import StudentDensity, whitened
from icecal_dist.likelihoods.robust.error_model import principal_components
from icecal_dist.likelihoods.robust.joint import JointDensity
from icecal_dist.likelihoods.subsample import Subsample
from icecal_dist.sampling.importance import rough_draws
from icecal_dist.sampling.priors import Prior

PRIOR_CRPS = 1 / 6


@given(st.integers(0, 1000))
def test_q_is_the_least_mahalanobis_distance_between_the_two_residuals(seed):
    rng = np.random.default_rng(seed)
    covariance, (first, second) = np.cov(rng.normal(size=(6, 20))), rng.normal(size=(2, 6))
    between = first + np.linspace(0, 1, 2001)[:, None] * (second - first)
    dense = np.einsum("ti,ij,tj->t", between, np.linalg.inv(covariance), between).min()
    whitener = np.linalg.inv(np.linalg.cholesky(covariance)).T
    assert (whitened(np.append(first, second)[None], whitener) ** 2).sum() == pytest.approx(dense, rel=1e-4)


def test_a_linear_simulator_gives_students_t_around_the_generalised_least_squares_fit():
    rng = np.random.default_rng(0)
    slopes, covariance = 3000 * rng.normal(size=(3, 12)), np.cov(rng.normal(size=(12, 40)))
    observed = np.array([0.4, 0.5, 0.6]) @ slopes + rng.multivariate_normal(np.zeros(12), covariance)
    precision = slopes @ np.linalg.solve(covariance, slopes.T)
    best = np.linalg.solve(precision, slopes @ np.linalg.solve(covariance, observed))
    least = (observed - best @ slopes) @ np.linalg.solve(covariance, observed - best @ slopes)
    density = StudentDensity.of(lambda unit: np.tile(observed - unit @ slopes, 2), covariance, np.ones(3, bool))
    assert density.least == pytest.approx((least, least))
    freedom, share = constants.POSTERIOR_SHAPE
    scale = share * (1 + constants.MISFIT_INFLATION * least / 12) * np.linalg.inv(precision)
    student, points = stats.multivariate_t(best, scale, freedom), rng.uniform(size=(20, 3))
    expected = student.logpdf(points) - student.logpdf(best)
    np.testing.assert_allclose(JointDensity([(1.0, density)])(points), expected, rtol=1e-5)


def test_the_summaries_are_principal_components_and_folds_never_see_their_own_runs():
    runs = np.random.default_rng(0).normal(size=(30, 50)) * np.geomspace(1, 0.01, 50)
    basis, missed = principal_components(runs, np.ones(30, bool), [np.arange(5)], 4)
    np.testing.assert_allclose(np.abs(PCA(4).fit(runs).components_ @ basis), np.eye(4), atol=1e-8)
    centred = runs - runs.mean(axis=0)
    others = np.linalg.svd(centred[5:])[2][:4]
    np.testing.assert_allclose(missed, ((centred[:5] - centred[:5] @ others.T @ others) ** 2).sum(axis=1))


@pytest.mark.parametrize("truth", [0.3, 1.3, 4.0])
def test_the_best_fit_may_lie_a_little_beyond_a_bound(truth):
    slopes = np.random.default_rng(0).normal(size=(2, 9)) * 1e-5
    scores = np.array([truth, 0.5]) @ slopes + 1e-6
    reference = optimize.lsq_linear(slopes.T * 1e5, scores * 1e5, (-constants.REACH, 1 + constants.REACH))
    found = least_squares(lambda unit: unit @ slopes - scores, np.array([0.5, 0.5])).beyond
    assert found * 1e10 == pytest.approx(2 * reference.cost, rel=1e-3)


@pytest.fixture(scope="module")
def ice_sheet(tmp_path_factory):
    """The demo's simulator: an emulator, and one observation's worth of preparation."""
    table = simulator.design(80, list(TRUTH), seed=0)
    options = {"bounds": {name: simulator.PARAMETERS[name][:2] for name in TRUTH}, "scale": {"flow_rate": "log"}}
    runs = simulator.simulate(table)[0]
    study = ic.ingest(runs, table.reset_index(), tmp_path_factory.mktemp("ice") / "study.zarr", **options)
    model = ic.fit(study, "paper", presence_components=1, thickness_components=1).model  # only its runs are used
    datum = Datum(runs.values[0].ravel(), None, "a run", "run")
    subsamples = [Subsample.of(model, datum)]
    return model, subsamples, RobustLikelihood(model, [datum]).prepare(subsamples)


def draws_of(model, data, subsamples, prepared):
    target = RobustLikelihood(model, data).target(subsamples, prepared, Prior.of(model.ensemble.space))
    return rough_draws(target, np.random.default_rng(0))


@pytest.mark.parametrize(("error", "most_crps"), [(0, 0.45), (1, 0.6), (5, 0.85)], ids=["perfect", "near", "far"])
def test_the_posterior_covers_and_beats_the_prior(error, most_crps, ice_sheet):
    model, subsamples, prepared = ice_sheet
    table = simulator.design(30, list(TRUTH), seed=3)
    inside, crps = [], []
    maps = simulator.simulate(table, error=error, seed=3)[0].values
    for one, truth in zip(maps, model.ensemble.space.to_unit(table.to_numpy()), strict=True):
        draws = draws_of(model, [Datum(one.ravel(), None, "truth", "truth")], subsamples, prepared)
        weights = np.full(len(draws), 1 / len(draws))
        inside.append(np.abs(scoring.ranks(draws, weights, truth) - 0.5) <= 0.45)
        crps.append(scoring.crps(draws, weights, truth))
    assert np.mean(inside) >= 0.82  # two standard errors below the claim
    assert np.mean(crps) < most_crps * PRIOR_CRPS


def test_one_observation_given_twice_teaches_no_more(ice_sheet):
    model, subsamples, prepared = ice_sheet
    values = simulator.simulate(simulator.design(1, list(TRUTH), seed=1), error=2)[0].values.ravel()
    datum = Datum(values, None, "truth", "truth")
    once = draws_of(model, [datum], subsamples, prepared)
    twice = draws_of(model, [datum] * 2, subsamples * 2, RobustLikelihood(model, [datum] * 2).prepare(subsamples * 2))
    assert 0.9 < np.mean(twice.std(axis=0) / once.std(axis=0)) < 1.2
