"""The same observations in many units, projections, calendars and headers give the same values, or are refused."""

from dataclasses import replace

import cftime
import numpy as np
import pandas as pd
import pyproj
import pytest
import xarray as xr
from files import grid
from hypothesis import given, settings
from hypothesis import strategies as st

import icecal_dist as ic
from icecal_dist.data.cells import Cells
from icecal_dist.data.responses import SignedMap
from icecal_dist.data.series import time_series
from icecal_dist.io.observations.read import Subjects, read_observation

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.errors.InputWarning")

YEARS = [2000, 2010, 2020]
X, Y = 5e5 + 1e3 * np.arange(4), 6e6 + 1e3 * np.arange(3)
MAP = grid(lambda x, y: 0 * x, X, Y).assign_coords(crs=((), 0, {"epsg": 32633}))
MAP.attrs = {"units": "m", "grid_mapping": "crs"}
LENGTHS = {"m": 1, "Meters": 1, "cm": 0.01, "mm": 1e-3, "km": 1e3, "ft": 0.3048, "0.1*m": 0.1, "m a.s.l.": 1}
VOLUMES = {"km3": 1, "km³": 1, "m3": 1e-9, "m^3": 1e-9, "10^6 m3": 1e-3, "1e6 m3": 1e-3, "km·m**2": 1e-6}
CALENDARS = ["standard", "360_day", "noleap", "all_leap", "julian"]
STEPS = ["days since 2000-01-01", "hours since 1990-01-01", "seconds since 1850-01-01 00:00:00"]
HEADERS = ["{} ({})", "{} [{}]", "{}({})", "{}_{}", "row", "column"]
ROW_TIMES = {
    "year": YEARS,
    "time (yr)": YEARS,
    "date": [f"{year}-01-01" for year in YEARS],
    "Date/Time (UTC)": [f"{year}/01/01 00:00" for year in YEARS],
    "time": [f"{year - 1}-12-31T18:00:00-06:00" for year in YEARS],
    "time (years since 1990-01-01)": [10, 20, 30],
}


def time_axis(step, calendar):
    numbers = cftime.date2num([cftime.datetime(year, 1, 1, calendar=calendar) for year in YEARS], step, calendar)
    return xr.DataArray(np.asarray(numbers, float), dims="time", attrs={"units": step, "calendar": calendar})


def series_on(axis, units="m"):
    return Cells(("time",), axis.shape, xr.Dataset(coords={"time": axis}), {"units": units}, response=SignedMap())


def read(cells, source, **options):
    (datum,) = read_observation(ic.Observation(source, **options), Subjects({"h": cells}, []), "full")
    return datum


def written(folder, labels, name, values, sizes, units, header):
    """A table of values and of errors a tenth of them, each in its own unit."""
    units = [unit if header != "{}_{}" or unit in ("cm", "mm", "ft", "m3") else next(iter(sizes)) for unit in units]
    units = units[:1] * 2 if header == "column" else units
    names = [header.format(*pair) if "{" in header else pair[0] for pair in zip([name, "error"], units, strict=True)]
    table = pd.DataFrame(labels | {names[0]: values / sizes[units[0]], names[1]: values / 10 / sizes[units[1]]})
    lines = table.assign(**{"unit": units[0]} if header == "column" else {}).to_csv(index=False).splitlines()
    if header == "row":
        lines.insert(1, "," * len(labels) + ",".join(f"[{unit}]" for unit in units))
    (folder / "table.csv").write_text("\n".join(lines), encoding="utf-8")
    return folder / "table.csv"


def two_of(sizes):
    return st.lists(st.sampled_from(list(sizes)), min_size=2, max_size=2)


AXES = st.builds(time_axis, st.sampled_from(STEPS), st.sampled_from(CALENDARS))


@settings(max_examples=15, derandomize=True, deadline=None)
@given(
    st.integers(0, 99),
    AXES,
    AXES,
    two_of(LENGTHS),
    two_of(VOLUMES),
    st.sampled_from(HEADERS),
    st.sampled_from(list(ROW_TIMES)),
    st.sampled_from([32633, 32634, 3857, 3413, 4326, 4230]),
    st.sampled_from(["m", "km", "ft"]),
)
def test_every_form_gives_the_clean_values(
    tmp_path_factory, seed, runs_axis, own_axis, lengths, volumes, header, time, crs, axis_units
):
    folder = tmp_path_factory.getbasetemp()
    truth = np.random.default_rng(seed).uniform(2, 9, (3, 3, 4))
    cells = Cells.of(MAP.expand_dims(time=3).assign_coords(time=runs_axis))

    def agrees(datum, values):
        np.testing.assert_allclose([datum.values, 10 * datum.error], [values.ravel()] * 2, rtol=1e-5)

    axes = {name: (name, axis / LENGTHS[axis_units], {"units": axis_units}) for name, axis in (("y", Y), ("x", X))}
    clean = xr.DataArray(truth, {"time": own_axis, **axes}, ("time", "y", "x"))
    parts = zip(["h", "sd"], [clean, clean / 10], lengths, strict=True)
    maps = xr.Dataset({name: (part / LENGTHS[unit]).assign_attrs(units=unit) for name, part, unit in parts})
    agrees(read(cells, maps.isel(time=[2, 0, 1], y=[2, 1, 0]), error="sd"), truth)

    east, north = pyproj.Transformer.from_crs(32633, crs, always_xy=True).transform(*np.meshgrid(X, Y))
    is_angle = pyproj.CRS(crs).is_geographic
    names, size = (["lon", "lat"], 1) if is_angle else ([f"x ({axis_units})", f"y_{axis_units}"], LENGTHS[axis_units])
    places = {name: np.tile(axis.ravel() / size, 3) for name, axis in zip(names, [east, north], strict=True)}
    path = written(
        folder, places | {time: np.repeat(ROW_TIMES[time], 12)}, "h", truth.ravel(), LENGTHS, lengths, header
    )
    agrees(read(cells, path, crs=f"EPSG:{crs}"), truth)

    sums = truth.sum(axis=(1, 2)) / 1e3
    agrees(
        read(cells, written(folder, {time: ROW_TIMES[time]}, "volume", sums, VOLUMES, volumes, header), total="volume"),
        sums,
    )

    series = truth[:, 0, 0]
    agrees(
        read(series_on(runs_axis), written(folder, {time: ROW_TIMES[time]}, "level", series, LENGTHS, lengths, header)),
        series,
    )
    at_gauge = maps.isel(x=0, y=0, drop=True)
    agrees(read(series_on(runs_axis), at_gauge["h"], error=at_gauge["sd"][::-1]), series)


def steps(axis, table, **options):
    return np.flatnonzero(read(series_on(axis), pd.DataFrame(table | {"h": 2.5}), error=1, **options).covered).tolist()


HOURS = xr.DataArray(np.arange(48.0), dims="time", attrs={"units": "hours since 2020-01-01"})
DAYS = xr.DataArray(10.0 * np.arange(400), dims="time", attrs={"units": "days since 2000-01-01", "calendar": "360_day"})


@pytest.mark.parametrize(
    ("axis", "table", "step"),
    [
        (DAYS, {"year": [2010]}, 360),
        (DAYS, {"year": [2010.5]}, 378),
        (DAYS, {"time (years)": [10]}, 360),
        (DAYS, {"year": [2010], "month": [2], "day": [1]}, 363),
        (DAYS[18::36], {"year": [2010]}, 10),
        (DAYS, {"date": ["21/01/2000"]}, 2),
        (DAYS, {"date": ["01/21/2000"]}, 2),
        (DAYS, {"date": ["1.2.2000"]}, 3),
        (DAYS, {"date": ["21 January 2000"]}, 2),
        (DAYS, {"date": [20000121]}, 2),
        (HOURS, {"time (days)": [0.5]}, 12),
        (HOURS, {"time_min": [360]}, 6),
        (HOURS, {"time": pd.to_timedelta(["6h"])}, 6),
        (HOURS, {"time": ["2020-01-01T06:00:00Z"]}, 6),
        (HOURS, {"time": ["2020-01-01T11:30+05:30"]}, 6),
        (HOURS, {"time": pd.to_datetime(["2020-01-01 00:00"]).tz_localize("Etc/GMT+6")}, 6),
        (HOURS, {"datetime": ["2020-01-01 00:00"], "tz_cd": "CST"}, 6),
        (HOURS, {"date": ["2020-01-01"], "time": "07:00", "timezone": "Europe/Oslo"}, 6),
        (HOURS, {"time (UTC-6)": ["2020-01-01 00:00"]}, 6),
    ],
)
def test_times_are_converted(axis, table, step):
    assert steps(axis, table) == [step]


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"time": ["2020-01-01 00:00"], "tz": "IST"}, "zone 'IST'"),
        ({"time (local)": ["2020-01-01 00:00"]}, "zone 'local'"),
        ({"date": ["01/02/2020 00:00"]}, "in the order 2020-01-31"),
        ({"time (steps)": [3]}, "counts time in 'steps'"),
        ({"year": [2021]}, "no single time in the year 2021"),
    ],
)
def test_times_that_cannot_be_converted_are_refused(table, message):
    with pytest.raises(ic.InputError, match=message):
        steps(HOURS, table)


def test_points_of_several_times_need_a_time():
    table = pd.DataFrame({"x": X[0], "y": Y[0], "date": ["1990-06-01", "2020-06-01", "2020-07-01"], "h": [9, 2, 4]})
    with pytest.raises(ic.InputError, match=r"3 times, from 1990-06-01 to 2020-07-01.*`time`"):
        read(Cells.of(MAP), table)
    assert [read(Cells.of(MAP), table, time=time).values[0] for time in (2020, "2020-07", "all")] == [3, 4, 5]


@pytest.mark.parametrize(
    ("units", "factor"), [("m·s-1", 86400), ("km/(24 h)", 1e3), ("0.01*m/day", 0.01), ("m s⁻¹", 86400)]
)
def test_udunits_spellings_are_converted(units, factor):
    found = read(Cells.of(MAP.assign_attrs(units="m/day")), (MAP + 2).assign_attrs(units=units))
    assert found.values[0] == pytest.approx(2 * factor)


def test_a_factor_of_one_is_no_fallback():
    table = pd.DataFrame({"time": [0], "h (cm)": 250, "error (%)": 10})
    assert read(series_on(HOURS), table).error[0] == pytest.approx(0.25)
    with pytest.raises(ic.InputError, match="'stages' is not a known unit"):
        read(series_on(HOURS, "stages"), table)
    with pytest.raises(ic.InputError, match="runs state no unit"):
        read(series_on(HOURS, ""), table)
    assert read(series_on(HOURS, ""), table, units="runs").values[0] == 250


def test_a_gauge_file_of_the_usgs_and_the_unit_in_a_name(tmp_path):
    lines = ["# USGS", "agency_cd datetime tz_cd stage", "5s 20d 6s 14n"]
    lines += [f"USGS 2020-01-01_0{hour}:00 CST 12.5" for hour in (0, 1)]
    (tmp_path / "gauge.rdb").write_text("\n".join(lines).replace(" ", "\t").replace("01_", "01 "))
    assert read(series_on(HOURS), tmp_path / "gauge.rdb", error=1, units="ft").values[6:8] == pytest.approx(3.81)
    named = pd.Series([250.0], pd.Index([6], name="time"), name="level (cm)")
    assert read(series_on(HOURS), named, error=1).values[6] == pytest.approx(2.5)
    for header, area in {"area_ha": 2.5, "area_sq_m": 2.5e-4}.items():
        assert read(Cells.of(MAP), pd.DataFrame({header: [250.0]}), total="area", error=1).values == pytest.approx(area)


def test_a_volume_needs_runs_with_a_unit():
    cells = Cells.of(MAP.assign_attrs(units=""))
    with pytest.raises(ic.InputError, match="Give the ensemble its `units`"):
        read(cells, 0.5, total="volume", error=0.1)
    assert read(cells, 0.5, total="volume", error=0.1, units="runs").values[0] == 0.5


def test_class_codes_are_no_amounts():
    classes = (MAP + xr.DataArray([0, 1, 2, 3], dims="x")).assign_attrs(flag_values=[0, 1, 2, 3]).rename("h")
    cells = replace(Cells.of(MAP), reached=None)
    with pytest.raises(ic.InputError, match="codes of 4 classes"):
        read(cells, classes)
    extent = read(cells, classes.to_dataset(), mask={"variable": "h", "codes": [2]}, data="binary")
    assert (extent.values[:4] > 0).tolist() == [0, 0, 1, 0]


def test_a_hyphen_joins_a_stem_to_its_year():
    assert time_series("rise", ["rise-2100", "rise-2050"]) == {"rise-2050": 2050, "rise-2100": 2100}
    assert (
        list(time_series("t", ["t10", "t-10"]).values())
        == list(time_series("t", ["t_10", "t_-10"]).values())
        == [-10, 10]
    )


def test_a_table_of_outputs_has_their_units_and_no_misspelt_name():
    subjects = Subjects({}, ["rise_m", "loss", "melt"], {"columns": ["spare"], "units": {"loss": "Gt"}})
    table = pd.DataFrame({"output": ["rise_m", "loss", "spare"], "value": [250, 2e12, 1], "unit": ["mm", "kg", "m"]})
    data = read_observation(ic.Observation(table, error=10), subjects, "full")
    assert [datum.values[0] for datum in data] == pytest.approx([0.25, 2])
    with pytest.raises(ic.InputError, match=r"'melts' is not an output of the study. Did you mean 'melt'"):
        read_observation(ic.Observation(table.replace("spare", "melts"), error=10), subjects, "full")
