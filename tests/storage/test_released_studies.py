"""Studies stored by each released format must open, whole, for ever. Never make these files again."""

import json
import shutil

import numpy as np
import pytest
from conftest import QUICK, ROOT, dome, dome_at, dome_table
from mixed import mixed_runs, mixed_table

import icecal_dist as ic
from icecal_dist.storage.store import Store

SHELVES = ("validations", "checks", "posteriors", "projections", "sensitivities", "history_matches", "suggestions")


def test_a_study_of_format_2_opens_and_goes_on(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "data" / "format-2.tar.xz", tmp_path)
    study, table = ic.open(tmp_path / "study.zarr"), mixed_table(14)
    emulator = study.emulators["robust"]
    assert study.table["law"].tolist() == table["law"].tolist()
    for name, runs in mixed_runs(table).items():
        np.testing.assert_allclose(study.variables[name], runs, rtol=1e-6, atol=1e-6)
        then = np.load(tmp_path / f"{name}.npy")
        np.testing.assert_allclose(emulator.predict(table[:3], of=name).to_array(), then, rtol=1e-5, atol=1e-3)
    (stored,) = study.projections.values()
    again = ic.project(emulator, "mixed", "rise", known={"scenario": "warm"}, less={"scenario": "control"}, seed=1)
    np.testing.assert_allclose(again.median(("chain", "draw")), stored.median(("chain", "draw")), rtol=0.1)
    assert study.posteriors["mixed"]["alone"]["observation"].values.tolist() == ["thinning", "mass"]
    assert "law" in str(ic.summary(study, "mixed"))
    numbers = ic.open(tmp_path / "numbers.zarr").emulators["robust"]
    np.testing.assert_allclose(numbers.predict(table[:3], of="mass")["value"], table["mass"][:3], rtol=0.02)


def test_a_study_of_format_1_opens_and_goes_on(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "data" / "format-1.tar.xz", tmp_path)
    study, table = ic.open(tmp_path / "study.zarr"), dome_table(16)
    np.testing.assert_allclose(study.runs, dome(table), rtol=1e-6)
    for shelf in SHELVES:
        assert [len(result) for result in getattr(study, shelf).values()]
    for method in ("robust", "paper"):
        emulator = study.emulators[method]
        then = np.load(tmp_path / f"{method}.npy")
        np.testing.assert_allclose(emulator.predict(table[:3]).to_array(), then, rtol=1e-5, atol=1e-3)
    posterior = ic.calibrate(study.emulators["robust"], dome_at(0.7, 1500), **QUICK)
    assert float(posterior["posterior"]["radius"].median()) == pytest.approx(0.7, abs=0.06)
    assert ic.report(study, tmp_path / "report.html", posteriors=["robust"]).stat().st_size


def test_results_of_an_older_algorithm_are_served_by_name_and_else_computed_beside(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "data" / "format-1.tar.xz", tmp_path)
    study = ic.open(tmp_path / "study.zarr")
    emulator, old = study.emulators["robust"], study.posteriors["robust"]
    observation, settings = old["observed_data"]["observed"], json.loads(old.attrs["settings"])
    with pytest.warns(ic.InputWarning, match="version 1 .* pass overwrite=True"):
        assert ic.calibrate(emulator, observation, name="robust", **settings).identical(old)
    beside = ic.calibrate(emulator, observation, **settings)
    assert beside.attrs["likelihood_version"] == 2
    assert study.posteriors["robust"].identical(old)
    renewed = ic.calibrate(emulator, observation, name="robust", overwrite=True, **settings)
    assert renewed["posterior"].to_dataset().identical(beside["posterior"].to_dataset())


def test_a_released_study_is_recognised_and_not_computed_again(tmp_path, monkeypatch):
    shutil.unpack_archive(ROOT / "tests" / "data" / "format-1.tar.xz", tmp_path)
    monkeypatch.setattr(Store, "write", lambda _, kind, *rest: pytest.fail(f"{kind} were computed again"))
    table = dome_table(16)
    study = ic.ingest(dome(table), table, tmp_path / "study.zarr", outputs=["volume"])
    before = study.store.catalogue()
    components = {"presence_components": 2, "thickness_components": 2}
    robust, paper = (ic.fit(study, method, name=method, **components) for method in ("robust", "paper"))
    ic.validate(robust)
    ic.sensitivity(robust, samples=64)
    ic.project(robust, study.posteriors["robust"], "volume")
    ic.calibrate(paper, study.posteriors["paper"]["observed_data"]["observed"], chains=2, max_steps=8, name="paper")
    assert study.store.catalogue() == before
