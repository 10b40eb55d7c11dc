"""Water levels with a terrain, bounds, and errors as tables state them."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from files import grid, write_raster

import icecal_dist as ic
from icecal_dist.data.cells import Cells
from icecal_dist.io.observations.read import Subjects, read_observation
from icecal_dist.io.options import ObservationOptions

pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.errors.InputWarning")

X, Y = 100.0 * np.arange(4), 100.0 * np.arange(3)
FINE_X, FINE_Y = 50.0 * np.arange(8) - 25, 50.0 * np.arange(6) - 25
CELLS = Cells.of(grid(lambda x, y: 0 * x, X, Y).assign_attrs(units="m"))
TERRAIN = grid(lambda x, y: x / 100 - 2, FINE_X, FINE_Y)  # -2, -1, 0 and 1 in the runs' columns
NAN, INF = np.nan, np.inf


def read(source, of="depth", cells=CELLS, **options):
    subjects = Subjects({"depth": cells}, ["npp", "rise_2000", "rise_2010"])
    (datum,) = read_observation(ic.Observation(source, of=of, **options), subjects, "full")
    return datum


def marks(**columns):
    return pd.DataFrame({"x": X, "y": 0.0} | columns)


def test_a_mark_below_the_terrain_says_wet(tmp_path):
    datum = read(marks(level=[-0.5, -0.5, -0.5, NAN]), terrain=write_raster(tmp_path / "dem.tif", TERRAIN), error=0.1)
    np.testing.assert_allclose(datum.values[:4], [1.5, 0.5, NAN, NAN])
    np.testing.assert_array_equal(datum.bounds[:, :4], [[NAN, NAN, 0, NAN], [NAN, NAN, INF, NAN]])
    assert datum.error[:3] == pytest.approx(0.1)


def test_levels_and_terrain_have_their_own_units():
    datum = read(marks(level=[0, 0, 50, 150]), units="cm", terrain={"source": TERRAIN * 1e3, "units": "mm"})
    np.testing.assert_allclose(datum.values[:4], [2, 1, 0.5, 0.5], rtol=1e-6)


@pytest.mark.parametrize("axes", [(X, Y), (FINE_X, FINE_Y)])
def test_a_map_of_levels_is_dry_below_the_terrain(axes):
    levels = grid(lambda x, y: np.where(y < 150, -0.5, NAN) + 0 * x, *axes)
    for nan, last in [("absent", 0), ("unobserved", NAN)]:
        depths = read(levels, terrain=TERRAIN, nan=nan).values.reshape(3, 4)
        np.testing.assert_allclose(depths, [[1.5, 0.5, 0, 0], [1.5, 0.5, 0, 0], [last] * 4], atol=1e-6)
    with pytest.raises(ic.InputError, match="fill=-9999"):
        read(levels.fillna(-9999), terrain=TERRAIN)


def test_points_have_a_value_or_bounds():
    houses = marks(depth=[0.7, NAN, NAN, NAN], at_least=[0.5, 0, 50, NAN], at_most=[NAN, NAN, 100, 0])
    datum = read(houses, lower="at_least", upper="at_most", units="cm", cells=replace(CELLS, threshold=0.001))
    np.testing.assert_allclose(datum.values[:4], [0.007, NAN, NAN, 0], rtol=1e-6)
    np.testing.assert_allclose(datum.bounds[:, :4], [[NAN, 0, 0.5, NAN], [NAN, INF, 1, NAN]])
    assert read(marks(), lower=0).bounded.sum() == 4


def test_a_number_may_have_only_bounds():
    datum = read(None, "npp", lower=35, upper=80, known={"inflow": 130})
    assert (datum.bounds.tolist(), datum.error, datum.known) == ([[35], [80]], None, {"inflow": 130})
    assert read(None, total="area", upper=0.1).bounds.tolist() == [[-INF], [0.1]]
    for source, options, message in [
        (None, {}, "needs a number as `lower`"),
        (None, {"lower": 80, "upper": 35}, "80 above its upper bound 35"),
        (50, {"lower": 35, "error": 1}, "have no use"),
    ]:
        with pytest.raises(ic.InputError, match=message):
            read(source, "npp", **options)


def test_the_path_of_a_terrain_is_located_with_the_others():
    options = ObservationOptions(source="marks.csv", terrain="dem.tif").with_paths(lambda path: f"study/{path}")
    assert options.stated() == {"terrain": {"source": "study/dem.tif"}}


def test_a_blank_error_is_never_zero():
    assert np.isnan(read(marks(depth=1.5, error=[1, NAN, 2, 3])).error[:4]).tolist() == [0, 1, 0, 0]
    for x, y in [(X, Y), (FINE_X, FINE_Y)]:
        errors = grid(lambda x, y: np.where(x < 50, NAN, 0.3), x, y)
        np.testing.assert_allclose(read(errors.fillna(2), error=errors).error[:4], [NAN, 0.3, 0.3, 0.3], rtol=1e-6)
    with pytest.raises(ic.InputError, match="every error is blank"):
        read(marks(depth=1.5, error=NAN))


def test_labelled_errors_go_by_their_labels():
    values = xr.DataArray([1.5, 3.0], {"time": [2000, 2010]})
    assert read(values, "rise", error=xr.DataArray([1.0, 0.1], {"time": [2010, 2000]})).error.tolist() == [0.1, 1]
    for errors in [xr.DataArray([1.0, 0.1], {"time": [2010, 2020]}), xr.DataArray([1.0, 0.1], {"site": ["a", "b"]})]:
        with pytest.raises(ic.InputError, match="same labels"):
            read(values, "rise", error=errors)


@pytest.mark.parametrize("name", ["std", "thk_error", "Std Dev", "sigma_thk", "thkErr", "standard error"])
def test_a_column_of_errors_is_found(name):
    assert read(marks(thk=1.5, **{name: 0.25})).error[0] == 0.25


@pytest.mark.parametrize("name", ["gps_error", "variance"])
def test_a_column_that_may_hold_errors_is_asked_about(name):
    with pytest.raises(ic.InputError, match=f"'{name}' may hold the errors"):
        read(marks(depth=1.5, **{name: 0.25}))
