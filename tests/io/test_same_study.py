"""What leaves a study the same, and what does not: the table's order and columns, and corrected files."""

import numpy as np
import pandas as pd
import pytest
from files import RUNS, TABLE, notes, write_runs

import icecal_dist as ic
from icecal_dist.io.options import IngestSettings
from icecal_dist.io.tables.designs import doubtful_parameters
from icecal_dist.io.tables.ids import id_order
from icecal_dist.io.tables.table import read_table

SHUFFLED = TABLE.sample(frac=1, random_state=1)


def test_the_order_of_the_rows_changes_nothing(tmp_path):
    first = ic.ingest(RUNS, TABLE, tmp_path / "a")
    second = ic.ingest(RUNS, SHUFFLED, tmp_path / "b")
    assert first.ensemble.key == second.ensemble.key
    assert second.runs.identical(first.runs)
    assert sorted(["b", "run10", "10", "run2", "009"], key=id_order) == ["009", "10", "b", "run2", "run10"]


def test_an_earlier_releases_study_in_its_tables_order_is_recognised_and_mended(store, monkeypatch):
    with monkeypatch.context() as released:
        released.setattr("icecal_dist.io.ingest.checked.id_order", lambda _: 0)
        released.setattr("icecal_dist.study.ingest.provenance", lambda: {"inference_library_version": "0.1.0"})
        key = ic.ingest(RUNS, SHUFFLED, store).ensemble.key
    assert ic.ingest(RUNS, TABLE[::-1], store).ensemble.key == key
    (store / "ensembles" / key / "values/c/0/0").unlink()
    with pytest.raises(ic.InputError, match="is damaged"):
        ic.ingest(2 * RUNS, TABLE, store)
    with pytest.warns(ic.InputWarning, match="copied again"):
        study = ic.ingest(RUNS, TABLE, store)
    assert study.ensemble.key == key
    np.testing.assert_array_equal(study.runs, RUNS[SHUFFLED["run"].to_numpy()])


def test_a_new_output_keeps_the_results_and_a_changed_one_is_refused(store):
    emulator = ic.fit(ic.ingest(RUNS, TABLE, store), "paper", presence_components=1, thickness_components=1)
    with pytest.warns(ic.InputWarning, match="are now 'rise'. Its results are kept"):
        study = ic.ingest(RUNS, SHUFFLED.assign(rise=SHUFFLED["height"] / 7), store, outputs=["rise"])
    np.testing.assert_array_equal(study.table["rise"], TABLE["height"] / 7)
    assert study.emulators[emulator.name].predict(TABLE[:1]).equals(emulator.predict(TABLE[:1]))
    for runs, divisor in [(RUNS, 8), (2 * RUNS, 7)]:
        with pytest.raises(ic.InputError, match="already holds different"):
            ic.ingest(runs, TABLE.assign(rise=TABLE["height"] / divisor), store, outputs=["rise"])


def test_a_longer_table_in_which_old_outputs_have_changed_is_refused(store):
    table = TABLE.assign(rise=TABLE["height"] / 7)
    ic.ingest(RUNS[:9], table[:9], store, outputs=["rise"])
    with pytest.raises(ic.InputError, match="already holds different"):
        ic.ingest(RUNS, table.assign(rise=table["rise"] + 1), store, outputs=["rise"])
    assert len(ic.ingest(RUNS, table, store, outputs=["rise"]).table) == len(table)


def test_new_runs_that_vary_a_new_column_are_refused(store):
    study = ic.ingest(RUNS[:9], TABLE[:9], store)
    with pytest.raises(ic.InputError, match="the new runs vary 'melt'"):
        ic.add_runs(study, RUNS[9:], TABLE[9:].assign(melt=[0.1, 0.5, 0.7]))
    assert len(ic.add_runs(study, RUNS[9:], TABLE[9:].assign(batch=2)).table) == 12


def test_added_stacked_runs_are_turned_to_the_studys_axes_and_must_share_its_projection(store):
    south = RUNS.assign_coords(crs=((), 0, {"epsg": 3031}))
    study = ic.ingest(south[:9], TABLE[:9], store)
    with pytest.raises(ic.InputError, match="has a different projection"):
        ic.add_runs(study, RUNS[9:].assign_coords(crs=((), 0, {"epsg": 3413})), TABLE[9:])
    turned = south[9:, ::-1].transpose("x", "run", "y")
    np.testing.assert_array_equal(ic.add_runs(study, turned, TABLE[9:]).runs, RUNS)


def test_runs_that_are_added_again_must_be_unchanged(store, tmp_path):
    table = TABLE.assign(rise=TABLE["height"] / 7)
    study = ic.ingest(RUNS[:9], table[:9], store, outputs=["rise"], region={"x": (2e4, 28e4)})
    pattern = write_runs(tmp_path, RUNS[9:])
    with notes() as said:
        ic.add_runs(study, pattern, table[9:])
        ic.add_runs(study, pattern, table)
    assert "already holds these runs" in said[-1]
    with pytest.raises(ic.InputError, match="different outputs of the runs '9', '10', '11'"):
        ic.add_runs(study, pattern, table[9:].assign(rise=1))
    flipped = RUNS.copy()
    flipped[10] = RUNS[10].values[::-1]  # which keeps its totals
    for source in (write_runs(tmp_path, flipped[9:]), flipped):
        with pytest.raises(ic.InputError, match=r"different maps of the runs '10'\. .*overwrite=True"):
            ic.add_runs(study, source, table)


def test_columns_that_are_no_parameters_are_named(store):
    timers = np.random.default_rng(0).uniform(5, 60, (3, 12))
    extra = {"case": TABLE["run"] + 101, "timeLoop": timers[0], "nIter": timers[1].round(), "cpu_s": timers[2]}
    extra |= {"copy": TABLE["radius"], "depth_km": -TABLE["height"] / 1000}
    with pytest.raises(ic.InputError) as refusal:
        ic.ingest(RUNS, TABLE.assign(**extra), store)
    for words in (
        "'case' counts the runs",
        "'timeLoop' looks like a timer",
        "'nIter'",
        "repeats 'radius'",
        "'depth_km'",
    ):
        assert words in str(refusal.value)
    with notes() as said:
        assert list(ic.ingest(RUNS, TABLE.assign(cpu_s=timers[2]), store).table) == ["radius", "height"]
    assert "'cpu_s' records how the runs went" in said[0]
    sound = pd.DataFrame({"time_scale": np.linspace(1, 2, 12), "wall_friction": timers[0], "steps": [1, 2, 3] * 4})
    assert not doubtful_parameters(sound)


def test_a_million_rows_are_refused_before_they_are_parsed(tmp_path, monkeypatch):
    (tmp_path / "table.csv").write_text("run,a\n" + "1,0.5\n" * 10**6)
    monkeypatch.delattr("icecal_dist.io.tables.sheets._decoded")
    with pytest.raises(ic.InputError, match="limit is 100,000 rows"):
        read_table(tmp_path / "table.csv", IngestSettings())
