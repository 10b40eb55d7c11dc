"""The robust method's mathematics, each part against something independent."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, stats
from scipy.stats import qmc

from icecal_dist.data.cell_sample import runs_present, subsample_cells
from icecal_dist.diagnostics import scoring
from icecal_dist.diagnostics.synthetic_discrepancy import smooth_fields
from icecal_dist.emulators.scalar import fit_scalar
from icecal_dist.gp.censoring import censor
from icecal_dist.gp.folds import design_folds
from icecal_dist.gp.process import GaussianProcess, Kernel
from icecal_dist.gp.ridge import RidgeProfile
from icecal_dist.gp.warp import Warp, fit_warp
from icecal_dist.parallel import blockwise
from icecal_dist.sampling.importance import importance_sample


def hypercube(runs, dimensions, seed=0):
    return qmc.LatinHypercube(dimensions, rng=seed).random(runs)


def ones(points):
    return np.ones((len(points), 1))


def test_the_index_gradient_matches_finite_differences():
    unit, rng = hypercube(30, 3), np.random.default_rng(0)
    profile = RidgeProfile("matern32", unit, np.tanh(4 * unit[:, :1] - 3 * unit[:, 1:2]), ones(unit), 9)
    at = np.concatenate([np.log([0.5, 1, 2, 0.01]), rng.normal(size=9)])
    np.testing.assert_allclose(profile(at)[1], optimize.approx_fprime(at, lambda x: profile(x)[0], 1e-6), atol=1e-3)


def test_a_warp_undoes_an_exponential():
    unit = hypercube(200, 2)
    smooth = np.sin(3 * unit[:, 0]) + 2 * unit[:, 1] + np.random.default_rng(0).normal(0, 0.03, 200)
    values = np.exp(2 * smooth)
    assert np.corrcoef(values, smooth)[0, 1] < 0.9
    assert np.corrcoef(fit_warp("matern32", unit, values)[0](values), smooth)[0, 1] > 0.99


@given(st.lists(st.floats(0.01, 10), min_size=2, max_size=8), st.floats(-100, 100))
def test_a_warp_has_an_inverse_everywhere(rises, value):
    warp = Warp(tuple(np.arange(len(rises), dtype=float)), tuple(np.cumsum(rises)))
    assert warp.inverse(warp(np.array(value))) == pytest.approx(value, abs=1e-9)


def test_censoring_matches_rejection_sampling():
    known, dry = np.linspace(0.5, 1, 8)[:, None], np.array([[0.1], [0.25], [0.4]])
    gp = GaussianProcess(Kernel("matern32", (0.3,), 1e-3), known, 1.2 + np.sin(9 * known), ones(known))
    mean, covariance = gp.joint(dry, ones(dry))
    mean, covariance = mean[:, 0], covariance * gp.sills[0]
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 400_000)
    below = draws[(draws < 0.5).all(axis=1)]
    targets, noise = censor(gp, dry, ones(dry), 0.5)
    gain = covariance @ np.linalg.inv(covariance + np.diag(noise * gp.sills[0]))
    assert (mean - below.mean(axis=0)).min() > 0.25  # the censoring matters
    np.testing.assert_allclose(mean + gain @ (targets - mean), below.mean(axis=0), atol=0.02)
    np.testing.assert_allclose(np.sqrt((covariance - gain @ covariance).diagonal()), below.std(axis=0), rtol=0.08)


def test_runs_at_the_floor_are_censored_not_measured():
    def amount(unit):
        return (unit[:, 0] + 0.5 * np.sin(3 * unit[:, 1]) - 0.9).clip(0)

    unit, new = hypercube(70, 2), hypercube(500, 2, 1)
    errors = [
        np.abs(fitted.quantiles(new, np.zeros(1))[:, 0].clip(0) - amount(new)).mean()
        for fitted, _ in (fit_scalar(unit, amount(unit), design_folds(unit, 0), floor) for floor in (0.0, None))
    ]
    assert errors[0] < 0.5 * errors[1]


def test_a_factorial_leaves_out_whole_inner_levels():
    unit = np.stack(np.meshgrid(*[np.linspace(0, 1, 4)] * 3), axis=-1).reshape(-1, 3)
    folds = design_folds(unit, 0)
    assert len(folds) == 6
    for rows in folds:
        (axis,) = np.flatnonzero(np.ptp(unit[rows], axis=0) == 0)
        assert 0 < unit[rows[0], axis] < 1
        assert len(rows) == 16


@given(st.integers(0, 1000))
def test_twins_are_left_out_together(seed):
    unit = hypercube(30, 4, seed).repeat(5, axis=0) + np.random.default_rng(seed).normal(0, 0.003, (150, 4))
    folds = design_folds(unit, seed)
    assert sorted(np.concatenate(folds)) == list(range(150))
    assert all(set(np.bincount(rows // 5)) <= {0, 5} for rows in folds)


def test_a_sample_of_cells_stands_for_the_map_whatever_the_blocks():
    rng = np.random.default_rng(0)
    values = (np.linspace(0, 1, 20_000) - rng.uniform(size=(12, 1))).clip(0).astype("f4")
    areas = rng.uniform(0.5, 1.5, 20_000)
    first, second = (
        subsample_cells(areas, runs_present(blocks), 1000)
        for blocks in (da.from_array(values, (12, size)) for size in (777, 20_000))
    )
    np.testing.assert_array_equal(first.cells, second.cells)
    taken = blockwise.take_cells(da.from_array(values, (-1, 700)), first.cells[::-1], axis=1)[:, ::-1]
    np.testing.assert_array_equal(taken, values[:, first.cells])
    assert len(first.cells) == 1000
    sampled, whole = taken @ first.weights, values @ areas
    np.testing.assert_allclose(sampled / sampled.sum(), whole / whole.sum(), atol=1e-3)


def test_importance_sampling_finds_a_narrow_gaussian():
    known = stats.multivariate_normal([0.3, 0.6, 0.5], 1e-4 * np.array([[4, 3, 0], [3, 4, 0], [0, 0, 25]]))
    sample = importance_sample(lambda x: known.logpdf(x)[:, None], lambda f: f[:, 0], 3, 600, np.random.default_rng(0))
    weights = sample.weights(sample.features[:, 0])
    np.testing.assert_allclose(weights @ sample.points, known.mean, atol=0.004)
    np.testing.assert_allclose(np.cov(sample.points.T, aweights=weights), known.cov, rtol=0.15, atol=1e-4)


def test_importance_sampling_goes_on_until_it_has_found_a_needle():
    def log_density(found):
        return -4 * np.log1p((((found - 0.4) / [1e-5, 1e-4, 1e-3, 1e-3]) ** 2).sum(axis=1) / 4)

    sample = importance_sample(lambda points: points, log_density, 4, 384, np.random.default_rng(0))
    weights = sample.weights(log_density(sample.features))
    assert 1 / (weights**2).sum() > 40
    assert weights @ (np.abs(sample.points[:, 0] - 0.4) < 2.13e-5) == pytest.approx(0.9, abs=0.08)  # Student's t, 4


def test_scores_of_a_gaussian_match_their_closed_forms():
    draws, truth = np.random.default_rng(0).normal(size=(100_000, 2)), np.array([0.7, -1.5])
    weights = np.full(len(draws), 1 / len(draws))
    crps = truth * (2 * stats.norm.cdf(truth) - 1) + 2 * stats.norm.pdf(truth) - 1 / np.sqrt(np.pi)
    np.testing.assert_allclose(scoring.crps(draws, weights, truth), crps, atol=0.01)
    np.testing.assert_allclose(scoring.ranks(draws, weights, truth), stats.norm.cdf(truth), atol=0.01)
    np.testing.assert_allclose(scoring.widths(draws, weights, np.array([0.9])), 3.29, atol=0.03)
    assert scoring.joint_rank(draws, weights, truth) == pytest.approx(stats.chi2(2).cdf(truth @ truth), abs=0.01)


@given(st.integers(0, 1000))
def test_weights_count_as_repeats_in_the_crps(seed):
    rng = np.random.default_rng(seed)
    draws, repeats = rng.normal(size=(9, 1)), rng.integers(1, 5, 9)
    each = draws.repeat(repeats)
    textbook = np.abs(each - 0.2).mean() - np.abs(each[:, None] - each).mean() / 2
    assert scoring.crps(draws, repeats / repeats.sum(), np.array([0.2]))[0] == pytest.approx(textbook)


def test_synthetic_discrepancy_has_the_stated_covariance():
    points, rng = np.array([[0.0, 0], [6, 8], [30, 0]]), np.random.default_rng(0)
    fields = np.vstack([smooth_fields(points, np.array([10.0, 10.0]), 200, rng) for _ in range(40)])
    np.testing.assert_allclose(np.cov(fields.T)[0], np.exp(-0.5 * np.array([0, 1, 9])), atol=0.05)
