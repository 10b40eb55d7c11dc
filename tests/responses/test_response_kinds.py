"""Each kind of response uses the settings that it can, refuses the others, and has only its own totals."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from mixed import OPTIONS, mixed_runs, mixed_table
from scipy.stats import qmc

import icecal_dist as ic
from icecal_dist.emulators.options import settings_by_response

QUICK = {"chains": 2, "max_steps": 16}
pytestmark = pytest.mark.filterwarnings("ignore::icecal_dist.PosteriorWarning")


@pytest.fixture(scope="module")
def ensemble(tmp_path_factory):
    table = mixed_table(12)
    return ic.ingest(mixed_runs(table), table, tmp_path_factory.mktemp("kinds") / "study.zarr", **OPTIONS).ensemble


@pytest.fixture(scope="module")
def line(tmp_path_factory):
    """A signed map and a series, of one parameter."""
    table = pd.DataFrame({"run": range(8), "a": np.linspace(1, 2, 8)})
    a = xr.DataArray(table["a"].values, {"run": table["run"]})
    shape = xr.DataArray(np.arange(12.0).reshape(3, 4), {"y": 1e3 * np.arange(3), "x": 1e3 * np.arange(4)})
    years = xr.DataArray(np.arange(5.0), {"year": np.arange(2000, 2005)})
    runs = xr.Dataset({"dhdt": a * shape - 8, "front": a * years - 3})
    path = tmp_path_factory.mktemp("line") / "study.zarr"
    names = list(map(str, runs))
    return ic.fit(ic.ingest(runs, table, path, variable=names, signed=names)), runs.isel(run=3, drop=True)


def test_a_study_is_a_dict_of_responses(ensemble):
    nouns = {name: response.noun for name, response in ensemble.responses.items()}
    maps = {"thickness": "map of zeros and positive values", "dhdt": "signed map", "front": "series"}
    assert nouns == maps | dict.fromkeys(["mass", "rise_2050", "rise_2100"], "number")


@pytest.mark.parametrize(
    ("transform", "logged"),
    [
        ("log", ["thickness", "mass", "rise_2050", "rise_2100"]),
        ({"thickness": "log"}, ["thickness"]),
        ({"rise": "log"}, ["rise_2050", "rise_2100"]),
    ],
)
def test_a_transform_reaches_those_that_it_names_or_else_all_that_can_use_it(ensemble, transform, logged):
    settings = settings_by_response(ensemble, {"transform": transform})
    assert [name for name, own in settings.items() if own.transform == "log"] == logged


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"transform": {"dhdt": "log"}}, "'dhdt' is a signed map, whose transform can only be 'identity'"),
        ({"transform": {"mass": "q"}}, "'mass' is a number"),
        ({"transform": {"mas": "log"}}, "Did you mean 'mass'"),
        ({"switch": {"front": 1}}, "'front' is a series, whose transform has no switch"),
        ({"switch": {"mass": 1}, "transform": "log"}, "no switch"),
        ({"switch": 1, "transform": "identity"}, "no switch"),
        ({"presence_components": {"dhdt": 2}}, "no presence components"),
        ({"thickness_components": {"mass": 2}}, "no thickness components"),
    ],
)
def test_a_setting_that_cannot_be_used_is_refused(ensemble, given, message):
    with pytest.raises(ic.InputError, match=message):
        settings_by_response(ensemble, given)


@pytest.mark.parametrize("transform", ["log", {"flux": "log"}])
def test_an_output_over_six_decades_is_emulated_by_its_logarithm(store, transform):
    points = pd.DataFrame(qmc.LatinHypercube(2, rng=0).random(60), columns=["a", "b"])
    flux = 10 ** (4.2 * points["a"] + 1.8 * points["b"])
    table = points.assign(run=range(60), flux=flux)[:24]
    study = ic.ingest(None, table, store, outputs="flux", bounds={"a": (0, 1), "b": (0, 1)})
    name = ic.fit(study, transform=transform).name
    emulator = ic.open(store).emulators[name]
    np.testing.assert_allclose(emulator.predict(points[24:], of="flux")["value"], flux[24:], rtol=0.02)
    errors = ic.validate(emulator)["output_mae"].values[:, 0]
    assert errors[0] < 0.01 * errors[1]


def test_the_logarithm_of_an_output_that_is_not_positive_is_refused(store):
    table = pd.DataFrame({"run": range(8), "a": np.linspace(1, 2, 8), "flux": np.arange(8.0)})
    with pytest.raises(ic.InputError, match=r"`transform` .* 'flux', which is zero or negative in the runs '0'"):
        ic.fit(ic.ingest(None, table, store, outputs="flux"), transform="log")


def test_a_gap_in_a_signed_map_is_not_minus_one(line):
    emulator, seen = line
    for fill in (np.nan, -1.0):
        observed = ic.Observation(seen["dhdt"].where(seen["y"] > 0, fill), of="dhdt", nan="unobserved")
        posterior = ic.calibrate(emulator, observed, **QUICK)
        np.testing.assert_array_equal(posterior["observed_data"]["observed"][0, 0], fill)


@pytest.mark.parametrize(("name", "totals"), [("dhdt", ["volume"]), ("front", [])])
def test_a_response_has_only_its_own_totals(line, name, totals):
    emulator, seen = line
    posterior = ic.calibrate(emulator, ic.Observation(seen[name], of=name), **QUICK)
    assert list(posterior["predictive_check"].data_vars) == [*totals, "misfit"]
    assert ic.sensitivity(emulator, of=name, samples=64)["quantity"].values.tolist() == totals
    model = emulator.model.map(name)
    assert ("volume" in model.scores.describe(model.diagnostics)) == bool(totals)
