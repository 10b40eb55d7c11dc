"""Studies stored by each released format must open, whole, for ever. Never make these files again."""

import shutil

import numpy as np
import pytest
import zarr
from conftest import QUICK, ROOT, SMALL, dome, dome_at, dome_table
from mixed import mixed_runs, mixed_table

import icecal_dist as ic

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


@pytest.fixture
def released(tmp_path):
    shutil.unpack_archive(ROOT / "tests" / "data" / "format-1.tar.xz", tmp_path)
    return ic.open(tmp_path / "study.zarr")


@pytest.mark.parametrize("version", [1, 2])
def test_every_stored_number_is_read_as_it_was_written_before_and_after_a_write(tmp_path, version):
    shutil.unpack_archive(ROOT / "tests" / "data" / f"format-{version}.tar.xz", tmp_path)
    study = ic.open(tmp_path / "study.zarr")
    catalogue = study.store.catalogue()

    def stored(kind, key, part):
        group = zarr.open_group(tmp_path / "study.zarr" / kind / key / part, mode="r")
        return {name: group[file][...] for file, name in group.attrs["variables"]}

    for _ in range(2):
        for name, key in catalogue["posteriors"].items():
            for parameter, draws in stored("posteriors", key, "posterior").items():
                assert study.posteriors[name]["posterior"][parameter].values.tolist() == draws.tolist()
            assert ic.summary(study, name).calibrated.emulator.name == study.posteriors[name].attrs["emulator"]
        for name, key in catalogue["projections"].items():
            np.testing.assert_array_equal(study.projections[name], *stored("projections", key, "draws").values())
        for kind in {"validations", "checks", "sensitivities", "history_matches"} & set(catalogue):
            for name, key in catalogue[kind].items():
                for figure, values in stored(kind, key, "figures").items():
                    np.testing.assert_array_equal(getattr(study, kind)[name][figure], values)
        ic.sensitivity(study.emulators["robust"], samples=64, seed=7)


def test_an_outdated_result_is_renewed_and_stays_readable(released):
    old = released.posteriors["robust"]
    old_emulator = released.emulators["robust"]
    assert "earlier version" in ic.summary(released, old).verdict.findings[1].gist
    with pytest.warns(ic.InputWarning, match="made by an earlier version of icecal-dist, and is computed again"):
        emulator = ic.fit(released, name="robust", **SMALL)
    with pytest.warns(ic.InputWarning, match="made by an earlier version of icecal-dist, and is computed again"):
        renewed = ic.calibrate(emulator, old["observed_data"]["observed"], name="robust", **QUICK)
    assert "earlier version" not in str(ic.summary(released, renewed))
    assert "has not been validated" in str(ic.summary(released, renewed))
    kept = released.posteriors[f"earlier-{old.attrs['key']}"]
    assert kept["posterior"].to_dataset().identical(old["posterior"].to_dataset())
    assert ic.summary(released, kept).calibrated.emulator.key == old_emulator.key


def test_the_same_runs_are_recognised_though_more_of_their_files_is_now_read(released):
    table = dome_table(16)
    before = released.store.catalogue()
    assert ic.ingest(dome(table), table, released.path, outputs=["volume"]).store.catalogue() == before
    with pytest.raises(ic.InputError, match="already holds different runs"):
        ic.ingest(2 * dome(table), table, released.path, outputs=["volume"])


def test_cell_weights_that_were_wrong_are_renewed(released):
    table = dome_table(16)
    runs = dome(table)
    areas = (1e8 + runs.x * 1e3 + 0 * runs.y).assign_attrs(units="m2", standard_name="cell_area")
    content = runs.assign_attrs(cell_measures="area: area").to_dataset().assign(area=areas)
    with pytest.warns(ic.InputWarning, match="now have different coordinates or areas"):
        study = ic.ingest(content, table, released.path, variable="thickness", outputs=["volume"])
    assert np.ptp(study.emulators["robust"].model.map().ensemble.cells.weights) == 0
    assert np.ptp(ic.fit(study, "paper", **SMALL).model.map().ensemble.cells.weights) > 1
