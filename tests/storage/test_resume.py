import errno
import shutil
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
import xarray as xr
from conftest import dome_at
from dask.callbacks import Callback
from faults import TOML, assert_same_results, run_on_threads, snapshot, write_inputs
from fsspec.implementations.local import LocalFileSystem
from zarr.storage import LocalStore

import icecal_dist as ic
from icecal_dist.parallel import blockwise, cluster
from icecal_dist.sampling import chains
from icecal_dist.sampling.sampler import PlainTarget
from icecal_dist.settings import SamplingSettings
from icecal_dist.storage import checkpoint
from icecal_dist.storage.store import Store

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")


@pytest.fixture(scope="module")
def config(tmp_path_factory):
    return write_inputs(tmp_path_factory.mktemp("inputs"))


@pytest.fixture(scope="module")
def undisturbed(config):
    return Path(run_on_threads(config, Path(config).parent / "undisturbed.zarr").path)


@pytest.fixture
def copy(undisturbed, store):
    return shutil.copytree(undisturbed, store)


@pytest.fixture
def steps_run(monkeypatch):
    """The length of each round that any chain really runs."""
    lengths, advance = [], chains.advance

    def counted(target, state, steps):
        lengths.append(steps)
        return advance(target, state, steps)

    monkeypatch.setattr(chains, "advance", counted)
    return lengths


def test_a_finished_study_is_not_written_again(config, copy):
    before = snapshot(copy)
    run_on_threads(config, copy)
    assert snapshot(copy) == before


def test_a_finished_study_computes_nothing(tmp_path, store):
    config = write_inputs(tmp_path / "inputs", "[synthetic]\n")
    first = set(run_on_threads(config, store).posteriors)
    tasks = []
    with Callback(pretask=lambda key, *_: tasks.append(key)), mock.patch.object(cluster, "as_task") as our_task:
        again = set(run_on_threads(config, store).posteriors)
    assert (again, our_task.call_args_list, tasks) == (first, [], [])


def test_only_what_depends_on_a_changed_file_is_done_again(copy, tmp_path):
    config = write_inputs(tmp_path / "inputs")
    fitted = snapshot(copy, "e[nm]*/**/*")
    dome_at(0.6, 2200).to_netcdf(tmp_path / "inputs" / "observed.nc")
    posteriors = run_on_threads(config, copy, "calibrate").posteriors.values()
    assert snapshot(copy, "e[nm]*/**/*") == fitted
    assert [float(tree["posterior"]["radius"].median()) for tree in posteriors] == pytest.approx([0.8, 0.6], abs=0.08)

    runs = xr.load_dataset(tmp_path / "inputs" / "runs.nc")
    runs["thickness"][3, 6, 8] += 1
    runs.to_netcdf(tmp_path / "inputs" / "runs.nc")
    with pytest.raises(ic.InputError, match="different runs"):
        run_on_threads(config, copy)


def test_a_larger_budget_lengthens_the_chains_to_those_of_one_long_run(copy, tmp_path, steps_run):
    config = write_inputs(tmp_path / "inputs")
    Path(config).write_text(TOML.replace("max_steps = 120", "max_steps = 160"))
    extended = list(run_on_threads(config, copy, "calibrate").posteriors.items())
    assert [tree.attrs["steps"] for _, tree in extended] == [120, 160]
    assert steps_run == [50, 50, 10, 10]  # the first 100 were read, and the cut-off round was run in full
    name, tree = extended[1]
    xr.testing.assert_equal(run_on_threads(config, tmp_path / "long.zarr", "calibrate").posteriors[name], tree)


def test_an_interrupted_fit_goes_on_from_its_last_sweep(config, undisturbed, store, monkeypatch):
    expected = next(iter(ic.open(undisturbed).emulators.values()))
    turns, reached = [], checkpoint.Loop.reached

    def interrupt(loop, state, blocks):
        reached(loop, state, blocks)
        turns.append(state)
        if len(turns) in (2, 3, 5):
            raise KeyboardInterrupt

    monkeypatch.setattr(checkpoint, "INTERVAL_SECONDS", 0)
    monkeypatch.setattr(checkpoint.Loop, "reached", interrupt)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            run_on_threads(config, store, "fit")
    study = run_on_threads(config, store, "fit")
    xr.testing.assert_equal(study.emulators[expected.name].predict(study.table), expected.predict(study.table))
    # No sweep was run twice. A basis saves after each but its first and last.
    assert len(turns) == sum(expected.diagnostics[part]["sweeps"] - 2 for part in ("presence", "thickness"))
    assert not list(store.rglob("*.npz"))


class Ramp(PlainTarget):
    parameters = 1

    def __init__(self, slope):
        self.slope = slope

    def features(self, levels):
        return self.slope * levels


def test_a_stricter_rule_and_a_damaged_checkpoint_give_the_same_chains(store, steps_run):
    strict = SamplingSettings(chains=2, min_ess=1e6, max_steps=225)
    expected = chains.run_chains(Ramp(3), strict).levels
    with checkpoint.kept_in(Store.at(store), "stage", lasting=True):
        assert chains.run_chains(Ramp(3), SamplingSettings(chains=2, min_ess=1, max_rhat=2)).steps == 100
        steps_run.clear()
        np.testing.assert_array_equal(chains.run_chains(Ramp(3), strict).levels, expected)
        assert steps_run == [50, 50, 75, 75]

        (middle,) = store.rglob("100-150.npz")
        content = bytearray(middle.read_bytes())
        content[len(content) // 2] ^= 1
        middle.write_bytes(content)
        steps_run.clear()
        np.testing.assert_array_equal(chains.run_chains(Ramp(3), strict).levels, expected)
        assert steps_run == [50, 50]


def test_densities_of_one_stage_do_not_share_chains(store):
    short = SamplingSettings(chains=2, max_steps=10)
    with checkpoint.kept_in(Store.at(store), "stage"):
        rising, falling = (chains.run_chains(Ramp(slope), short).levels.mean() for slope in (9, -9))
    assert falling < 0.3 < 0.7 < rising
    assert not list(store.rglob("*.npz"))


def test_a_checkpoint_returns_what_was_saved_and_never_unpickles(store):
    value = {"state": ("MT", np.arange(3, dtype="u4"), 0.1 + 0.2, None), "parts": [np.float32(2), np.zeros((0, 2))]}
    checkpoint.save("outside", value)
    assert checkpoint.load("outside") is None
    with checkpoint.kept_in(Store.at(store), "stage"):
        checkpoint.save("inside", value)
        assert repr(checkpoint.load("inside")) == repr(value)
        with pytest.raises(TypeError):
            checkpoint.save("objects", np.array([{}]))
        (path,) = store.rglob("*.npz")
        np.savez(path, outline=np.frombuffer(b'{"array": "a0"}', "u1"), a0=np.array([{}]))
        assert checkpoint.load("inside") is None


def test_a_loop_resumes_from_its_last_state_unless_a_block_is_lost(store, monkeypatch):
    monkeypatch.setattr(checkpoint, "INTERVAL_SECONDS", 0)
    with checkpoint.kept_in(Store.at(store), "stage"):
        loop = checkpoint.Loop("loop")
        for turn in range(3):
            loop.reached(turn, blockwise.map_blocks(np.full, [1, 2], fill_value=turn))
        state, blocks = checkpoint.Loop("loop").resume()
        assert (state, [list(block) for block in blockwise.compute(blocks)]) == (2, [[2], [2, 2]])
        (block,) = store.rglob("1.npz")
        block.unlink()
        assert checkpoint.Loop("loop").resume() is None


class Disk:
    """Fails every write of a study's data from a chosen one on, as a full disk does."""

    def __init__(self, monkeypatch, study):
        self.empty()
        zarr_set, pipe_file = LocalStore.set, LocalFileSystem.pipe_file

        def full(path):
            if "writers" in path.parts or not path.is_relative_to(study):
                return False
            self.room -= path.relative_to(study).parts[0] == self.place
            return self.room < 0

        async def set_or_fail(store, key, value):
            if full(store.root / key):
                raise OSError(errno.ENOSPC, "No space left on device")
            await zarr_set(store, key, value)

        def pipe_or_fail(filesystem, path, content):
            if full(Path(path)):
                pipe_file(filesystem, path, content[: len(content) // 2])
                raise OSError(errno.ENOSPC, "No space left on device")
            pipe_file(filesystem, path, content)

        monkeypatch.setattr(LocalStore, "set", set_or_fail)
        monkeypatch.setattr(LocalFileSystem, "pipe_file", pipe_or_fail)

    def fill(self, place, after):
        self.place, self.room = place, after

    def empty(self):
        self.fill(None, 0)


def test_a_disk_that_fills_in_every_stage_costs_nothing(config, undisturbed, store, monkeypatch):
    disk = Disk(monkeypatch, store)
    for place, after in [
        ("zarr.json", 0),
        ("ensembles", 3),
        ("zarr.json", 0),  # now the catalogue
        ("emulators", 4),
        ("checkpoints", 1),
        ("posteriors", 9),
        ("projections", 2),
    ]:
        disk.fill(place, after)
        with pytest.raises((OSError, ic.InputError), match="No space left"):
            run_on_threads(config, store)
        if (store / "zarr.json").exists():
            assert not Store.at(store).names(place)
    disk.empty()
    run_on_threads(config, store)
    assert_same_results(store, undisturbed)
    assert not list(store.rglob(".partial-*"))


def test_a_failed_overwrite_leaves_the_old_study_whole(copy, undisturbed, runs, table, monkeypatch):
    disk = Disk(monkeypatch, copy)
    disk.fill("ensembles", after=6)
    with pytest.raises(OSError, match="No space left"):
        ic.ingest(runs, table, copy, overwrite=True)
    assert_same_results(copy, undisturbed)
    disk.empty()
    ic.ingest(runs, table, copy, overwrite=True)
    assert not (copy / "checkpoints").exists()
