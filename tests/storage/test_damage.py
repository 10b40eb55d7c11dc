"""A damaged study gives the intact answer or a clear error, and running again mends it."""

import errno
import itertools
import json
import os
import shutil
import tempfile
from pathlib import Path

import distributed
import fsspec
import numpy as np
import pytest
from conftest import ROOT, dome, dome_at, dome_table
from hypothesis import given, settings
from hypothesis import strategies as st

import icecal_dist as ic
from icecal_dist.cli import main
from icecal_dist.storage import checkpoint, checksums
from icecal_dist.storage.store import Store
from icecal_dist.study import health

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")

TABLE = dome_table(16)
RUNS = dome(TABLE)
READS = {
    "runs": lambda study: study.runs.compute(),
    "table": lambda study: study.table.to_xarray(),
    "maps": lambda study: study.emulators["paper"].predict(TABLE[:2]),
    "posterior": lambda study: study.posteriors["paper"],
}


def ingest(store):
    return ic.ingest(RUNS, TABLE, store, outputs=["volume"])


def run(store):
    emulator = ic.fit(ingest(store), "paper", presence_components=2, thickness_components=2, name="paper")
    ic.calibrate(emulator, dome_at(0.7, 1500), chains=2, max_steps=8, name="paper")


def harm(path, how, where=0.5):
    content = bytearray(path.read_bytes())
    at = int(where * len(content))
    if how == "delete":
        path.unlink()
    elif how == "truncate":
        path.write_bytes(content[:at])
    else:
        content[at] ^= 1
        path.write_bytes(content)


def faults(store):
    return list(health.verify(Store.at(store)))


def block(store):
    return store / "ensembles" / Store.at(store).names("ensembles")["ensemble"] / "values/c/0/0"


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    run(store := tmp_path_factory.mktemp("finished") / "study.zarr")
    return store, {name: read(ic.open(store)) for name, read in READS.items()}


@pytest.fixture
def released(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "data" / "format-1.tar.xz", tmp_path)
    return tmp_path / "study.zarr"


@pytest.mark.slow
@settings(max_examples=12)
@given(data=st.data(), how=st.sampled_from(["delete", "truncate", "alter"]), where=st.floats(0, 0.999))
def test_any_one_file_may_be_damaged(finished, data, how, where):
    original, intact = finished
    top = data.draw(st.sampled_from(sorted(original.iterdir())))  # or most would be the posterior's
    name = data.draw(st.sampled_from([path for path in sorted([top, *top.rglob("*")]) if path.is_file()]))
    with tempfile.TemporaryDirectory() as folder:
        store = shutil.copytree(original, Path(folder, "study.zarr"))
        harm(store / name.relative_to(original), how, where)
        errors = []
        for label, read in READS.items():
            try:
                assert read(ic.open(store)).identical(intact[label])
            except ic.InputError as error:
                errors.append(str(error))
        assert all("is damaged" in error and "run the study again" in error for error in errors)
        run(store)
        assert not faults(store)
        for label, read in READS.items():
            assert read(ic.open(store)).equals(intact[label])


@pytest.mark.slow
def test_verify_finds_damage_in_every_file(finished, store):
    shutil.copytree(finished[0], store)
    target = Store.at(store)
    for kind, key in health.results(target):
        files = sorted(path for path in (store / kind / key).rglob("*") if path.is_file())
        for path, how in zip(files, itertools.cycle(["delete", "truncate", "alter"])):
            content = path.read_bytes()
            harm(path, how)
            assert health.damage(target, kind, key, thorough=True), (path, how)
            path.write_bytes(content)
    assert not faults(store)


@pytest.mark.parametrize("how", ["delete", "truncate", "alter"])
def test_a_damaged_block_is_named_and_copied_again(store, how, capsys):
    study = ingest(store)
    harm(block(store), how)
    with pytest.raises(ic.InputError, match=r"ensemble 'ensemble' .* is damaged: values/c/0/0 .* repeat `ingest`"):
        study.runs.compute()
    assert main(["verify", str(store)]) == 2
    assert "values/c/0/0" in capsys.readouterr().err
    np.testing.assert_array_equal(ingest(store).runs, RUNS)
    assert main(["verify", str(store)]) == 0


@pytest.mark.parametrize("how", ["delete", "truncate", "alter"])
def test_a_released_study_shows_a_damaged_block_and_keeps_its_results(released, how):
    before = Store.at(released).catalogue()
    harm(block(released), how)
    assert "'ensemble'" in str(health.damage(Store.at(released), "ensembles", before["ensembles"]["ensemble"]))
    with pytest.raises(ic.InputError, match="is damaged"):
        ic.open(released).runs.compute()
    np.testing.assert_array_equal(ingest(released).runs, RUNS)
    assert Store.at(released).catalogue() == before


def test_a_released_study_is_sound_until_it_loses_draws(released):
    assert not faults(released)
    key = Store.at(released).names("posteriors")["paper"]
    (released / "posteriors" / key / "posterior/radius/c/0/0").unlink()
    with pytest.raises(ic.InputError, match=r"posterior 'paper' .* is missing"):
        ic.open(released).posteriors["paper"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [('"format_version": 3', '"format_version": "3"', "format_version as '3'"), ('"ensemble"', '"ensembld"', "alter")],
)
def test_an_altered_catalogue_is_refused_and_restored(store, old, new, message):
    ingest(store)
    root = store / "zarr.json"
    root.write_text(root.read_text().replace(old, new))
    with pytest.raises(ic.InputError, match=message):
        ic.open(store)
    assert len(ingest(store).table) == 16


def test_a_study_without_checksums_still_reads_once_it_has_taken_the_new_format(released):
    ic.sensitivity(ic.open(released).emulators["paper"], samples=64)
    assert json.loads((released / "zarr.json").read_text())["attributes"]["format_version"] == 3
    assert not faults(released)
    np.testing.assert_array_equal(ic.open(released).runs, RUNS)


def test_a_new_study_cannot_pass_for_one_without_checksums(store):
    key = ingest(store).ensemble.key
    (store / "ensembles" / key / "zarr.json").write_bytes(checksums.group_metadata({}))
    with pytest.raises(ic.InputError, match="is damaged"):
        ic.open(store).runs.compute()


def test_a_stray_chunk_is_damage_and_other_stray_files_are_not(store):
    study = ingest(store)
    block(store).with_name(".DS_Store").write_text("icons")
    assert not faults(store)
    shutil.copy(block(store), block(store).with_name("7"))
    assert "values/c/0/7 does not belong" in str(faults(store))
    np.testing.assert_array_equal(ingest(store).runs, study.runs)
    assert not faults(store)


def test_a_checkpoint_whose_shape_is_altered_is_ignored(store):
    with checkpoint.kept_in(Store.at(store), "stage"):
        checkpoint.save("state", np.ones(9000))
        (path,) = store.rglob("state.npz")
        path.write_bytes(path.read_bytes().replace(b"(9000,)", b"(1000,)"))
        assert checkpoint.load("state") is None


def test_a_file_that_the_first_look_misses_is_looked_for_again(store, monkeypatch):
    """As on NFS, which recalls that a file was absent."""

    async def miss(*_):
        return None

    study = ingest(store)
    monkeypatch.setattr("zarr.storage.LocalStore.get", miss)
    np.testing.assert_array_equal(study.runs, RUNS)


def test_added_runs_are_rebuilt_by_the_same_calls(store):
    def grow():
        return ic.add_runs(ic.ingest(RUNS[:12], TABLE[:12], store), RUNS[12:], TABLE[12:])

    grow()
    harm(block(store), "delete")
    np.testing.assert_array_equal(grow().runs, RUNS)


@pytest.mark.slow
def test_a_large_ensemble_is_read_again_only_once_a_worker_has_met_damage(store, monkeypatch):
    monkeypatch.setattr(checksums, "SMALL_BYTES", 100)
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.Client(n_workers=1, threads_per_worker=1, **local):
        study = ingest(store)
        harm(block(store), "alter")
        assert health.damage(study.store, "ensembles", study.ensemble.key) is None
        with pytest.raises(ic.InputError, match="has been altered"):
            study.runs.compute()
        np.testing.assert_array_equal(ingest(store).runs, RUNS)


def test_an_object_store_is_checked_too(tmp_path):
    url = f"memory://{tmp_path.name}/study.zarr"
    study = ingest(url)
    fsspec.filesystem("memory").rm_file(f"{url}/ensembles/{study.ensemble.key}/values/c/0/0")
    with pytest.raises(ic.InputError, match="is missing"):
        study.runs.compute()
    np.testing.assert_array_equal(ingest(url).runs, RUNS)


def test_a_read_only_study_knows_its_runs_by_their_values(store, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EROFS, "Read-only file system")

    ingest(store)
    monkeypatch.setattr(Store, "put", refuse)
    monkeypatch.setattr(Store, "create_array", refuse)
    np.testing.assert_array_equal(ingest(store).runs, RUNS)
    with pytest.raises(ic.InputError, match="Cannot write"):
        ic.ingest(2 * RUNS, TABLE, store, outputs=["volume"])


def test_a_file_system_without_hard_links(store, monkeypatch):
    def refuse(*_):
        raise OSError(errno.EPERM, "Operation not permitted")

    monkeypatch.setattr(os, "link", refuse)
    np.testing.assert_array_equal(ingest(store).runs, RUNS)
