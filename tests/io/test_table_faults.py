"""Tables that used to be misread: labels, headers, logs of the runs, and runs that failed or come as columns."""

import unicodedata

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import RUNS, TABLE, write_runs

import icecal_dist as ic
from icecal_dist.cli.init import write_starter
from icecal_dist.io.options import IngestSettings
from icecal_dist.io.tables.layout import write_table
from icecal_dist.io.tables.table import read_table
from icecal_dist.workflow.config import load_config

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.errors.InputWarning")
RISE = TABLE["radius"] ** 2 + TABLE["height"] / 1e3


def read(tables, **options):
    return read_table(tables, IngestSettings(**options))


def labels(first, others):
    return read(TABLE.assign(law=[first, *(others * 6)[:11]]), categorical=["law"]).labels["law"]


def test_spellings_of_a_label_are_one_and_versions_are_two():
    assert labels("Weertman ", ["weertman", "budd"]) == ("budd", "weertman")
    assert labels(unicodedata.normalize("NFD", "névé"), ["névé", "ice"]) == ("ice", "névé")
    assert labels("1.10", ["1.1", "1.2"]) == ("1.1", "1.10", "1.2")
    assert labels("2.0", ["2", "0.50"]) == (0.5, 2)
    assert labels("ssp126", ["ssp245", "ssp585"]) == ("ssp126", "ssp245", "ssp585")
    for typo in ("weertmann", "wertman", "weert-man"):
        with pytest.raises(ic.InputError, match=f"'{typo}' in 1 of its rows, and 'weertman' in 6"):
            labels(typo, ["weertman", "budd"])


@pytest.mark.slow
def test_an_exported_posterior_has_numbers_for_labels(tmp_path, store):
    table = TABLE.assign(law=["weertman", "coulomb"] * 6, rise=RISE)
    study = ic.ingest(None, table, store, outputs=["rise"], categorical=["law"])
    posterior = ic.calibrate(ic.fit(study), ic.Observation(RISE.mean(), error=0.3), chains=2, max_steps=16)
    ic.export(study, posterior, tmp_path / "exports", figures=False)
    codes = xr.load_dataset(tmp_path / "exports/posterior.nc", group="posterior")["law"]
    np.testing.assert_array_equal(np.array(codes.attrs["labels"])[codes], posterior["posterior"]["law"])


def test_a_guarded_label_comes_back_as_it_was(tmp_path):
    write_table(TABLE.assign(law=["-x", "=a", "+b's"] * 4), tmp_path / "table.csv", False)
    assert read(tmp_path / "table.csv", categorical=["law"]).labels["law"] == ("+b's", "-x", "=a")


def test_a_second_header_row_is_no_run(tmp_path):
    two_levels = TABLE.assign(run=TABLE["run"] + 1).set_axis(pd.MultiIndex.from_product([TABLE.columns, [0]]), axis=1)
    two_levels.to_csv(tmp_path / "a.csv")
    for source in (two_levels, tmp_path / "a.csv"):
        np.testing.assert_allclose(read(source).parameters, TABLE[["radius", "height"]])
    two_levels.to_csv(tmp_path / "b.csv", index=False)
    with pytest.raises(ic.InputError, match="line 2 holds only zeros, as a second header"):
        read(tmp_path / "b.csv")


@pytest.mark.parametrize("prefix", ["", "run_"])
def test_runs_may_come_as_columns(prefix, tmp_path):
    outputs = pd.DataFrame({"rise_2050": RISE, "rise_2100": 2 * RISE}).set_axis(prefix + TABLE["run"].astype(str))
    outputs.T.to_csv(tmp_path / "named.csv", index_label="output")
    outputs.T.set_axis([2050, 2100]).to_csv(tmp_path / "timed.csv", index_label="year")
    for source in (outputs.T, tmp_path / "named.csv", tmp_path / "timed.csv"):
        found = read([TABLE, source], outputs=["rise"]).outputs
        assert list(found) == list(outputs)
        np.testing.assert_allclose(found, outputs)
    TABLE.set_index(outputs.index).drop(columns="run").T.to_csv(tmp_path / "design.csv", index_label="parameter")
    np.testing.assert_allclose(read(tmp_path / "design.csv").parameters, TABLE[["radius", "height"]])


def test_records_of_the_runs_are_left_out_and_doubtful_columns_refused(tmp_path):
    noise = np.random.default_rng(0).uniform(50, 90, 12)
    logged = TABLE.assign(wall_time=noise, cpuHours=noise[::-1], end=["RAN"] * 11 + ["CRASHED"], rise=RISE)
    study = ic.ingest(None, logged, tmp_path / "a", outputs=["rise"])
    assert (list(study.parameters.index), study.left_out) == (["radius", "height"], {"11": "CRASHED"})
    for name, values in {"fall": np.arange(12)[::-1] + 100, "case": noise.argsort() * 37, "n_iter": noise}.items():
        with pytest.raises(ic.InputError, match=f"'{name}'.*`parameters`"):
            ic.ingest(RUNS, TABLE.assign(**{name: values}), tmp_path / "b")
    assert len(ic.ingest(RUNS, TABLE.assign(n_iter=noise), tmp_path / "b", scale={"n_iter": "log"}).parameters) == 3


def test_failed_runs_are_left_out_and_keep_their_inputs(tmp_path, store):
    pattern = write_runs(tmp_path, RUNS[:11])
    (tmp_path / "run_0.nc").write_text("half written")
    table = TABLE.assign(status=["exit status 3"] + ["done"] * 8 + ["not run"] * 3)
    table.loc[0, "radius"] = 5
    study = ic.ingest(pattern, table, store)
    assert study.left_out == {"0": "exit status 3", "9": "not run", "10": "not run", "11": "not run"}
    assert study.ensemble.failed.to_dict("index") == {"0": {"radius": 5, "height": table["height"][0]}}
    assert study.ensemble.space.upper[0] == 5

    table.loc[11, "status"] = "timed out"
    assert list(ic.ingest(pattern, table, store).ensemble.failed.index) == ["0", "11"]
    study = ic.add_runs(ic.open(store), tmp_path / "none_{run}.nc", table[10:11].assign(status="no licence"))
    assert (list(study.ensemble.failed.index), len(study.runs)) == (["0", "11", "10"], 8)
    table.loc[10, "status"] = "done"
    study = ic.add_runs(study, pattern, table)
    assert list(study.ensemble.failed.index) == ["0", "11"]
    np.testing.assert_array_equal(study.runs, RUNS[[*range(1, 9), 10]])


def test_an_unusual_word_for_done_fails_no_run():
    assert list(read(TABLE.assign(status=["good"] * 11 + ["crashed"])).unfinished) == ["11"]
    assert list(read(TABLE.assign(status=["Done."] * 11 + ["no licence"])).unfinished) == ["11"]


def test_a_run_that_is_skipped_has_failed_only_if_it_has_no_sound_file(tmp_path):
    pattern = write_runs(tmp_path, RUNS[:11])
    for name, skip in {"a": [3, 11], "b": "unusable"}.items():
        assert list(ic.ingest(pattern, TABLE, tmp_path / name, skip=skip).ensemble.failed.index) == ["11"]


def test_added_runs_in_another_unit_are_converted(store):
    study = ic.ingest(RUNS[:9].assign_attrs(units="m"), TABLE[:9], store)
    ic.add_runs(study, (100 * RUNS[9:]).assign_attrs(units="cm"), TABLE[9:])
    np.testing.assert_allclose(study.runs, RUNS, rtol=1e-6)


@pytest.mark.parametrize("outputs", [None, ["rise"]])
def test_init_proposes_no_outcome_as_an_input_and_takes_gaps_in_results(outputs, tmp_path):
    table = TABLE.assign(rise=RISE, flux=RISE.where(TABLE["run"] != 4) ** 3, elapsed=RISE[::-1].to_numpy())
    table.assign(how=["RAN"] * 10 + ["CRASHED"] * 2).to_csv(tmp_path / "table.csv", index=False)
    (tmp_path / "seen.csv").write_text(f"output,value,error\nrise,{RISE.mean()},0.1\n")
    paths = [str(tmp_path / name) for name in ("table.csv", "seen.csv", "study.toml")]
    assert write_starter("none", *paths, outputs=outputs)[1] is None
    study = ic.ingest(store=tmp_path / "study.zarr", **load_config(paths[2]).ingest_options)
    assert (list(study.parameters.index), len(study.table)) == (["radius", "height"], 10)


def test_a_timer_that_an_earlier_release_calibrated_is_dropped_and_its_ensemble_kept(store, monkeypatch):
    table = TABLE.assign(wall_time=np.random.default_rng(0).uniform(5, 9, 12))
    with monkeypatch.context() as earlier:
        earlier.setattr("icecal_dist.study.ingest._READER", 1)
        old = ic.ingest(RUNS, table, store, parameters=["radius", "height", "wall_time"]).ensemble
    study = ic.ingest(RUNS, table, store)
    assert study.ensemble.space.names == ("radius", "height")
    assert study.ensemble_at(old.key).design.equals(old.design)
