"""Suggesting runs, and adding them to a study."""

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xarray as xr
from conftest import QUICK, SMALL, dome, dome_at, dome_table
from scipy.spatial.distance import cdist

import icecal_dist as ic
from icecal_dist.analysis.next_runs import most_informative
from icecal_dist.cli.arguments import main
from icecal_dist.io.tables.layout import new_ids

FIT = {"method": "paper", **SMALL}


def draws(**centres):
    """A stand-in for a posterior, 2% wide."""
    rng = np.random.default_rng(0)
    return xr.Dataset({name: (("chain", "draw"), at * rng.normal(1, 0.02, (2, 200))) for name, at in centres.items()})


def further(count=6, first=48):
    return dome_table(count, seed=3).assign(run=first + np.arange(count), radius=np.linspace(0.6, 1, count))


@pytest.fixture
def small(runs, table, store):
    return ic.ingest(runs, table, store, outputs=["volume"], bounds={"radius": (0.5, 1.1), "height": (1000, 3000)})


def test_each_choice_leaves_the_least_variance_by_brute_force():
    points = np.random.default_rng(0).uniform(size=(12, 2))
    covariances = np.array([sill * np.exp(-cdist(points, points) / r) for sill, r in ((1, 0.2), (50, 1))])

    def variances(rows):
        return np.array(
            [np.diag(c - c[:, rows] @ np.linalg.solve(c[np.ix_(rows, rows)], c[rows])) for c in covariances]
        )

    chosen = []
    for _ in range(5):
        rest = [row for row in range(12) if row not in chosen]
        shares = [(variances([*chosen, row])[:, rest] / variances(chosen)[:, rest]).sum() for row in rest]
        chosen.append(rest[np.argmin(shares)])
    assert most_informative(covariances, 5) == chosen


@pytest.mark.parametrize("method", ["paper", "robust"])
def test_suggested_runs_lie_around_the_posterior_and_are_kept(study, method, request):
    emulator = request.getfixturevalue(method)
    table = ic.suggest(emulator, draws(radius=0.7, height=2500), 10)
    assert list(table) == ["run", "radius", "height", "volume"]
    assert list(table["run"]) == list(range(48, 58))
    assert table["volume"].isna().all()
    assert not table.duplicated(["radius", "height"]).any()
    np.testing.assert_allclose(table[["radius", "height"]], [[0.7, 2500]] * 10, rtol=0.1)
    assert table.attrs["widen"] == {}
    kept = ic.open(study.path).suggestions.values()
    assert any(np.array_equal(batch, table[["radius", "height"]]) for batch in kept)


def test_a_pressed_bound_brings_advice_that_can_be_followed(small):
    emulator, pressed = ic.fit(small, **FIT), draws(radius=0.7, height=2950).clip(max=3000)
    with pytest.warns(ic.InputWarning, match="upper bound of 'height'.*--bounds height 1000 4000"):
        inside = ic.suggest(emulator, pressed, 10)
    assert inside["height"].max() <= 3000
    assert inside.attrs["widen"] == {"height": (1000, 4000)}
    table = ic.suggest(emulator, pressed, 10, bounds=inside.attrs["widen"])
    assert table.attrs["widen"] == {}
    assert 3 <= (table["height"] > 3000).sum() < 10
    assert table["height"].max() <= 4000
    ic.add_runs(small, dome(table), table, bounds=inside.attrs["widen"])
    assert small.parameters.loc["height", "upper"] == 4000
    beyond = {"radius": 0.7, "height": 3700}
    error = abs(ic.fit(small, **FIT).predict(beyond)["value"] - dome_at(**beyond)).mean()
    with pytest.warns(ic.InputWarning, match="outside the bounds"):
        assert error < 0.5 * abs(emulator.predict(beyond)["value"] - dome_at(**beyond)).mean()


@pytest.mark.filterwarnings("ignore:.*names cannot hold")
def test_the_table_is_laid_out_as_the_users(runs, table, store, tmp_path):
    own = pd.DataFrame(
        {
            "Height (m)": table["height"].round().astype(int),
            "Member": [f"exp_{run:03d}" for run in table["run"]],
            "note": ["fine", "slow"] * 24,
            "grid": 20,
            "radius m/km": 1e-24 * table["radius"],
        }
    )
    own.to_csv(tmp_path / "design.csv", index=False)
    with pytest.warns(ic.InputWarning):
        study = ic.ingest(
            runs.assign_coords(run=list(own["Member"])), tmp_path / "design.csv", store, scale={"radius m/km": "log"}
        )
    posterior = draws(**{"Height (m)": 2000, "radius m_per_km": 0.8e-24})
    ic.suggest(ic.fit(study, **FIT), posterior, 3, out=tmp_path / "next.csv")
    new = pd.read_csv(tmp_path / "next.csv")
    assert list(new) == list(own)
    assert list(new["Member"]) == ["exp_048", "exp_049", "exp_050"]
    assert (new["Height (m)"].dtype.kind, set(new["grid"])) == ("i", {20})
    np.testing.assert_allclose(new["radius m/km"], 0.8e-24, rtol=0.1)
    maps = dome({"run": list(new["Member"]), "radius": 1e24 * new["radius m/km"], "height": new["Height (m)"]})
    with pytest.raises(ic.InputError, match="'grid' is 20 in all the study's runs"):
        ic.add_runs(study, maps, new.assign(grid=10))
    assert len(ic.add_runs(study, maps, tmp_path / "next.csv").table) == 51


def test_new_ids_follow_the_old():
    assert new_ids(["9", "010", "control"], 2) == ["011", "012"]
    assert new_ids(["warm", "cold"], 2) == ["run_1", "run_2"]


def test_hostile_names_stay_text(runs, table, store, tmp_path):
    names = ["=1+1", "<script>", "$x_", "融解"]
    own = table[["run"]].assign(**dict(zip(names, [table.radius, table.height, table.volume, "@SUM(1)"], strict=True)))
    with pytest.warns(ic.InputWarning, match="holds no numbers"):
        study = ic.ingest(runs, own, store, outputs=["$x_"])
    emulator, posterior = ic.fit(study, **FIT), draws(**{"=1+1": 0.8, "<script>": 2000})
    for ending in ("csv", "xlsx"):
        new = ic.suggest(emulator, posterior, 3, out=tmp_path / f"next.{ending}")
    assert list(new) == ["run", *names]
    written = pd.read_csv(tmp_path / "next.csv")
    assert list(written) == ["run", "'=1+1", *names[1:]]
    assert set(written["融解"]) == {"'@SUM(1)"}
    headers = openpyxl.load_workbook(tmp_path / "next.xlsx").active[1]
    assert [(cell.value, cell.data_type) for cell in headers] == [(name, "s") for name in new]
    maps = dome({"run": new["run"], "radius": new["=1+1"], "height": new["<script>"]})
    ic.add_runs(study, maps, tmp_path / "next.csv")
    with pytest.warns(ic.InputWarning, match="already holds these runs"):
        ic.add_runs(study, maps, tmp_path / "next.xlsx")
    np.testing.assert_array_equal(study.table[names[:2]][-3:], new[names[:2]])


@pytest.mark.parametrize("ending", ["csv", "xlsx"])
def test_a_different_table_is_not_replaced(paper, tmp_path, ending):
    posterior, out = draws(radius=0.8, height=2000), tmp_path / f"next.{ending}"
    for _ in range(2):
        ic.suggest(paper, posterior, 2, out=out)
    before = out.read_bytes()
    with pytest.raises(ic.InputError, match="already exists"):
        ic.suggest(paper, posterior, 3, out=out)
    assert out.read_bytes() == before
    ic.suggest(paper, posterior, 3, out=out, overwrite=True)
    assert out.read_bytes() != before


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"runs": 0}, "'runs' is 0"),
        ({"bounds": {"heigth": (0, 5000)}}, "Did you mean 'height'"),
        ({"bounds": {"height": (1500, 5000)}}, "at least as wide as the study's"),
        ({"out": "next.txt"}, "End its name with .csv"),
        ({"out": "no-such-folder/next.csv"}, "cannot write"),
    ],
)
def test_mistakes_in_suggest_are_explained(paper, options, message):
    with pytest.raises(ic.InputError, match=message):
        ic.suggest(paper, draws(radius=0.8, height=2000), **{"runs": 2, **options})


def test_adding_runs_keeps_every_result(small, runs, table):
    emulator = ic.fit(small, **FIT)
    posterior = ic.calibrate(emulator, dome_at(0.8, 2000), name="before", **QUICK)
    maps, new = emulator.predict(table[:2]), further().assign(height=np.linspace(1500, 3500, 6))
    with pytest.warns(ic.InputWarning, match="widen the bounds of 'height'"):
        ic.add_runs(small, dome(new), new)
    study = ic.open(small.path)
    np.testing.assert_array_equal(study.runs, np.concatenate([runs, dome(new)]))
    np.testing.assert_array_equal(study.table, pd.concat([table, new]).drop(columns="run"))
    assert study.parameters["upper"].tolist() == [1.1, 3500]
    xr.testing.assert_identical(study.emulators[emulator.name].predict(table[:2]), maps)
    xr.testing.assert_identical(study.posteriors["before"], posterior)
    with pytest.warns(ic.InputWarning, match="has not seen the runs added"):
        assert list(ic.suggest(emulator, posterior, 1)["run"]) == [54]
    assert "54 runs" in repr(ic.fit(study, **FIT))
    assert len(study.emulators) == 2


def test_a_script_that_adds_runs_can_be_run_again(small, runs, table):
    options = {"outputs": ["volume"], "bounds": {"radius": (0.5, 1.1), "height": (1000, 3000)}}
    new = further(12)
    ic.add_runs(small, dome(new[:6]), new[:6])
    emulator = ic.fit(small, **FIT)
    with pytest.warns(ic.InputWarning, match="6 that were added since"):
        ic.ingest(runs, table, small.path, **options)
    with pytest.warns(ic.InputWarning, match="already holds these runs"):
        ic.add_runs(small, dome(new[:6]), new[:6])
    whole = pd.concat([table, new])
    ic.ingest(dome(whole[:54]), whole[:54], small.path, **options)
    assert len(ic.add_runs(small, dome(whole), whole).table) == 60
    assert "54 runs" in repr(ic.open(small.path).emulators[emulator.name])


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda maps, rows: (maps.assign_coords(run=np.arange(6)), rows.assign(run=np.arange(6))), "ids of their own"),
        (lambda maps, rows: (maps[:, :-1], rows), "the study's runs"),
        (lambda maps, rows: (maps.assign_attrs(units="kg"), rows), "is in 'kg'"),
        (lambda maps, rows: (maps, rows[:-1]), "'53', which have no row"),
        (lambda maps, rows: (maps, rows.drop(columns="height")), "no column 'height'"),
    ],
)
def test_unfit_runs_are_refused_and_change_nothing(study, spoil, message):
    before = study.store.catalogue()
    with pytest.raises(ic.InputError, match=message):
        ic.add_runs(study, *spoil(dome(further()), further()))
    assert study.store.catalogue() == before


def test_a_grown_table_with_a_changed_run_is_refused(small, table):
    whole = pd.concat([table, further()])
    maps = dome(whole)
    maps[3] *= 1.01
    with pytest.raises(ic.InputError, match="already holds different runs"):
        ic.ingest(maps, whole, small.path, outputs=["volume"])


@pytest.mark.slow
def test_the_commands_go_round_from_a_posterior_to_more_runs(tmp_path, table, capsys):
    def run_the_simulator(rows):
        for one in dome(rows):
            one.drop_vars("run").to_netcdf(tmp_path / f"run_{one.run.item()}.nc")

    table = table[:20].drop(columns="volume")
    run_the_simulator(table)
    table.to_csv(tmp_path / "design.csv", index=False)
    dome_at(0.8, 2900).to_netcdf(tmp_path / "observed.nc")
    config, out = tmp_path / "study.toml", tmp_path / "next.csv"
    config.write_text(
        '[ensemble]\nruns = "run_{run}.nc"\ntable = "design.csv"\nbounds = { height = [1000, 3000] }\n'
        '[fit]\nmethod = "paper"\npresence_components = 3\nthickness_components = 4\n[validation]\nenabled = false\n'
        '[[observations]]\nsource = "observed.nc"\n[calibration]\ndata = "full"\nchains = 2\nmax_steps = 20\n'
    )
    assert main(["suggest", str(config), "--runs", "5", "--bounds", "height", "1000", "4e3", "--out", str(out)]) == 0
    run_the_simulator(pd.read_csv(out))
    with (tmp_path / "design.csv").open("a") as design:
        design.write(out.read_text().partition("\n")[2])
    capsys.readouterr()
    assert main(["calibrate", str(config)]) == 0
    said = capsys.readouterr().err
    assert "5 runs are added" in said
    assert "beyond the bounds of 'height'" in said
    study = ic.open(tmp_path / "study.zarr")
    assert (len(study.table), len(study.emulators), len(study.posteriors)) == (25, 2, 2)
