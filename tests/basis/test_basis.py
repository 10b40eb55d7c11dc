import dask.array as da
import distributed
import numpy as np
import pytest
from conftest import dome, dome_table
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize
from scipy.special import expit

from icecal_dist.basis.algebra import rebalance
from icecal_dist.basis.logistic import MEAN_RIDGE, PresenceBlock
from icecal_dist.basis.sweep import presence_basis, thickness_basis
from icecal_dist.parallel.launch.options import ClusterSettings
from icecal_dist.workflow.connection import connect

TIGHT = {"tolerance": 1e-11, "max_sweeps": 2000}


def blocks(values, cells=17):
    return da.from_array(values, chunks=(-1, cells))


def fitted(basis):
    table = basis.table.compute()
    return table[:, 0] + basis.scores @ table[:, 1 : basis.components + 1].T


def test_logistic_pca_finds_the_optimum_of_a_general_optimiser():
    rng = np.random.default_rng(0)
    n, p, rank = 30, 24, 2
    values = (rng.random((n, p)) < expit(2 * rng.normal(size=(n, rank)) @ rng.normal(size=(rank, p)))) * 1.0
    values[:, 5] = values[:, 4]
    values[rng.random((n, p)) < 0.05] = np.nan
    signs = np.nan_to_num(2 * values - 1)

    def loss(flat):
        mean, scores, loadings = flat[:p], flat[p : p + n * rank], flat[p + n * rank :]
        logits = mean + scores.reshape(n, rank) @ loadings.reshape(rank, p)
        penalty = MEAN_RIDGE * mean @ mean + loadings @ loadings + p / n * scores @ scores
        return (np.logaddexp(0, -signs * logits) * np.abs(signs)).sum() + penalty / 2

    reference = optimize.minimize(loss, 0.1 * rng.normal(size=p + (n + p) * rank), method="BFGS")
    basis = presence_basis(blocks(values), rank, 1.0, 0, **TIGHT)
    assert basis.factors.converged
    assert basis.factors.loss == pytest.approx(reference.fun, rel=1e-6)


def test_em_pca_of_complete_data_is_the_truncated_svd():
    rng = np.random.default_rng(1)
    values = 50 + rng.normal(size=(25, 6)) * [9, 7, 5, 1, 1, 1] @ rng.normal(size=(6, 40)) / 3
    left, singular, right = np.linalg.svd(values - values.mean(axis=0))
    expected = values.mean(axis=0) + left[:, :3] * singular[:3] @ right[:3]
    basis = thickness_basis(blocks(values), np.asarray, 3, 1e-8, 0, **TIGHT)
    np.testing.assert_allclose(fitted(basis), expected, atol=1e-4)
    np.testing.assert_allclose(basis.scores.T @ basis.scores / 25, np.eye(3), atol=1e-9)


def test_em_pca_recovers_the_values_that_absence_hides():
    rng = np.random.default_rng(2)
    whole = 30 + rng.normal(size=(40, 2)) @ rng.normal(size=(2, 50))
    basis = thickness_basis(blocks(whole * (rng.random(whole.shape) > 0.3)), np.asarray, 2, 1e-5, 0, **TIGHT)
    np.testing.assert_allclose(fitted(basis), whole, atol=1e-3)


def test_a_solver_that_runs_out_of_sweeps_says_so():
    values = dome(dome_table()).values.reshape(48, -1)
    assert not presence_basis(blocks(values, 100), 3, 1.0, 0, tolerance=1e-12, max_sweeps=3).factors.converged


def test_presence_that_never_varies_needs_no_component():
    basis = presence_basis(blocks(np.tile([1.0, 0, 2], (20, 5))), 4, 1.0, 0)
    assert (basis.components, basis.factors.converged) == (0, True)
    np.testing.assert_array_equal(fitted(basis)[0] > 0, np.tile([True, False, True], 5))


def test_cells_outside_the_sample_get_the_loadings_of_a_search_from_nothing():
    values = dome(dome_table()).values.reshape(48, -1)
    basis = presence_basis(blocks(values[:, ::3], 100), 3, 1.0, 0, precision=np.float32)
    expected = basis.factors.table(PresenceBlock.of(values))
    design = np.column_stack([np.ones(48), basis.scores])
    found = basis.extension()(values)
    np.testing.assert_allclose(expit(found[:, :4] @ design.T), expit(expected[:, :4] @ design.T), atol=0.02)


def test_chunks_and_scheduler_change_the_bases_only_by_round_off():
    values = dome(dome_table()).values.reshape(48, -1)

    def both(cells):
        presence = presence_basis(blocks(values, cells), 3, 1.0, 0)
        thickness = thickness_basis(blocks(values, cells), np.log, 4, 1.0, 0)
        return [part for basis in (presence, thickness) for part in (basis.scores, basis.table.compute())]

    reference, rechunked = both(192), both(7)
    with connect(ClusterSettings(workers=2)) as client:
        with distributed.get_task_stream() as stream:
            on_processes = both(50)
        assert len({task["worker"] for task in stream.data}) == 2
        assert client.scheduler.address.startswith("tcp://127.0.0.1")
        assert client.dashboard_link.startswith("http://127.0.0.1")
    for other in (rechunked, on_processes):
        for expected, found in zip(reference, other, strict=True):
            np.testing.assert_allclose(found, expected, atol=1e-8)


@given(st.integers(0, 10**6), st.integers(1, 4))
def test_rebalancing_keeps_the_fit(seed, rank):
    rng = np.random.default_rng(seed)
    scores, loadings = rng.normal(size=(12, rank)), rng.normal(size=(9, rank + 1))
    unit, remap, singular = rebalance(scores, loadings.T @ loadings, rng.normal(size=rank), 0)
    new = loadings @ remap
    before = loadings[:, 0] + scores @ loadings[:, 1:].T
    np.testing.assert_allclose(new[:, 0] + unit * singular @ new[:, 1:].T, before, atol=1e-8)
