import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, optimize, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

from icecal_dist.data.transforms import Transform
from icecal_dist.gp.likelihood import Profile
from icecal_dist.gp.process import GaussianProcess, Kernel
from icecal_dist.gp.search import fit_kernel
from icecal_dist.gp.splines import AdditiveSplines, choose_degrees

RNG = np.random.default_rng(0)
X = RNG.random((40, 3))
Y = np.column_stack([np.sin(4 * X[:, 0]) + X[:, 1], X[:, 2] ** 2]) + 0.05 * RNG.normal(size=(40, 2))
TREND = np.column_stack([np.ones(40), X[:, 1] ** 3])


@pytest.mark.parametrize("family", ["exponential", "matern32", "matern52"])
@pytest.mark.parametrize("terms", [0, 2])
def test_gradients_match_finite_differences(family, terms):
    profile, logs = Profile(family, X, Y, TREND[:, :terms]), np.log([0.4, 1.1, 2.0, 0.03])
    numeric = optimize.approx_fprime(logs, lambda point: profile(point)[0], 1e-7)
    np.testing.assert_allclose(profile(logs)[1], numeric, atol=1e-4)


def test_restricted_likelihood_is_that_of_the_error_contrasts():
    contrasts = np.linalg.svd(TREND)[0][:, 2:]

    def textbook(logs):
        matrix = np.exp(-(np.abs(X[:, None] - X) / np.exp(logs[:3])).sum(axis=2)) + np.exp(logs[3]) * np.eye(40)
        matrix, data = contrasts.T @ matrix @ contrasts, contrasts.T @ Y[:, 0]
        return -stats.multivariate_normal(cov=matrix * (data @ np.linalg.solve(matrix, data)) / 38).logpdf(data)

    profile = Profile("exponential", X, Y[:, :1], TREND)
    a, b = np.log([0.4, 1.1, 2.0, 0.03]), np.log([1.0, 0.3, 5.0, 0.2])
    assert profile(a)[0] - profile(b)[0] == pytest.approx(textbook(a) - textbook(b))


def test_fit_and_prediction_agree_with_scikit_learn():
    kernel = fit_kernel("matern52", X, Y[:, :1], X[:, :0])
    theirs = kernels.ConstantKernel() * kernels.Matern([1.0] * 3, (0.02, 200), nu=2.5) + kernels.WhiteKernel(0.01)
    reference = GaussianProcessRegressor(theirs).fit(X, Y[:, 0])
    new = np.random.default_rng(1).random((10, 3))
    mean, variance = GaussianProcess(kernel, X, Y[:, :1], X[:, :0]).predict(new, new[:, :0])
    expected_mean, expected_sd = reference.predict(new, return_std=True)
    assert kernel.converged
    np.testing.assert_allclose(mean[:, 0], expected_mean, atol=0.005)
    np.testing.assert_allclose(np.sqrt(variance[:, 0]), expected_sd, rtol=0.03)


def test_leave_one_out_equals_refitting():
    kernel = Kernel("exponential", (0.5, 1.0, 2.0), 0.01)
    mean, _ = GaussianProcess(kernel, X, Y, TREND).leave_one_out()
    for run in (0, 17):
        rest = np.arange(40) != run
        expected, _ = GaussianProcess(kernel, X[rest], Y[rest], TREND[rest]).predict(X[[run]], TREND[[run]])
        np.testing.assert_allclose(mean[run], expected[0])


def test_splines_span_the_textbook_natural_basis():
    x = np.sort(X[:, 0])
    knots, wide = np.quantile(x, np.linspace(0, 1, 5)), np.linspace(-2, 3, 60)

    def step(k):
        return ((wide - knots[k]).clip(0) ** 3 - (wide - knots[-1]).clip(0) ** 3) / (knots[-1] - knots[k])

    textbook = np.column_stack([wide**0, wide, *(step(k) - step(3) for k in range(3))])
    ours = AdditiveSplines.of(x[:, None], 4)(wide[:, None])
    assert ours.shape == textbook.shape
    np.testing.assert_allclose(ours @ np.linalg.lstsq(ours, textbook)[0], textbook, atol=1e-8)


def test_cross_validation_gives_curves_more_freedom_than_lines():
    rng = np.random.default_rng(3)
    x = rng.uniform(-1, 1, (200, 1))
    line, curve = choose_degrees(x, x, np.hstack([x, np.sin(5 * x)]) + 0.1 * rng.normal(size=(200, 2)))
    assert 1 <= line <= 2
    assert curve >= 4


@given(st.sampled_from(["q", "log", "identity"]), st.floats(1e-6, 1e5), st.floats(1e-3, 10))
def test_transforms_invert(name, value, switch):
    transform = Transform.named(name, switch)
    assert transform.backward(transform.forward(np.array([value])))[0] == pytest.approx(value)


@pytest.mark.parametrize("name", ["q", "log", "identity"])
@pytest.mark.parametrize(("mean", "sd"), [(0.3, 0.8), (-2.0, 1.5), (3.0, 0.2)])
def test_moments_match_quadrature(name, mean, sd):
    transform = Transform.named(name, 0.7)
    for power, found in enumerate(transform.moments(np.array([mean]), np.array([sd**2])), start=1):

        def integrand(h, power=power):
            return transform.backward(np.array(h)) ** power * stats.norm.pdf(h, mean, sd)

        assert found[0] == pytest.approx(integrate.quad(integrand, mean - 12 * sd, mean + 12 * sd)[0], rel=1e-5)
