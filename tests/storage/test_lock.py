import errno
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import xarray as xr
from conftest import SMALL
from faults import write_inputs
from fsspec.implementations.local import LocalFileSystem

import icecal_dist as ic
from icecal_dist.cli.arguments import main
from icecal_dist.storage import lock
from icecal_dist.storage.store import Store
from icecal_dist.study.cache import cached_result
from icecal_dist.study.recipe import Recipe

HOLD = """
import sys
from icecal_dist.storage import lock, store
with lock.writing(store.Store.at(sys.argv[1])):
    print("writing", flush=True)
    sys.stdin.read()
"""
RECIPE = Recipe("validations", {}, {})
KEY = RECIPE.key


def result():
    return {"figures": xr.Dataset({"mae": 1.0})}


@pytest.fixture
def target(runs, table, store):
    return Store.at(ic.ingest(runs, table, store).path)


@pytest.fixture
def short_lease(monkeypatch):
    monkeypatch.setattr(lock, "RENEW_SECONDS", 0.02)
    monkeypatch.setattr(lock, "LEASE_SECONDS", 0.3)


def test_a_second_writer_is_refused_until_the_first_is_killed(target, runs, table, store, tmp_path, capsys):
    cached_result(target, RECIPE, "kept", result)
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
    with subprocess.Popen([sys.executable, "-c", HOLD, store], **pipes) as first:
        assert first.stdout.readline()
        target.write("validations", "f" * 16, result())  # as if the first writer were half way through it
        with pytest.raises(ic.InputError, match=f"being written by process {first.pid} "):
            ic.fit(ic.open(store), "paper", **SMALL)
        with pytest.raises(ic.InputError, match="one writer at a time"):
            ic.ingest(2 * runs, table, store, overwrite=True)
        assert main(["run", write_inputs(tmp_path / "inputs"), "--store", str(store)]) == 2
        assert "one writer at a time" in capsys.readouterr().err
        assert list(ic.open(store).validations) == [cached_result(target, RECIPE, "kept", result)]
        assert len(target.entries("validations")) == 3
        first.kill()
    cached_result(target, RECIPE, "again", result)
    assert target.entries("validations") == [KEY, "zarr.json"]
    assert not (store / "writers").exists()


def test_a_writer_on_another_machine_counts_for_as_long_as_it_renews(target, short_lease, monkeypatch):
    with monkeypatch.context() as elsewhere:
        elsewhere.setattr(lock, "_machine", lambda: "node7_1")
        other = lock._Claim(target)
    other.take()
    with monkeypatch.context() as patient:
        patient.setattr(lock, "LEASE_SECONDS", 600)
        with pytest.raises(ic.InputError, match="on node7"):
            cached_result(target, RECIPE, "kept", result)
    other.release()
    target.put(other.path, b"left behind")
    with pytest.warns(ic.InputWarning, match="This process takes over"):
        cached_result(target, RECIPE, "kept", result)
    assert target.holds("validations", KEY)


def test_a_writer_that_was_replaced_enters_nothing(target):
    def overtaken():
        target.remove("writers")
        return result()

    with pytest.raises(ic.InputError, match="lost its lock"):
        cached_result(target, RECIPE, "kept", overtaken)
    assert not target.names("validations")


def test_threads_write_together_and_compute_a_shared_result_once(target):
    together, calls = threading.Barrier(3, timeout=120), []

    def compute():
        calls.append(together.wait())
        return result()

    with ThreadPoolExecutor(6) as pool:
        names = list(
            pool.map(
                lambda digit: cached_result(target, Recipe("validations", {}, {"digit": digit}), "v", compute), "aabbcc"
            )
        )
    assert len(calls) == 3
    assert set(target.names("validations")) == set(names)


def test_a_read_only_study_opens_and_says_why_it_takes_no_more(target, store, monkeypatch):
    def refuse(*_, **__):
        raise OSError(errno.EROFS, "Read-only file system")

    name = cached_result(target, RECIPE, "kept", result)
    monkeypatch.setattr(LocalFileSystem, "pipe_file", refuse)  # file modes would not stop root
    assert ic.open(store).validations[cached_result(target, RECIPE, "kept", result)]["mae"] == 1
    with pytest.raises(ic.InputError, match=r"Cannot write to .*Read-only"):
        ic.fit(ic.open(store), "paper", **SMALL)
    assert list(ic.open(store).validations) == [name]


def test_a_writer_killed_while_making_the_study_is_not_in_the_way(runs, table, store, short_lease):
    (store / "writers").mkdir(parents=True)
    (store / "writers" / "node7_1_1_1").touch()
    (store / "zarr.0a1b.partial").write_text("{")
    with pytest.warns(ic.InputWarning, match="This process takes over"):
        assert len(ic.ingest(runs, table, store).table) == len(table)


def test_credentials_in_addresses_are_never_stored(target, store):
    sources = ["https://name:hunter2@example.org/a.zarr", "https://example.org/b?X-Amz-Signature=hunter2&v=1"]
    about = xr.Dataset(attrs={"ingest": {"runs": [*sources, "https://example.org/c?page=2"]}})
    target.write("validations", KEY, {"about": about})
    stored = target.read("validations", KEY, "about").attrs["ingest"]["runs"]
    assert stored == ["https://example.org/a.zarr", "https://example.org/b", "https://example.org/c"]
    with pytest.raises(ic.InputError, match="must not hold credentials") as caught:
        ic.open("memory://name:hunter2@bucket/study.zarr")
    assert "hunter2" not in str(caught.value)
