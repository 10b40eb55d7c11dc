"""Each setting that affects a result is changed by itself, and the methods must then say so."""

import functools
import inspect
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pyogrio.raw
import pytest
import shapely
import xarray as xr
from conftest import dome, dome_at, dome_table
from scipy import stats

import icecal_dist as ic
from icecal_dist.io.options import ObservationOptions
from icecal_dist.reporting.methods.runs import run_sentences
from icecal_dist.reporting.usage import Usage
from icecal_dist.settings import PaperConstants
from icecal_dist.study.posterior import Calibrated

pytestmark = [
    pytest.mark.filterwarnings("ignore::icecal_dist.InputWarning"),
    pytest.mark.filterwarnings("ignore::icecal_dist.PosteriorWarning"),
]
TABLE = dome_table(14).assign(inflow=np.resize([1.0, 2.0, 3.0, 1.5], 14))
TABLE = TABLE.assign(rise_2050=TABLE["volume"] * TABLE["inflow"], rise_2100=3 * TABLE["volume"] * TABLE["inflow"])
BARE = TABLE[["run", "radius", "height"]]
RUNS = dome(TABLE)
OBSERVED = dome_at(0.8, 2200)
WEST = (OBSERVED.x < 2.5e5).broadcast_like(OBSERVED).astype(int)
POINTS = OBSERVED.where(OBSERVED > 0).to_dataframe().dropna().reset_index().iloc[::9]
FEW = {"presence_components": 1, "thickness_components": 2}
SHORT = {"chains": 2, "max_steps": 8, "min_ess": 1, "max_rhat": 9}
NOW = {"inflow": 2.0}


def written(folder, name, write):
    write(folder / name)
    return folder / name


def unlabelled(maps):
    return maps.drop_vars(["x", "y"])


def with_axes_as_variables(maps):
    x, y = (axis.transpose("y", "x").variable for axis in xr.broadcast(maps.x, maps.y))
    return unlabelled(maps).to_dataset().assign(p=x, q=y).rename(x="i", y="j")


def on_a_mesh(maps):
    """Its values are at the nodes of triangles, which only `elements_variable` names."""
    nodes = maps.stack(node=("y", "x")).reset_index("node").to_dataset()
    corner = np.arange(12 * 16).reshape(12, 16)[:-1, :-1].ravel()
    triangles = np.vstack([corner[:, None] + [0, 1, 16], corner[:, None] + [1, 17, 16]])
    return nodes.assign(triangles=(("face", "corner"), triangles))


def at_times(maps):
    return xr.concat([maps, maps], "time").assign_coords(time=[1990, 2000])


def with_epochs(maps):
    return xr.concat([maps, maps], "step").to_dataset().assign(epoch=("step", [1990, 2000]))


def outlines(folder):
    shape = shapely.to_wkb([shapely.box(6e4, 4e4, 2.6e5, 1.8e5)])
    for layer in ("old", "new"):
        pyogrio.raw.write(folder / "edge.gpkg", shape, [], [], layer=layer, geometry_type="Polygon", crs="EPSG:3031")
    return folder / "edge.gpkg"


# By step: the setting, the arguments that change it (or a function of a folder), and what the methods then say.
CHANGES = {
    "ingest": [
        ("variable", {"runs": RUNS.to_dataset().assign(speed=RUNS / 9), "variable": "speed"}, "a map of speed"),
        ("signed", {"signed": ["thickness"], "variable": "thickness"}, "could have either sign"),
        ("outputs", {"table": BARE.assign(mass=TABLE["volume"]), "outputs": ["mass"]}, "the scalar output mass"),
        ("categorical", {"table": BARE.assign(law=[1, 2] * 7), "categorical": ["law"]}, "law (2 categories: 1 and 2)"),
        ("known", {"known": ["height"]}, "The runs also varied height"),
        ("parameters", {"parameters": ["radius"]}, "The parameter to calibrate was radius"),
        ("id_column", {"table": BARE.rename(columns={"run": "job"}), "id_column": "job"}, "id_column = job"),
        ("run_dim", {"runs": RUNS.rename(run="job"), "run_dim": "job"}, "run_dim = job"),
        ("first_id", {"table": BARE.drop(columns="run"), "first_id": 0}, "first_id = 0"),
        ("bounds", {"bounds": {"radius": (0.45, 1.15)}}, "radius (0.45 to 1.15)"),
        ("scale", {"scale": {"height": "log"}}, ", on a logarithmic scale)"),
        ("nan", {"runs": RUNS.where(WEST), "nan": "unobserved"}, "We treated missing values as unobserved"),
        ("time", {"runs": at_times(RUNS), "time": 2000}, "We used the time 2000"),
        ("fill", {"runs": RUNS.where(WEST, -7), "fill": -7}, "the fill value -7 as missing"),
        ("threshold", {"threshold": 12.5}, "Values up to 12.5 m counted as zero"),
        ("mask", {"mask": WEST}, "outside a mask (a map that we supplied) to zero"),
        ("region", {"region": {"x": (0, 2.5e5)}}, "only the 156 cells of a region (x from 0 to 250000)"),
        ("skip", {"skip": [3]}, "We went without 1 further run (3)"),
        (
            "grid",
            lambda folder: {"runs": unlabelled(RUNS), "grid": written(folder, "grid.nc", OBSERVED.to_netcdf)},
            "We took the coordinates from",
        ),
        ("axis_units", {"axis_units": "km"}, "the coordinates to be in km"),
        ("crs", {"crs": "EPSG:3031"}, "reference system to be EPSG:3031"),
        ("units", {"units": "cm"}, "the values to be in cm"),
        *[
            (
                key,
                {"runs": with_axes_as_variables(RUNS), "variable": "thickness", "x_variable": "p", "y_variable": "q"},
                f"{key} = {name}",
            )
            for key, name in (("x_variable", "p"), ("y_variable", "q"))
        ],
        (
            "area_variable",
            {"runs": RUNS.to_dataset().assign(size=WEST + 1.0), "variable": "thickness", "area_variable": "size"},
            "area_variable = size",
        ),
        (
            "time_variable",
            {"runs": with_epochs(RUNS), "variable": "thickness", "time_variable": "epoch", "time": 2000},
            "time_variable = epoch",
        ),
        (
            "elements_variable",
            {"runs": on_a_mesh(RUNS), "variable": "thickness", "elements_variable": "triangles"},
            "elements_variable = triangles",
        ),
        ("origin", {"origin": (5, 7)}, "from the origin (5, 7)"),
        (
            "sheet",
            lambda folder: {
                "table": written(folder, "t.xlsx", lambda path: BARE.to_excel(path, sheet_name="b", index=False)),
                "sheet": "b",
            },
            "sheet = b",
        ),
        *[
            (
                key,
                lambda folder, key=key, value=value: {
                    "table": written(
                        folder, "t.csv", lambda path: BARE.to_csv(path, sep=";", index=False, **{key: value})
                    ),
                    key: value,
                },
                f"{key} = {value}",
            )
            for key, value in (("decimal", ","), ("encoding", "utf-16"))
        ],
    ],
    "fit": [
        ("method", {"method": "paper"}, "The likelihood was that of Chang et al. (2019)"),
        ("seed", {"seed": 5}, "with seed 5"),
        ("transform", {"transform": {"thickness": "log"}}, "on a logarithmic scale, to"),
        ("switch", {"switch": 7}, "linear above 7 m"),
        ("presence_components", {"presence_components": 2}, "2 logistic principal components (a number that we fixed)"),
        ("thickness_components", {"thickness_components": None}, "(a number chosen by cross-validation)"),
        ("exclude", {"exclude": [3]}, "We kept 1 further run (3) out of the emulator"),
    ],
    "observation": [
        (
            "variable",
            {"source": OBSERVED.to_dataset().assign(radar=OBSERVED * 0.9), "variable": "radar"},
            "variable = radar",
        ),
        ("of", {"source": 1.2, "of": "volume", "error": 0.1}, "a value of 1.2 for volume"),
        ("name", {"name": "survey"}, "'survey', a map of thickness"),
        ("error", {"error": 35}, "a standard deviation of 35 m"),
        ("model_error", {"model_error": 90}, "' to 90 m"),
        ("data", {"data": "positive"}, "positive values, and not where it was zero"),
        ("total", {"source": 3e4, "total": "area", "error": 900}, "1 value of the area of thickness"),
        (
            "basins",
            lambda folder: {
                "source": pd.DataFrame({"basin": [1], "area": [3e4]}),
                "total": "area",
                "error": 900,
                "basins": str(written(folder, "basins.nc", WEST.rename("basin").to_netcdf)),
            },
            "The sums were taken over basins",
        ),
        ("lower", {"source": None, "of": "volume", "lower": 1.1}, "a value of at least 1.1 for volume"),
        ("upper", {"source": None, "of": "volume", "upper": 1.4}, "a value of at most 1.4 for volume"),
        ("terrain", {"source": OBSERVED + 5, "terrain": 5 + 0 * OBSERVED}, "subtracting the terrain"),
        ("known", {"known": {"inflow": 1.5}}, "It was made at inflow = 1.5"),
        ("layer", lambda folder: {"source": outlines(folder), "layer": "new"}, "layer = new"),
        ("coverage", {"coverage": WEST}, "outside the surveyed area"),
        (
            "min_fraction",
            {"source": OBSERVED.interp(x=np.arange(0, 3e5, 8e3), y=np.arange(0, 2.2e5, 8e3)), "min_fraction": 0.2},
            "more than 0.2 of its observed area",
        ),
        ("unreached", {"unreached": "unobserved"}, "but zero in every run as unobserved"),
        ("run", {"source": RUNS, "run": 4}, "run = 4"),
        ("nan", {"source": OBSERVED.where(WEST), "nan": "absent"}, "We treated missing values as zero"),
        ("fill", {"source": OBSERVED.where(WEST, -7), "fill": -7}, "the fill value -7 as missing"),
        ("mask", {"mask": WEST}, "outside a mask"),
        ("time", {"source": at_times(OBSERVED), "time": 2000}, "We used the time 2000"),
        ("grid", {"source": unlabelled(OBSERVED), "grid": "runs"}, "the coordinates from the runs"),
        ("axis_units", {"source": POINTS, "axis_units": "m"}, "the coordinates to be in m"),
        ("crs", {"crs": "EPSG:3031"}, "reference system to be EPSG:3031. We stated"),
        ("units", {"source": OBSERVED / 1000, "units": "km"}, "the values to be in km"),
        (
            "x_variable",
            {"source": POINTS.rename(columns={"x": "p"}), "x_variable": "p", "y_variable": "y"},
            "x_variable = p",
        ),
        (
            "y_variable",
            {"source": POINTS.rename(columns={"y": "q"}), "x_variable": "x", "y_variable": "q"},
            "y_variable = q",
        ),
        (
            "time_variable",
            {"source": with_epochs(OBSERVED), "time_variable": "epoch", "time": 2000},
            "time_variable = epoch",
        ),
        (
            "elements_variable",
            {"source": on_a_mesh(OBSERVED), "elements_variable": "triangles"},
            "elements_variable = triangles",
        ),
        ("origin", {"source": POINTS, "origin": (5, 7)}, "from the origin (5, 7)"),
        (
            "sheet",
            lambda folder: {
                "source": written(folder, "p.xlsx", lambda path: POINTS.to_excel(path, sheet_name="b", index=False)),
                "sheet": "b",
            },
            "sheet = b",
        ),
        *[
            (
                key,
                lambda folder, key=key, value=value: {
                    "source": written(
                        folder, "p.csv", lambda path: POINTS.to_csv(path, sep=";", index=False, **{key: value})
                    ),
                    key: value,
                },
                f"{key} = {value}",
            )
            for key, value in (("decimal", ","), ("encoding", "utf-16"))
        ],
    ],
    "calibrate": [
        ("data", {"data": "binary"}, "We used only where thickness was present"),
        ("seed", {"seed": 5}, "walkers (seed 5)"),
        ("known", {"known": {"inflow": stats.norm(2, 0.1)}}, "mean 2 and standard deviation 0.1 for inflow"),
        ("priors", {"priors": {"height": stats.gamma(9, scale=200)}}, "gamma(9, scale=200), in SciPy's notation, for"),
        ("model_error", {"model_error": 120 + 0 * OBSERVED}, "to 120 m, from a map"),
        ("chains", {"chains": 3}, "3 independent ensembles"),
        ("max_steps", {"max_steps": 12}, "or else after 12 steps"),
        ("max_rhat", {"max_rhat": 7}, "of at most 7 and"),
        ("min_ess", {"min_ess": 1e6}, "of at least 1,000,000"),
    ],
    "constants": [
        ("range_km", {"range_km": 33}, "a range of 33 km"),
        ("knots", {"knots": 12}, "12 knots"),
        ("discrepancy_components", {"discrepancy_components": 3}, "had 3 components"),
        ("error_prior", {"error_prior": (3, 7)}, "(3, 7) for the error variance"),
        ("discrepancy_prior", {"discrepancy_prior": (3, 7)}, "(3, 7) for the variance of the smooth discrepancy"),
        ("presence_prior", {"presence_prior": (3, 7)}, "(3, 7) for the variance of the discrepancy in presence"),
        ("sill_prior", {"sill_prior": (3, 7)}, "(3, 7) for the factors on the emulator's variances"),
    ],
    "synthetic_observation": [
        ("run", {"run": 2}, "It was made from run 2"),
        ("seed", {"seed": 5}, "exponential covariance (seed 5)"),
        ("sill", {"sill": 9}, "a variance of 9"),
        ("nugget", {"nugget": 0.5}, "a nugget of 0.5"),
        ("range_km", {"range_km": 33}, "The field had a range of 33 km"),
    ],
    "validate": [
        ("fraction", {"fraction": 0.3}, "without 4 runs chosen at random"),
        ("seed", {"seed": 5}, "chosen at random (seed 5)"),
    ],
    "check": [
        ("runs", {"runs": 3}, "each of 3 runs in turn"),
        ("seed", {"seed": 5}, "as the truth (seed 5)"),
    ],
    "project": [
        ("output", {"output": "area"}, "we emulated the area of thickness directly"),
        ("of", {"output": "volume", "of": "thickness"}, "we emulated the volume of thickness directly"),
        ("seed", {"seed": 5}, "the emulator's error (seed 5"),
        ("error", {"error": 0.75}, "own error to a standard deviation of 0.75"),
        ("error", {"error": 0}, "is of the simulator's own output"),
        ("known", {"known": {"inflow": 2.5}}, "rise under inflow = 2.5"),
        ("less", {"less": {"inflow": 1.5}}, "less its value under inflow = 1.5"),
        ("thresholds", {"thresholds": [4.5]}, "that rise exceeds 4.5"),
        ("factor", {"factor": 2.5}, "multiplied by 2.5"),
        ("since", {"since": 2050}, "the change in rise since 2050"),
        ("name", {"name": "level"}, "We defined level as rise"),
        ("units", {"units": "mm"}, "as rise, in mm"),
    ],
    "project_map": [
        ("known", {"known": {"inflow": 2.5}}, "in every cell under inflow = 2.5"),
        ("less", {"less": {"inflow": 1.5}}, "less its value under inflow = 1.5"),
        ("thresholds", {"thresholds": [450]}, "the probability of exceeding 450 m"),
        ("quantiles", {"quantiles": [0.1, 0.9]}, "the quantiles at 10% and 90%"),
        ("at", {"at": POINTS[["x", "y"]].iloc[:2]}, "at 2 chosen places"),
        ("error", {"error": 40}, "the simulator's error in this map to 40 m"),
        ("error", {"error": 0}, "is of the simulator's own map"),
        ("persistence", {"persistence": 0.4}, "a correlation of 0.4"),
        ("seed", {"seed": 5}, "posterior draws (seed 5)"),
    ],
}
# Those that are tested otherwise, that are the step's own data, or that have no effect on what the methods describe.
NOT_IN_CHANGES = {
    "ingest": {"runs", "table", "store", "chunk_cells", "overwrite"},
    "fit": {"study", "name", "overwrite"},
    "observation": {"source", "cutoff", "area_variable"},  # only `history_match` uses the one, and the other is refused
    "calibrate": {"emulator", "observation", "constants", "likelihood", "name", "overwrite"},
    "constants": set(),
    "synthetic_observation": {"study"},
    "validate": {"emulator", "of"},
    "check": {"emulator", "data", "like", "known", "priors", "model_error", "constants", "likelihood"},
    "project": {"emulator", "posterior"},
    "project_map": {"emulator", "posterior", "of"},
}


@pytest.mark.parametrize("step", CHANGES)
def test_no_setting_is_missed(step):
    classes = {"observation": ObservationOptions, "constants": PaperConstants}
    settings = classes[step].model_fields if step in classes else inspect.signature(getattr(ic, step)).parameters
    assert {setting for setting, _, _ in CHANGES[step]} | NOT_IN_CHANGES[step] == set(settings)


class Bench:
    """Takes each step with some arguments changed, on small studies that the cases share."""

    def __init__(self, folder):
        options = {"outputs": ["volume", "rise"], "known": ["inflow"], "crs": "EPSG:3031"}
        self.folder = folder
        self.study = ic.ingest(RUNS, TABLE, folder / "whole.zarr", **options)
        self.emulator = ic.fit(self.study, **FEW)
        self.bare = ic.ingest(RUNS, BARE, folder / "bare.zarr")
        self.paper = ic.fit(self.bare, "paper", **FEW)
        self.count = 0

    def methods(self, step, arguments):
        self.count += 1
        return getattr(self, step)(**arguments)

    def of(self, emulator, observation=OBSERVED, **options):
        known = {"known": NOW} if emulator.model.ensemble.space.known else {}
        return ic.calibrate(emulator, observation, **SHORT | known | options)

    def text(self, emulator, observation=OBSERVED, **options):
        return ic.summary(emulator.study, self.of(emulator, observation, **options)).methods

    def ingest(self, runs=RUNS, table=BARE, **options):
        """The methods' first paragraph needs only the runs, so no emulator is fitted to them."""
        ensemble = ic.ingest(runs, table, self.folder / f"{self.count}.zarr", **options).ensemble
        used = Usage(list(ensemble.maps), [], [], list(ensemble.outputs))
        return " ".join(run_sentences(replace(self.paper.model, ensemble=ensemble), used, {}))

    def fit(self, **options):
        return self.text(ic.fit(self.bare, **FEW | options))

    def observation(self, source=OBSERVED, **options):
        # The same values would find a stored posterior, so each case has a name of its own.
        options = {"name": f"case-{self.count}"} | options
        return self.text(self.emulator, ic.Observation(source, **options))

    def calibrate(self, **options):
        return self.text(self.emulator, **options)

    def constants(self, **constants):
        return self.text(self.paper, constants=constants)

    def synthetic_observation(self, **options):
        return self.text(self.paper, ic.synthetic_observation(self.bare, **{"run": 1} | options), data="positive")

    def validate(self, **options):
        ic.validate(self.paper, **options)
        return self.text(self.paper)

    def check(self, **options):
        ic.check(self.paper, **{"runs": 2, "data": "binary"} | options)
        return self.text(self.paper, data="binary")

    def project(self, output="rise", **options):
        posterior = self.of(self.emulator)
        return self._forecast(posterior, projections=[ic.project(self.emulator, posterior, output, **options)], maps=[])

    def project_map(self, **options):
        posterior = self.of(self.emulator)
        return self._forecast(posterior, projections=[], maps=[ic.project_map(self.emulator, posterior, **options)])

    def _forecast(self, posterior, **own):
        return ic.summary(self.study, Calibrated(self.emulator, posterior, **own)).methods


@pytest.fixture(scope="module")
def bench(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:  # no case looks at the draws, so they need not be good
        patch.setattr("icecal_dist.sampling.sampler.WARM_UP", (4,))
        patch.setattr("icecal_dist.sampling.sampler._SHORT_ROUNDS", (8,))
        patch.setattr("icecal_dist.sampling.posterior.PRIOR_DRAWS", 64)
        patch.setattr("icecal_dist.study.calibrate.at_other_sizes", lambda *_: None)
        yield Bench(tmp_path_factory.mktemp("methods"))


@pytest.fixture(scope="module")
def usual(bench):
    return functools.cache(lambda step: bench.methods(step, {}))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("step", "arguments", "said"),
    [pytest.param(step, *case[1:], id=f"{step}-{case[0]}") for step, cases in CHANGES.items() for case in cases],
)
def test_each_setting_changes_its_own_sentence(bench, usual, step, arguments, said, tmp_path):
    assert said not in usual(step)
    methods = bench.methods(step, arguments(tmp_path) if callable(arguments) else arguments)
    assert said in methods
    assert not re.search(r"\b(None|nan|the paper)\b|[{}`]", methods)


@pytest.mark.slow
def test_a_check_with_other_settings_is_not_credited(bench):
    """Any of its arguments that `calibrate` has too makes it the check of another calibration."""
    assert "as the truth" in bench.check()
    others = {"data": "positive"}, {"priors": {"height": "log-uniform"}}, {"constants": {"knots": 12}}
    for options in (*others, {"observation": OBSERVED.where(WEST)}):
        assert "We did not test the coverage" in bench.text(bench.paper, **{"data": "binary"} | options)


@pytest.mark.slow
def test_an_observation_may_have_an_uncertain_input_of_its_own(bench):
    observation = ic.Observation(OBSERVED, data="binary", known={"inflow": stats.norm(2, 0.1)})
    methods = bench.text(ic.fit(bench.study, "paper", **FEW), observation)
    assert "It was made at an uncertain inflow (normal with mean 2 and standard deviation 0.1)" in methods
