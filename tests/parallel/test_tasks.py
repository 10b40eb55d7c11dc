"""Tasks, block operations, and what travels with them."""

import pickle
import warnings

import dask.array as da
import distributed
import numpy as np
import pytest
from conftest import SMALL
from hypothesis import given, settings
from hypothesis import strategies as st

import icecal_dist as ic
from icecal_dist.errors import note
from icecal_dist.parallel import blockwise, cluster


@pytest.fixture
def client():
    options = {"processes": False, "n_workers": 1, "threads_per_worker": 1, "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(host="127.0.0.1", protocol="tcp", **options) as client:
        yield client


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.integers(1, 50), st.lists(st.integers(0, 49), min_size=1))
def test_passes_over_blocks_agree_with_numpy(width, cells):
    values = np.random.default_rng(0).random((3, 50))
    array = da.from_array(values, (-1, width))
    np.testing.assert_array_equal(blockwise.take_cells(array, np.array(cells), axis=1), values[:, cells])
    np.testing.assert_allclose(blockwise.sum_blocks(np.sum, blockwise.blocks_of(array), axis=1), values.sum(axis=1))


def test_large_values_stay_out_of_the_graph(client):
    large = np.ones(2**21)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert cluster.on_worker(np.sum, cluster.share(large)) == large.size
        assert sum(blockwise.compute(blockwise.map_blocks(np.sum, np.split(large, 32)))) == large.size


def test_a_step_on_a_worker_does_its_own_tasks_and_its_notes_reach_the_user(client):
    def step():
        note("Read this.")
        return cluster.run_tasks(abs, [(-1,), (-2,)]), blockwise.computed(da.ones(4, chunks=2).sum())

    with pytest.warns(ic.InputWarning, match="Read this"), distributed.get_task_stream(client) as stream:
        assert cluster.on_worker(step) == ([1, 2], 4)
    assert len(stream.data) == 1


def test_an_emulator_travels_as_its_address(runs, table, store):
    emulator = ic.fit(ic.ingest(runs, table, store, outputs="volume"), "paper", **SMALL)
    sent = pickle.dumps(emulator)
    assert len(sent) < 1000
    assert pickle.loads(sent).predict(table[:2]).identical(emulator.predict(table[:2]))
