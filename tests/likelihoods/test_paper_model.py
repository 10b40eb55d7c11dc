"""The paper's posterior against dense formulas and against draws from its own model."""

from dataclasses import replace

import numpy as np
import pytest
from conftest import dome_at
from scipy import stats
from scipy.spatial.distance import cdist
from scipy.special import expit

from icecal_dist.data.cells import spread_points
from icecal_dist.emulators.decoder import Loadings
from icecal_dist.likelihoods.paper.densities import BinaryLikelihood, ThicknessLikelihood
from icecal_dist.likelihoods.paper.discrepancy import binary_likelihood, mismatch_basis, thickness_likelihood
from icecal_dist.likelihoods.paper.target import Hyperpriors, PaperTarget
from icecal_dist.parallel import cluster
from icecal_dist.parallel.launch.options import ClusterSettings
from icecal_dist.sampling.priors import Prior
from icecal_dist.sampling.sampler import advance, start_chain
from icecal_dist.workflow.connection import connect

PRIORS = Hyperpriors(error=(10, 11000), discrepancy=(2, 3000), presence=(2, 1), sill=(5, 6))


def inverse_gamma(prior):
    return stats.invgamma(prior[0], scale=prior[1])


def test_the_fast_posterior_equals_the_dense_one(paper):
    model, rng = paper.model.map(), np.random.default_rng(0)
    values = dome_at(0.6, 2100).values.ravel()
    values[::7] = np.nan
    binary, thickness = binary_likelihood(model, values), thickness_likelihood(model, values, 12, 3, 90.0)
    target = PaperTarget(model.scores, Prior.of(model.ensemble.space), binary, thickness, PRIORS)
    typical, tuning = target.start()
    target = target.tuned(tuning)
    nuisance = typical + 0.2 * rng.normal(size=(5, len(typical)))
    levels = rng.random((5, 2))
    features, state = target.features(levels), target._view(nuisance)
    x, log_jacobian = target._latent(features, state.white)
    sills = np.exp(state.log_sills) * target._sill_scales(features)

    cells, seen, positive = Loadings(model.table.compute(), 3), ~np.isnan(values), values > 0
    positions = model.ensemble.cells.positions
    left, singular, right = np.linalg.svd(np.exp(-cdist(positions[positive], spread_points(positions, 12)) / 90))
    k_r = left[:, :3] * singular[:3] * np.sign(right[:3, 0])
    k_u, k_v = cells.thickness[positive], mismatch_basis(cells.runs_present, np.full(192, 48), positive)
    assert k_v[seen].any()

    def dense(w):
        (mean,), (variance,) = model.scores.predict(levels[[w]])
        noise, r_var, v_var = np.exp([state.log_noise[w, 0], state.log_r_variance[w, 0], state.log_v_variance[w, 0]])
        psi, v, rho = x[w, :3], x[w, 3], state.correlation[w]
        centre = cells.thickness_mean[positive] + k_u @ mean[3:] + k_r @ rho * v * np.sqrt(r_var / v_var)
        covariance = k_u * (sills[w] * variance[3:]) @ k_u.T + r_var * k_r @ (np.eye(3) - np.outer(rho, rho)) @ k_r.T
        total = stats.multivariate_normal(centre, covariance + noise * np.eye(len(centre))).logpdf(values[positive])
        chance = expit(cells.logit_mean + cells.presence @ psi + k_v * v)
        total += stats.bernoulli.logpmf(positive, chance)[seen].sum()
        total += stats.norm.logpdf(psi, mean[:3], np.sqrt(variance[:3])).sum() + stats.norm.logpdf(v, 0, v_var**0.5)
        for prior, value in zip(PRIORS, (noise, r_var, v_var, sills[w]), strict=True):
            total += np.sum(inverse_gamma(prior).logpdf(value) + np.log(value))
        return total

    gap = target.log_prob(features, nuisance) - log_jacobian - [dense(w) for w in range(5)]
    np.testing.assert_allclose(gap, gap[0], atol=1e-6)


def test_the_mismatch_basis_is_finite_where_every_run_is_wrong():
    found = mismatch_basis(np.array([100, 0, 80, 40]), np.full(4, 100), np.array([False, True, False, False]))
    np.testing.assert_allclose(found, [np.log(399), -np.log(399), np.log(9), 0])


def test_refreshing_leaves_the_prior_alone_when_the_data_say_nothing(paper):
    """Every Gibbs and Metropolis update, and both changes of variables, against known marginals."""
    model = paper.model.map()
    silent = BinaryLikelihood(np.zeros(1), np.zeros((1, 4)), np.ones(1))
    nothing = ThicknessLikelihood(np.zeros((7, 7)), np.zeros(7), 0.0, 0)
    target = PaperTarget(model.scores, Prior.of(model.ensemble.space), silent, nothing, PRIORS)
    chain = start_chain(target, np.random.SeedSequence(0))
    wrong_tuning = (0.5 * np.eye(4), np.full(4, 0.3))
    _, draws = advance(target, replace(chain, tuning=wrong_tuning), 1500)
    known = {
        "error_sd": lambda sd: inverse_gamma(PRIORS.error).cdf(sd**2),
        "thickness_discrepancy_sd": lambda sd: inverse_gamma(PRIORS.discrepancy).cdf(sd**2),
        "presence_discrepancy_sd": lambda sd: inverse_gamma(PRIORS.presence).cdf(sd**2),
        "presence_discrepancy": stats.t(4, scale=np.sqrt(0.5)).cdf,
        "leading_correlation": stats.beta(2, 2, loc=-1, scale=2).cdf,
    }
    for name, cdf in known.items():
        assert stats.kstest(draws.stats[name][100:].ravel(), cdf).statistic < 0.025, name
    assert stats.kstest(draws.levels[100:].ravel(), "uniform").statistic < 0.025
    assert draws.stats["mean_sill_ratio"][100:].mean() == pytest.approx(1.5, rel=0.03)


def rank_and_width(space, model, cells, k_r, k_v, seed):
    """Draw everything from the prior, then data from the model; sample; and rank the truth."""
    rng = np.random.default_rng(seed)
    truth = rng.random(2)
    (mean,), (variance,) = model.predict(truth[None])
    noise, r_var, v_var = (inverse_gamma(prior).rvs(random_state=rng) for prior in PRIORS[:3])
    variance[3:] *= inverse_gamma(PRIORS.sill).rvs(4, random_state=rng)
    scores, v, rho = rng.normal(mean, np.sqrt(variance)), rng.normal(0, np.sqrt(v_var)), rng.normal(size=3)
    rho *= rng.random() ** (1 / 3) / np.linalg.norm(rho)
    r = rng.multivariate_normal(np.sqrt(r_var / v_var) * rho * v, r_var * (np.eye(3) - np.outer(rho, rho)))
    logit_basis = np.column_stack([cells.presence, k_v])
    present = rng.random(len(k_v)) < expit(cells.logit_mean + logit_basis @ [*scores[:3], v])
    basis = np.hstack([cells.thickness, k_r])[present]
    heights = basis @ [*scores[3:], *r] + rng.normal(0, np.sqrt(noise), len(basis))

    signs = np.where(present, 1.0, -1.0)
    binary = BinaryLikelihood(signs * cells.logit_mean, signs[:, None] * logit_basis, np.ones(len(signs)))
    thickness = ThicknessLikelihood(basis.T @ basis, basis.T @ heights, heights @ heights, len(heights))
    target = PaperTarget(model, Prior(space, {}), binary, thickness, PRIORS)
    chain = start_chain(target, np.random.SeedSequence(seed))
    draws = advance(target, chain, 60)[1].levels.reshape(-1, 2)
    return (draws < truth).mean(axis=0), np.ptp(np.quantile(draws, [0.05, 0.95], axis=0), axis=0)


@pytest.mark.slow
def test_truths_from_the_papers_own_model_are_covered_as_often_as_claimed(paper):
    model = paper.model.map()
    cells, positions = Loadings(model.table.compute(), 3), model.ensemble.cells.positions
    fixed = (
        model.ensemble.space,
        model.scores,
        cells,
        np.exp(-cdist(positions, spread_points(positions, 3)) / 90),
        np.sin(np.arange(192)),
    )
    with connect(ClusterSettings(workers=2)):
        results = cluster.run_tasks(rank_and_width, [(*fixed, seed) for seed in range(200)], "truths")
    ranks, widths = np.array(results).transpose(1, 0, 2)
    covered = {level: (np.abs(ranks - 0.5) < level / 2).mean(axis=0) for level in (0.5, 0.9)}
    print(f"coverage {covered}, width of 90% intervals {widths.mean(axis=0)} (prior 0.9)")
    for level, share in covered.items():
        np.testing.assert_allclose(share, level, atol=3 * np.sqrt(level * (1 - level) / 200))
    assert all(stats.kstest(column, "uniform").pvalue > 0.005 for column in ranks.T)
    assert (widths.mean(axis=0) < 0.45).all()
