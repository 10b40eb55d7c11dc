"""The quicker ways to a GP's results, each against the dense formulas."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import optimize
from scipy.spatial.distance import cdist

from icecal_dist.gp.batch import Batch, FineMean
from icecal_dist.gp.factorial import Grid, GridProfile
from icecal_dist.gp.fisher_scoring import minimise
from icecal_dist.gp.folds import design_folds
from icecal_dist.gp.likelihood import Profile
from icecal_dist.gp.process import GaussianProcess, Kernel
from icecal_dist.gp.ridge import RidgeProfile

RNG = np.random.default_rng(0)
LEVELS = [0, 0.2, 0.7, 1], [0.1, 0.9], [0, 0.3, 0.4, 0.8, 1]
FACTORIAL = RNG.permutation(np.stack(np.meshgrid(*LEVELS), axis=-1).reshape(-1, 3))
SCATTERED = RNG.random((120, 3))
DESIGNS = {"factorial": FACTORIAL, "with gaps": FACTORIAL[5:], "scattered": SCATTERED}
NEW = np.vstack([RNG.uniform(-0.2, 1.2, (70, 3)), FACTORIAL[:8]])


def targets_at(inputs):
    return np.sin(4 * inputs[:, :1] + inputs[:, 1:2]) + inputs[:, 2:] ** 2


def trend_at(inputs, terms=2):
    return np.column_stack([np.ones(len(inputs)), inputs[:, 0] * inputs[:, 2]])[:, :terms]


def kriged(matrix, cross, trend, targets, new_trend):
    """Universal kriging's means, and the share of a unit variance that it removes, by the bordered system."""
    terms = trend.shape[1]
    bordered = np.block([[matrix, trend], [trend.T, np.zeros((terms, terms))]])
    right = np.hstack([cross, new_trend])
    weights = np.linalg.solve(bordered, right.T).T
    return weights[:, : len(matrix)] @ targets, (weights * right).sum(axis=1)


@pytest.mark.parametrize(("family", "factor"), [("matern32", 3), ("matern52", 5)])
def test_matern_correlations_match_their_formulas(family, factor):
    ranges = (0.02, 1.0, 200.0)
    root = np.sqrt(factor) * cdist(SCATTERED / ranges, SCATTERED / ranges)
    expected = (1 + root + (root**2 / 3 if factor == 5 else 0)) * np.exp(-root)
    np.testing.assert_allclose(Kernel(family, ranges, 0.1)(SCATTERED, SCATTERED), expected, atol=1e-11)


def test_only_a_nearly_whole_factorial_is_a_grid():
    assert len(Grid.of(FACTORIAL[5:]).missing) == 5
    for design in (SCATTERED, FACTORIAL[15:], np.vstack([FACTORIAL[1:], FACTORIAL[-1:]])):
        assert Grid.of(design) is None


@pytest.mark.parametrize("design", ["factorial", "with gaps"])
@pytest.mark.parametrize("terms", [0, 2])
def test_the_likelihood_on_a_grid_is_the_dense_one(design, terms):
    inputs = DESIGNS[design]
    data = np.hstack([targets_at(inputs), inputs[:, :1] ** 3]), trend_at(inputs, terms)
    logs = np.log([0.4, 1.1, 20.0, 0.003])
    value, gradient = GridProfile(Grid.of(inputs), *data)(logs)
    expected_value, expected_gradient = Profile("exponential", inputs, *data)(logs)
    assert value == pytest.approx(expected_value)
    np.testing.assert_allclose(gradient, expected_gradient, atol=1e-8)


@pytest.mark.parametrize("design", DESIGNS)
def test_a_batch_predicts_as_kriging_does(design):
    inputs = DESIGNS[design]
    kernels = [Kernel("exponential", ranges, 1e-4) for ranges in [(0.02, 1, 200), (0.5, 0.3, 2), (1.0,)]]
    gps = [GaussianProcess(one, inputs, targets_at(inputs), trend_at(inputs, k)) for k, one in enumerate(kernels)]
    trends = [trend_at(NEW, k) for k in range(3)]
    batch = Batch.of(gps)
    mean, variance = batch.predict(NEW, trends)
    np.testing.assert_allclose(batch.mean(NEW, trends), mean, atol=1e-10)
    for k, gp in enumerate(gps):
        matrix = gp.kernel(inputs, inputs) + 1e-4 * np.eye(len(inputs))
        expected, removed = kriged(matrix, gp.kernel(NEW, inputs), gp.trend, gp.targets, trends[k])
        np.testing.assert_allclose(mean[:, k], expected[:, 0], atol=1e-8)
        np.testing.assert_allclose(variance[:, k], (1 + 1e-4 - removed) * gp.sills, rtol=1e-6)


def test_a_sparse_gp_is_kriging_under_the_projected_covariance():
    kernel = Kernel("matern32", (0.8, 1.0, 2.0), 1e-4, rank=30)
    noise = np.where(np.arange(120) < 5, 0.3, 0)
    gp = GaussianProcess(kernel, SCATTERED, targets_at(SCATTERED), trend_at(SCATTERED), noise)
    inducing = SCATTERED[gp.support]
    projection = np.linalg.solve(kernel(inducing, inducing), kernel(inducing, SCATTERED))
    matrix = kernel(SCATTERED, inducing) @ projection
    matrix += np.diag(1 - matrix.diagonal().mean() + 1e-4 + noise)
    expected, removed = kriged(matrix, kernel(NEW, inducing) @ projection, gp.trend, gp.targets, trend_at(NEW))
    mean, variance = gp.predict(NEW, trend_at(NEW))
    assert len(inducing) == 30
    np.testing.assert_allclose(mean, expected, atol=1e-5)
    np.testing.assert_allclose(variance[:, 0], (1 + 1e-4 - removed) * gp.sills, rtol=1e-4)
    np.testing.assert_allclose(gp.joint(NEW, trend_at(NEW))[1].diagonal() * gp.sills, variance[:, 0])
    # The explorer predicts from every run's weight.
    by_weights = kernel(NEW, SCATTERED) @ gp.weights + trend_at(NEW) @ gp.predictor.coefficients
    np.testing.assert_allclose(by_weights, mean, atol=1e-10)

    rest = np.arange(120) != 17
    data = matrix[np.ix_(rest, rest)], matrix[[17]][:, rest], gp.trend[rest], gp.targets[rest], gp.trend[[17]]
    expected, removed = kriged(*data)
    mean, variance = gp.leave_one_out()
    assert mean[17] == pytest.approx(expected[0], abs=1e-5)
    assert variance[17] == pytest.approx((matrix[17, 17] - removed) * gp.sills, rel=1e-4)


def test_a_sparse_gp_learns_from_the_runs_that_are_not_inducing():
    kernel = Kernel("matern52", (1.0, 2.0, 2.0), 1e-7, rank=30)
    sparse = GaussianProcess(kernel, SCATTERED, targets_at(SCATTERED), trend_at(SCATTERED, 1))
    few = SCATTERED[sparse.support]
    subset = GaussianProcess(kernel, few, targets_at(few), trend_at(few, 1))
    new = np.random.default_rng(1).random((500, 3))
    errors = [(gp.mean(new, trend_at(new, 1)) - targets_at(new)).std() for gp in (sparse, subset)]
    assert errors[0] < 0.8 * errors[1]


def test_a_large_design_holds_out_enough_runs_in_fewer_folds():
    folds = design_folds(np.random.default_rng(0).random((3000, 2)), 0)
    held_out = np.concatenate(folds)
    assert len(folds) < 6
    assert len(set(held_out)) == len(held_out) >= 1000


def test_the_ridge_information_is_the_average_one():
    unit, trend, targets = SCATTERED[:25], trend_at(SCATTERED[:25]), targets_at(SCATTERED[:25])
    profile = RidgeProfile("matern32", unit, targets, trend, 3)
    at = np.array([*np.log([0.5, 1, 2, 0.01]), 0.7, -0.4, 0.2])

    def matrix(packed):
        inputs = np.column_stack([unit, (2 * unit - 1) @ packed[4:]])
        return Kernel("matern32", (*np.exp(packed[:3]), 1), 0)(inputs, inputs) + np.exp(packed[3]) * np.eye(25)

    inverse = np.linalg.inv(matrix(at))
    precision = inverse - inverse @ trend @ np.linalg.solve(trend.T @ inverse @ trend, trend.T @ inverse)
    weights = precision @ targets[:, 0]
    squares = targets[:, 0] @ weights
    changes = optimize.approx_fprime(at, lambda packed: matrix(packed) @ weights, 1e-6)
    expected = 0.5 * 23 / squares * changes.T @ (precision - np.outer(weights, weights) / squares) @ changes
    np.testing.assert_allclose(profile(at)[2], expected + np.diag([0] * 4 + [0.25] * 3), rtol=1e-3, atol=1e-3)


def test_scoring_finds_a_minimum_on_a_bound_and_says_when_there_is_none():
    def valley(point):
        residuals = 100 * np.array([3 * (point[1] - point[0] ** 2), 1 - point[0]])
        slopes = 100 * np.array([[-6 * point[0], 3], [-1, 0]])
        return 0.5 * residuals @ residuals, slopes.T @ residuals, slopes.T @ slopes

    best, settled = minimise(valley, np.array([-1.0, 2]), np.full(2, -5), np.array([0.5, 5]))
    assert settled
    np.testing.assert_allclose(best, [0.5, 0.25], atol=0.01)

    def slope(point):
        return -5 * point[0], np.full(1, -5.0), np.zeros((1, 1))

    assert not minimise(slope, np.zeros(1), np.full(1, -np.inf), np.full(1, np.inf))[1]


def test_a_sparse_batch_with_fine_means_has_those_of_the_exact_gp():
    rng = np.random.default_rng(0)
    unit, new = rng.random((80, 3)), rng.random((20, 3))
    exact = GaussianProcess(Kernel("exponential", (1.0, 2.0, 3.0), 1e-3), unit, np.sin(6 * unit[:, :1]), unit)
    sparse = replace(exact, kernel=replace(exact.kernel, rank=15))
    mean, variance = Batch.of([sparse], [FineMean.of(exact)]).predict(new, [new])
    np.testing.assert_allclose(mean, exact.mean(new, new), atol=1e-9)
    assert np.abs(sparse.mean(new, new) - mean).max() > 0.01
    np.testing.assert_allclose(variance, sparse.predict(new, new)[1])
