"""One ensemble, written in many valid CF forms, gives one study."""

import numpy as np
import pytest
import xarray as xr
from files import TABLE, band_areas, on
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import icecal_dist as ic

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning")

ROWS = TABLE[:7]
LON = np.arange(-10.0, 11, 5)
LAT = np.array([50.0, 55, 60, 65])
# Quarters of a metre, which every packing below holds exactly.
DEPTHS = np.random.default_rng(0).integers(-20, 120, (7, 4, 5)).clip(0) / 4
DEPTHS[:, 1, 3] = np.nan
PACKINGS = [("f4", 1, 0), ("f8", 1, 0), ("i2", 0.25, 0), ("i2", 0.125, 16), ("i4", -0.25, 0), ("u1", 0.25, 0)]
UNITS = {"m": 1, "meters": 1, "cm": 100, "km": 1e-3}
CLOCKS = {
    "days since 2000-01-01": ("360_day", [0, 360]),
    "hours since 1999-12-31 12:00": ("standard", [12, 12 + 366 * 24]),
    "seconds since 1-1-1": ("noleap", [1999 * 365 * 86400, 2000 * 365 * 86400]),
}
FORMS = st.fixed_dictionaries(
    {
        "packing": st.sampled_from(PACKINGS),
        "gaps": st.sampled_from(["_FillValue", "missing_value", "valid_range", "valid_max"]),
        "units": st.sampled_from(list(UNITS)),
        "order": st.permutations(["run", "step", "j", "i"]),
        "flips": st.sets(st.sampled_from(["run", "j", "i"])),
        "from zero": st.booleans(),
        "axes by": st.sampled_from(["units", "standard_name"]),
        "bounds": st.booleans(),
        "clock": st.sampled_from(list(CLOCKS)),
        "times in": st.sampled_from(["step", "valid_time"]),
        "format": st.sampled_from(["NETCDF4", "NETCDF3_64BIT", "zarr"]),
    }
)


def stored_values(form):
    """The numbers on disk at two times, and their attributes."""
    dtype, scale, offset = form["packing"]
    factor = UNITS[form["units"]]
    packed = (np.stack([DEPTHS / 2 // 1, DEPTHS], axis=1) - offset) / scale
    attrs = {"units": form["units"]}
    if dtype[0] == "f":
        packed *= factor
    else:
        attrs |= {"scale_factor": float(scale * factor), "add_offset": float(offset * factor)}
    gap = np.dtype(dtype).type(250 if dtype[0] != "f" else 250 * factor)
    limits = np.array([np.nanmin(packed), np.nanmax(packed)], dtype)
    attrs[form["gaps"]] = {"valid_range": limits, "valid_max": limits[1]}.get(form["gaps"], gap)
    numbers = np.where(np.isnan(packed), gap, packed).astype(dtype)
    if dtype == "u1" and form["format"] == "NETCDF3_64BIT":
        attrs = {key: item.view("i1") if hasattr(item, "dtype") else item for key, item in attrs.items()}
        return numbers.view("i1"), attrs | {"_Unsigned": "true"}
    return numbers, attrs


def write(form, folder):
    content = xr.Dataset({"depth": (("run", "step", "j", "i"), *stored_values(form))}, {"run": ROWS["run"].to_numpy()})
    lon = LON % 360 if form["from zero"] else LON
    for dim, values, name, units in [("i", lon, "longitude", "degrees_east"), ("j", LAT, "latitude", "degrees_north")]:
        content[dim] = (dim, values, {"units": units} if form["axes by"] == "units" else {"standard_name": name})
        if form["bounds"]:
            content[dim].attrs["bounds"] = f"{dim}_bnds"
            content[f"{dim}_bnds"] = ((dim, "two"), values[:, None] + [-2.5, 2.5])
    calendar, times = CLOCKS[form["clock"]]
    clock = {"units": form["clock"], "calendar": calendar, "standard_name": "time"}
    content.coords[form["times in"]] = ("step", np.array(times, float), clock)
    content = content.sortby("i").isel({dim: slice(None, None, -1) for dim in form["flips"]})
    content = content.transpose(*form["order"], ...)
    if form["format"] == "zarr":
        content.to_zarr(folder / "runs", consolidated=False)
    else:
        content.to_netcdf(folder / "runs", format=form["format"], engine="netcdf4")
    return folder / "runs"


def in_one_order(maps):
    return maps.assign_coords(i=(maps["i"] + 180) % 360 - 180).sortby(["j", "i"]).transpose(..., "j", "i")


@settings(max_examples=20, phases=[Phase.generate])
@given(FORMS, FORMS)
def test_every_form_gives_the_same_study_and_observation(tmp_path_factory, form, observed_form):
    folder = tmp_path_factory.mktemp("form")
    study = ic.ingest(write(form, folder), ROWS, folder / "study.zarr", nan="unobserved", time="2001-01-01")
    cells = study.ensemble.map().cells
    factor = UNITS[form["units"]]
    np.testing.assert_allclose(in_one_order(study.runs) / factor, DEPTHS, rtol=1e-6, atol=0)
    weights = band_areas(LAT - (LAT[1] - LAT[0]) / 2, LAT + (LAT[1] - LAT[0]) / 2)[:, None] + 0 * LON
    np.testing.assert_allclose(in_one_order(cells.to_maps(cells.weights)), weights / weights.mean(), rtol=1e-4)
    seen = on(study, write(observed_form, tmp_path_factory.mktemp("seen")), run=3, time="2001-01-01")
    np.testing.assert_allclose(in_one_order(cells.to_maps(seen.ravel())) / factor, DEPTHS[3], rtol=1e-6, atol=0)
