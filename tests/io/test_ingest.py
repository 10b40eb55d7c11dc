import numpy as np
import pandas as pd
import pytest
import xarray as xr

import icecal_dist as ic


def same_study(study, runs, table):
    np.testing.assert_array_equal(study.runs.values, runs.values)
    np.testing.assert_array_equal(study.table.to_numpy(), table.drop(columns="run").to_numpy())


@pytest.mark.parametrize("form", ["netcdf", "zarr", "files", "dataset", "lazy", "run last"])
def test_every_form_gives_the_same_study_joined_on_ids(form, runs, table, store, tmp_path):
    shuffled = runs.isel(run=np.random.default_rng(0).permutation(48))
    source = {
        "dataset": shuffled.to_dataset(),
        "lazy": shuffled.chunk(run=5),
        "run last": shuffled.transpose(..., "run"),
    }
    if form == "netcdf":
        shuffled.to_netcdf(source.setdefault(form, tmp_path / "runs.nc"))
    if form == "zarr":
        shuffled.to_zarr(source.setdefault(form, tmp_path / "runs.zarr"), consolidated=False)
    if form == "files":
        source[form] = tmp_path / "run_[a]_{run}.nc"
        for run in shuffled:
            run.drop_vars("run").expand_dims(time=[5.0]).to_netcdf(tmp_path / f"run_[a]_{int(run.run):03}.nc")
    table.to_csv(tmp_path / "design.csv", index=False)
    same_study(ic.ingest(source[form], tmp_path / "design.csv", store, outputs=["volume"]), runs, table)


def test_runs_are_read_in_batches(runs, table, store, monkeypatch):
    monkeypatch.setattr("icecal_dist.io.ingest.survey.BATCH_BYTES", 5 * 192 * 4)
    study = ic.ingest(runs, table, store, chunk_cells=50)
    same_study(study, runs, table)
    assert study.ensemble.map().stored.chunks == (48, 50)


def test_nan_means_what_the_option_says(runs, table, tmp_path):
    runs[3, 6, 8] = np.nan
    with pytest.warns(ic.InputWarning, match="NaN is read as absent"):
        assert ic.ingest(runs, table, tmp_path / "a").runs[3, 6, 8] == 0
    assert ic.ingest(runs, table, tmp_path / "b", nan="unobserved").runs[3, 6, 8].isnull()


def test_adjustments_are_stated(runs, table, store):
    with pytest.warns(ic.InputWarning) as notes:
        study = ic.ingest(runs.drop_sel(run=5), table.assign(gravity=9.81), store, outputs=["volume"])
    said = " ".join(str(note.message) for note in notes)
    assert "'5' have no run" in said
    assert "'gravity' is the same in every run" in said
    assert list(study.parameters.index) == ["radius", "height"]
    assert "5" not in study.table.index


def poke(runs, value):
    return runs.where((runs.run != 7) | (runs.x > 0), value)


BAD = {
    "no variable 'thicknes'. Did you mean 'thickness'": lambda r, t: (
        r.to_dataset(),
        t,
        {"variable": "thicknes"},
    ),
    "holds the fields 'thickness', 'bed'": lambda r, t: (xr.Dataset({"thickness": r, "bed": r}), t, {}),
    "'47', which have no row": lambda r, t: (r, t.iloc[:-1], {}),
    "appear more than once": lambda r, t: (r, pd.concat([t, t.iloc[:1]]), {}),
    "run 7 has 12 negative": lambda r, t: (poke(r, -3), t, {}),
    "run 7 has 12 infinite": lambda r, t: (poke(r, np.inf), t, {}),
    "run 7 holds .* blew up": lambda r, t: (poke(r, 1.2345e20 * (1 + r.y)), t, {}),
    "every value is NaN": lambda r, t: (r.where(r.run != 7), t, {}),
    "no run has a positive": lambda r, t: (0 * r, t, {}),
    "needs at least 7": lambda r, t: (r[:4], t[:4], {}),
    "column 'radius' holds 'nan' for run '2'": lambda r, t: (
        r,
        t.assign(radius=t.radius.mask(t.run == 2)),
        {},
    ),
    "no column 'rise'": lambda r, t: (r, t, {"outputs": ["rise"]}),
    "no parameter 'radiu'": lambda r, t: (r, t, {"bounds": {"radiu": (0, 1)}}),
    "do not overlap its range": lambda r, t: (r, t, {"bounds": {"height": (1, 3)}}),
    "log scale needs": lambda r, t: (r, t, {"bounds": {"radius": (0, 2)}, "scale": {"radius": "log"}}),
    "'nan' is 'zero'": lambda r, t: (r, t, {"nan": "zero"}),
    "`time` has no use": lambda r, t: (r.expand_dims(level=2), t, {"time": "last"}),
    "no such file": lambda r, t: ("nowhere.nc", t, {}),
    "No file matches": lambda r, t: ("nowhere/{run}.nc", t, {}),
}


@pytest.mark.parametrize("message", BAD)
def test_bad_input_is_named_and_harms_nothing(message, runs, table, store):
    ic.ingest(runs, table, store)
    before = {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}
    bad_runs, bad_table, options = BAD[message](runs, table)
    with pytest.raises(ic.InputError, match=message):
        ic.ingest(bad_runs, bad_table, store, overwrite=True, **options)
    assert before == {path: path.read_bytes() for path in store.rglob("*") if path.is_file()}


def test_a_run_on_another_grid_is_refused_by_name(runs, table, store, tmp_path):
    for run in runs:
        run.assign_coords(x=run.x + (1e4 if run.run == 9 else 0)).to_netcdf(tmp_path / f"{int(run.run)}.nc")
    with pytest.raises(ic.InputError, match=r"9\.nc: its 'x' runs from"):
        ic.ingest(tmp_path / "{run}.nc", table, store)


def test_a_folder_that_is_not_a_study_is_never_replaced(runs, table, tmp_path):
    (tmp_path / "thesis.tex").write_text("precious")
    with pytest.raises(ic.InputError, match="is not a study"):
        ic.ingest(runs, table, tmp_path, overwrite=True)
    assert [path.name for path in tmp_path.iterdir()] == ["thesis.tex"]
