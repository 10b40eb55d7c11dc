"""Every declared option, against every kind of source: it changes the result, or it is refused."""

import inspect
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr
from files import TABLE, notes, write_features, write_runs

import icecal_dist as ic
from icecal_dist.data.cells import Cells
from icecal_dist.data.responses import SignedMap
from icecal_dist.io.ingest.checked import checked_ensemble
from icecal_dist.io.ingest.inputs import find_inputs
from icecal_dist.io.ingest.variables import split_variables, with_series
from icecal_dist.io.observations.gather import Subjects, gather
from icecal_dist.io.options import IngestSettings, ObservationOptions

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.errors.InputWarning")

CRS = "EPSG:32633"
X, Y = 5e5 + 1e3 * np.arange(6), 1e3 * np.arange(5)
YEARS = [2000, 2010, 2020]
FILL = 7.0  # each source holds this value, and a NaN
AXES = {"y": ("y", Y, {"units": "m"}), "x": ("x", X, {"units": "m"}), "crs": ((), 0, {"epsg_code": CRS})}
MAP = xr.DataArray(5.0 + np.arange(30).reshape(5, 6), AXES, ("y", "x"), "h", {"units": "m", "grid_mapping": "crs"})
GAPPY = MAP.where(MAP != 20)
HALF = (MAP.x > X[2]).broadcast_like(MAP).astype(int).assign_attrs(grid_mapping="crs")
CELLS = replace(Cells.of(MAP), reached=MAP.values.ravel() > 6)
LEVEL = Cells(("time",), (3,), xr.Dataset(coords={"time": YEARS}), {"units": "m"}, response=SignedMap())
SUBJECTS = Subjects(
    {"h": CELLS, "dh": replace(CELLS, response=SignedMap()), "level": LEVEL},
    ["rise (m)", "loss (m)", "melt (m)", "bare", "run_2000", "run_2010", "run_2020"],
)
VALUES = [5.0, FILL, np.nan]
POINTS = pd.DataFrame({"x": X[[0, 2, 3, 4, 4]], "y": Y[0], "h": [*VALUES, 0, 9]})
BY_TIME = pd.DataFrame({"time": YEARS, "value": VALUES})
WEST, EAST = shapely.box([X[0] - 500, X[1] + 500], -500, [X[1] + 500, X[5] + 500], 4500)


def observed_sources(folder):
    """By kind: a source, and the options that it needs."""
    finer = GAPPY.reindex(x=X[0] - 250 + 500 * np.arange(12), method="nearest")
    finer[0, 8] = 0
    POINTS.to_csv(folder / "points.csv", index=False, sep=";", float_format="%.3f")
    POINTS.to_excel(folder / "points.xlsx", index=False)
    scattered = xr.DataArray(POINTS["h"].values, {axis: ("mark", POINTS[axis]) for axis in "xy"}, "mark")
    places = shapely.points(POINTS["x"], POINTS["y"])
    outputs = pd.DataFrame({"output": SUBJECTS.outputs[:3], "value": VALUES})
    return {
        "map": (GAPPY, {"of": "h"}),
        "signed map": (GAPPY, {"of": "dh"}),
        "map on another grid": (finer.to_dataset(), {"of": "h"}),
        "outline": (write_features(folder / "outline.gpkg", [WEST], CRS), {"of": "h"}),
        "points in a DataFrame": (POINTS, {"of": "h"}),
        "points in a text file": (folder / "points.csv", {"of": "h", "decimal": "."}),
        "points in a workbook": (folder / "points.xlsx", {"of": "h"}),
        "points in a vector file": (write_features(folder / "points.gpkg", places, CRS, h=POINTS["h"]), {"of": "h"}),
        "points in an array": (scattered, {"of": "h"}),
        "series": (BY_TIME, {"of": "level", "error": 1}),
        "total": (FILL, {"of": "h", "total": "volume", "error": 1}),
        "output": (FILL, {"of": "rise (m)", "error": 1}),
        "output with no unit": (FILL, {"of": "bare", "error": 1}),
        "series of outputs": (BY_TIME, {"of": "run", "error": 1}),
        "table of outputs": (outputs, {"error": 1}),
    }


def other_values(folder):
    """For each option, a value that means something else than any of the sources does by itself."""
    MAP.assign_coords(x=MAP.x + 1e3).to_netcdf(folder / "grid.nc")
    names = dict.fromkeys(["variable", "x_variable", "y_variable", "area_variable", "time_variable"], "other")
    names |= dict.fromkeys(["elements_variable", "layer", "sheet", "run", "name", "id_column", "run_dim"], "other")
    return names | {
        **{"nan": "absent", "fill": FILL, "mask": HALF, "coverage": HALF, "region": HALF, "time": 2010},
        **{"grid": folder / "grid.nc", "axis_units": "km", "crs": "EPSG:32634", "origin": (1e3, 0), "units": "mm"},
        **{"decimal": ",", "encoding": "utf-16", "of": "loss (m)", "error": 3, "model_error": 2, "data": "binary"},
        **{"total": "area", "basins": HALF, "cutoff": 3, "min_fraction": 0.1, "unreached": "unobserved"},
        **{"outputs": ["radius"], "parameters": ["radius"], "first_id": 1, "bounds": {"radius": (0, 9)}},
        **{"scale": {"radius": "log"}, "threshold": 9, "skip": [3], "chunk_cells": 2, "signed": ["h"]},
        **{"lower": 1, "upper": 99, "terrain": MAP * 0 + 1},
        **{"categorical": ["radius"], "known": ["radius"]},
    }


def ignored(outcome, needed, values):
    """The options that neither change an outcome nor are refused."""
    before = outcome(needed)
    names = []
    for name, value in values.items():
        try:
            if outcome(needed | {name: value}) == before:
                names.append(name)
        except ic.InputError:
            continue
    return names


def test_each_option_of_an_observation_is_used_or_refused(tmp_path):
    others = other_values(tmp_path)
    values = {name: others[name] for name in ObservationOptions.model_fields if name != "source"}
    values["known"] = {"inflow": 1}
    found = {}
    for kind, (source, needed) in observed_sources(tmp_path).items():

        def outcome(options, source=source):
            return [(datum.key, datum.label) for datum in gather(ic.Observation(source, **options), SUBJECTS).data]

        found[kind] = ignored(outcome, needed, values | {"data": "full" if kind == "outline" else "binary"})
    # Two are read, and have nothing to act on: a workbook's numbers have no decimal mark, and one number no gap.
    idle = {"points in a workbook": ["decimal"]} | {
        kind: ["nan"] for kind in ("total", "output", "output with no unit")
    }
    assert {kind: names for kind, names in found.items() if names} == idle


def test_each_option_of_ingest_is_used_or_refused(tmp_path):
    table = TABLE[:8].assign(rise=[FILL, *range(10, 17)])
    growth = xr.DataArray(np.arange(1.0, 9), {"run": table["run"].to_numpy()}, "run")
    maps = (growth * GAPPY).rename("h").assign_attrs(MAP.attrs)
    series = (growth * xr.DataArray(VALUES, {"time": YEARS})[::-1].assign_coords(time=YEARS)).rename("h")
    table.to_csv(tmp_path / "table.csv", index=False, sep=";", float_format="%.3f")
    sources = {
        "stacked maps": (maps, tmp_path / "table.csv", {"outputs": ["rise"], "decimal": "."}),
        "a file for each run": (write_runs(tmp_path, maps), table, {"outputs": ["rise"]}),
        "series": (series, table, {"outputs": ["rise", "h"]}),
        "outputs": (None, table, {"outputs": ["rise"]}),
    }
    others = other_values(tmp_path)
    found = {}
    for kind, (runs, rows, needed) in sources.items():

        def outcome(options, runs=runs, rows=rows):
            inputs = find_inputs(with_series(split_variables(runs, options, "ingest"), rows), rows)
            with checked_ensemble(inputs, None) as ensemble:
                return ensemble.key

        values = {name: others[name] for name in IngestSettings.model_fields}
        values |= {"signed": ["other"]} if kind == "series" else {"nan": "unobserved"}  # a series is signed already
        found[kind] = ignored(outcome, needed, values)
    # The size of the stored blocks changes no result, as test_ingest.py shows.
    assert found == {kind: ["chunk_cells"] for kind in sources} | {"outputs": []}


def test_the_public_calls_take_the_declared_options():
    assert set(inspect.signature(ic.Observation).parameters) == set(ObservationOptions.model_fields)
    others = {"runs", "table", "store", "overwrite"}
    assert set(inspect.signature(ic.ingest).parameters) == set(IngestSettings.model_fields) | others


def read(source, **options):
    return gather(ic.Observation(source, **options), SUBJECTS).data


def test_a_fill_value_is_a_gap_in_a_series_in_totals_and_in_outputs():
    table = BY_TIME.assign(value=[5, -9999, 6])
    outputs = pd.DataFrame({"output": SUBJECTS.outputs[:3], "value": table["value"]})
    over_time = Subjects({"h": Cells.of(MAP.expand_dims(time=YEARS))}, [])
    for source, subjects, options in [
        (table, SUBJECTS, {"of": "level"}),
        (table, SUBJECTS, {"of": "run"}),
        (table, over_time, {"total": "volume"}),
        (outputs, SUBJECTS, {}),
    ]:
        data = gather(ic.Observation(source, error=1, fill=-9999, **options), subjects).data
        assert np.concatenate([datum.values[datum.covered] for datum in data]).tolist() == [5, 6]
        with pytest.raises(ic.InputError, match="Set fill=-9999"):
            gather(ic.Observation(source, error=1, **options), subjects)


def test_a_fill_value_is_a_gap_among_the_runs_outputs(store):
    table = TABLE.assign(rise=[-9999, *range(11)])
    assert ic.ingest(None, table, store, outputs="rise", fill=-9999).table["rise"].isna().tolist() == [1] + [0] * 11


def test_each_variable_has_its_own_fill_and_a_series_shares_all_but_zero(tmp_path):
    growth = xr.DataArray(1.0 + np.arange(12), {"run": TABLE["run"].to_numpy()}, "run")
    level = xr.DataArray([0, -9999.0, 1], {"time": YEARS})
    level = level.where(level < 0, level * growth).transpose("run", "time")
    runs = xr.Dataset({"h": growth * MAP, "d": (growth * MAP).where(MAP != 20, -1), "level": level})
    fill = {"h": [0, -9999], "d": -1}
    study = ic.ingest(runs, TABLE, tmp_path / "a", variable=["h", "d"], outputs="level", fill=fill, nan="unobserved")
    np.testing.assert_array_equal(study.variables["d"][0], GAPPY)
    np.testing.assert_array_equal(study.variables["level"][1], [0, np.nan, 2])


def test_an_observed_output_is_converted_to_the_unit_in_its_header():
    (datum,) = read(250, of="rise (m)", units="mm", error=20)
    assert (*datum.values, *datum.error) == pytest.approx((0.25, 0.02))
    with pytest.raises(ic.InputError, match=r"runs state no unit.* header"):
        read(250, of="bare", units="mm", error=20)
    with pytest.raises(ic.InputError, match="one cannot be converted to the other"):
        read(250, of="rise (m)", units="kg", error=20)


def test_time_picks_the_rows_of_a_table():
    dated = POINTS.assign(
        h=[1.5, 2, 3, 4, 4], date=["1990-06-01", "2020-06-01", "1990-06-01", "2020-07-01", "2020-07-01"]
    )
    (datum,) = read(dated, of="h", time="1990-06-01")
    assert datum.values[datum.covered].tolist() == [1.5, 3]


def test_codes_pick_among_the_outlines_of_a_region_or_a_mask(tmp_path):
    path = write_features(tmp_path / "basins.gpkg", [WEST, EAST], CRS, basin=[14, 15], area=[2, 4])
    rule = {"source": path, "variable": "basin", "codes": [14]}
    west = (MAP.x < X[2]).broadcast_like(MAP).values
    runs = xr.DataArray(1.0 + np.arange(12), {"run": TABLE["run"].to_numpy()}, "run") * MAP
    np.testing.assert_array_equal(ic.ingest(runs, TABLE, tmp_path / "a", region=rule).runs[0].notnull(), west)
    np.testing.assert_array_equal(ic.ingest(runs, TABLE, tmp_path / "b", mask=rule).runs[0] > 0, west)
    np.testing.assert_array_equal(read(MAP, of="h", coverage=rule)[0].covered, west.ravel())
    for change, message in [({"codes": [16]}, "pick none of '14', '15'"), ({"variable": None}, "name one of its attr")]:
        with pytest.raises(ic.InputError, match=message):
            read(MAP, of="h", coverage=rule | change)


def test_time_is_refused_for_runs_with_no_time_axis_unless_another_variable_has_one(store):
    runs = xr.DataArray(1.0 + np.arange(12), {"run": TABLE["run"].to_numpy()}, "run") * MAP
    with pytest.raises(ic.InputError, match="`time` has no use for these runs"):
        ic.ingest(runs, TABLE, store, time=2010)
    both = xr.Dataset({"bed": runs, "h": runs.expand_dims(time=YEARS, axis=1)})
    assert ic.ingest(both, TABLE, store, variable=["bed", "h"], time=2010).variables["h"].ndim == 3


def test_the_mass_of_an_ice_sheet_is_no_fill_value(store):
    mass = 2.6e18 * (1 - 1e-3 * np.outer(TABLE["radius"], np.arange(3)))
    runs = xr.DataArray(mass, {"run": TABLE["run"].to_numpy(), "time": YEARS}, name="lim")
    with pytest.raises(ic.InputError, match="Set fill=1e\\+20"):
        ic.ingest(runs.where(runs.time != 2010, 1e20), TABLE, store, outputs="lim")
    with notes() as said:
        np.testing.assert_allclose(ic.ingest(runs, TABLE, store, outputs="lim").variables["lim"], mass, rtol=1e-6)
    assert not said
