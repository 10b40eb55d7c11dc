"""The forecasts' mathematics, against dense formulas and SciPy."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from icecal_dist.forecasts import constants
from icecal_dist.forecasts.conditioning import beyond, conditioned, gaussian_draws
from icecal_dist.forecasts.residuals import Interpolator


@given(seed=st.integers(0, 1000), observed=st.integers(1, 5), others=st.integers(1, 3))
def test_conditioning_agrees_with_the_precision_matrix_whatever_the_units(seed, observed, others):
    rng = np.random.default_rng(seed)
    root = rng.standard_normal((observed + others, 12))
    noise = rng.uniform(0, 2, observed)
    precision = np.linalg.inv(root @ root.T + np.diag(np.pad(noise, (0, others))))
    covariance = np.linalg.inv(precision[observed:, observed:])
    gain = -(covariance @ precision[observed:, :observed]).T
    units = 10.0 ** rng.integers(-12, 12, observed + others)
    found = conditioned(root @ root.T * np.outer(units, units), noise * units[:observed] ** 2)
    np.testing.assert_allclose(found[0] * units[:observed, None] / units[observed:], gain, atol=1e-6)
    np.testing.assert_allclose(found[1] / np.outer(units[observed:], units[observed:]), covariance, atol=1e-6)


def test_draws_have_a_singular_covariance_of_very_different_sizes():
    sizes = np.array([1e-9, 1e9, 0])
    draws = gaussian_draws(np.outer(sizes, sizes), 4000, np.random.default_rng(0))
    np.testing.assert_allclose(draws.std(axis=0), sizes, rtol=0.05, atol=1e-30)
    np.testing.assert_allclose(draws[:, 1], 1e18 * draws[:, 0], atol=1e3)


@given(limit=st.floats(-30, 30), score=st.floats(-4, 4))
def test_a_bounded_score_is_a_truncated_gaussians_quantile(limit, score):
    expected = stats.truncnorm(limit, np.inf).ppf(stats.norm.cdf(score))
    assert beyond(np.array(limit), np.array(score)) == pytest.approx(expected, abs=1e-6)


def test_a_residual_is_interpolated_with_its_own_length_and_honest_errors():
    rng = np.random.default_rng(0)
    places = np.column_stack([rng.uniform(0, 1, (900, 2)), np.zeros(900)])
    length = constants.LENGTHS[-2]
    distances = np.sqrt(3) * np.linalg.norm(places[:, None] - places, axis=-1) / length
    covariance = 0.95 * (1 + distances) * np.exp(-distances) + 0.05 * np.eye(900)
    field = 2 * np.linalg.cholesky(covariance) @ rng.standard_normal(900)
    fitted = Interpolator.of(2.0, 0.0, places[:300], field[None, :300], np.zeros(300), 1.0, 0.9)
    mean, sd = fitted.at(places[300:], np.ones(600, bool))
    assert fitted.length == length
    np.testing.assert_allclose(mean[0], covariance[300:, :300] @ np.linalg.solve(covariance[:300, :300], field[:300]))
    assert np.std((field[300:] - mean[0]) / sd) == pytest.approx(1, abs=0.1)
