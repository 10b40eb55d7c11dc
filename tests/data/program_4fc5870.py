"""A program written against release 4fc5870, which uses every public call. Run it in an empty folder.

It stands for users' code, so it is edited only as an upgrade step of the changelog says.
"""

import warnings
from pathlib import Path

import distributed
import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.figure import Figure
from scipy import stats

import icecal_dist as ic
from icecal_dist.cli import main
from icecal_dist.demo.simulator import design, simulate

BOUNDS = {"radius": (0.5, 1.1), "height": (1000, 3000)}
UNITS = {"height": "m", "volume": "km3"}
SMALL = {"presence_components": 2, "thickness_components": 3}
SHORT = {"chains": 2, "max_steps": 12, "max_rhat": 1.5, "min_ess": 20}
TOML = """\
# The study of `icecal demo`. Its runs and observation are SIMULATED by a toy ice sheet.
[ensemble]
runs = "runs.nc"
table = "design.csv"
outputs = ["volume"]
[fit]
method = "paper"
presence_components = 2
thickness_components = 3
[[observations]]
source = "observed.nc"
[calibration]
data = "full"
chains = 2
max_steps = 8
[check]
runs = 2
[report]
enabled = false
sensitivity = false
"""


def dome_table(count, first=0):
    unit = stats.qmc.LatinHypercube(2, rng=first).random(count)
    table = pd.DataFrame(stats.qmc.scale(unit, (0.5, 1000), (1.1, 3000)), columns=list(BOUNDS))
    table.insert(0, "run", range(first, first + count))
    return table.assign(volume=table["radius"] ** 2 * table["height"] / 1000)


def dome(table):
    run = table.set_index("run").to_xarray()
    y = xr.DataArray(np.linspace(-1, 1, 12), {"y": ("y", np.arange(12) * 2e4, {"units": "m"})})
    x = xr.DataArray(np.linspace(-1, 1, 16), {"x": ("x", np.arange(16) * 2e4, {"units": "m"})})
    inside = 1 - (1.3 * (y + 0.2 * x) ** 2 + (x - 0.1) ** 2) / run["radius"] ** 2
    thickness = run["height"] * np.sqrt(inside.clip(0))
    return thickness.transpose("run", "y", "x").rename("thickness").assign_attrs(units="m")


def has(result, variables="", attrs=""):
    """Fail unless a result has these groups or variables, and these attributes."""
    for name in variables.split():
        result[name]
    for name in attrs.split():
        result.attrs[name]


def has_posterior(tree):
    has(tree, "posterior/radius prior/radius sample_stats/lp warnings/unexplained observed_data/observed")
    has(tree["diagnostics"], "rhat ess_bulk ess_tail parameter")
    has(tree, attrs="name method emulator observation data seed settings priors converged stopped steps walkers")
    has(tree, attrs="inference_library inference_library_version")


TABLE = dome_table(16)
RUNS = dome(TABLE)
OBSERVED = dome(pd.DataFrame({"run": [0], "radius": [0.8], "height": [2200]})).squeeze("run", drop=True)
BASINS = xr.ones_like(OBSERVED).where(OBSERVED["x"] < 1.5e5, 2).rename("basin")


def ingest():
    TABLE[:14].to_excel("first.xlsx", sheet_name="design", index=False)
    study = ic.ingest(
        runs=RUNS[:14].to_dataset(),
        table="first.xlsx",
        store="study.zarr",
        variable="thickness",
        outputs=["volume"],
        parameters=["radius", "height"],
        id_column="run",
        run_dim="run",
        bounds=BOUNDS,
        scale={"height": "log"},
        nan="absent",
        fill=-9999,
        threshold=1.0,
        region={"x": (0, 3e5)},
        skip="unusable",
        sheet="design",
        chunk_cells=1000,
        overwrite=True,
    )
    study = ic.add_runs(study=study, runs=RUNS[14:], table=TABLE[14:], bounds=BOUNDS, sheet=None)
    assert isinstance(ic.open(path=study.path), ic.Study)
    assert list(study.table) == ["radius", "height", "volume"]
    assert list(study.parameters) == ["lower", "upper", "scale"]
    assert study.runs.sizes == {"run": 16, "y": 12, "x": 16}
    assert study.left_out == {}
    return study


def emulate(study):
    emulator = ic.fit(
        study=study, method="robust", seed=1, transform="q", switch=1, exclude=[3], name="dome", overwrite=True, **SMALL
    )
    assert isinstance(emulator, ic.Emulator)
    assert (emulator.name, emulator.method, emulator.study.path) == ("dome", "robust", study.path)
    assert emulator.settings["exclude"] == ["3"]
    assert emulator.diagnostics["presence"]["components"] == 2
    assert emulator.diagnostics["thickness"]["components"] == 3
    assert "gps_converged" in emulator.diagnostics
    has(emulator.predict(table={"radius": [0.8], "height": [2200]}), "value probability mean sd")
    assert emulator.sample(table=TABLE[:1], draws=2, seed=1).dims == ("run", "draw", "y", "x")
    for shown in (study, emulator):
        assert "dome" in repr(shown)
        assert "radius" in shown._repr_html_()
    return emulator


def calibrate(study, emulator):
    made = ic.synthetic_observation(study=study, run=3, seed=1, sill=4, nugget=0.01, range_km=100)
    assert made.attrs["source_run"] == "3"
    observation = ic.Observation(
        source=made,
        nan="unobserved",
        error=10,
        name="made",
        fill=-9999,
        mask=xr.ones_like(OBSERVED),
        coverage=OBSERVED["x"] + OBSERVED["y"] > 0,
        unreached="unobserved",
    )
    posterior = ic.calibrate(
        emulator=emulator,
        observation=observation,
        data="full",
        seed=1,
        priors={"radius": stats.norm(0.8, 0.3), "height": "uniform"},
        model_error=50,
        name="first",
        overwrite=True,
        **SHORT,
    )
    has_posterior(posterior)
    has(posterior, "observed_data/error truth/radius truth/volume", "model_error_units")
    has(posterior["truth"], attrs="run")
    assert np.isclose(posterior.attrs["model_error"], 50)
    assert posterior.attrs["margin_trusted"] in (0, 1)
    assert posterior.attrs["width"] > 0
    return observation, posterior


def analyse(study, emulator, observation, posterior):
    """Returns a figure of each kind, except that of a series."""
    validation = ic.validate(emulator=emulator, fraction=0.2, seed=1)
    check = ic.check(emulator=emulator, runs=2, data="full", like=observation, seed=1)
    indices = ic.sensitivity(emulator=emulator, samples=64, seed=1)
    match = ic.history_match(
        emulator=emulator, observation=observation, data="full", level=0.95, model_error=50, at=TABLE[:4], seed=1
    )
    has(validation, "mae mae_positive sensitivity specificity run_mae predictor run", "fraction seed units emulator")
    has(check, "coverage coverage_error joint_coverage joint_coverage_error width width_error")
    has(check, "crps crps_error run_crps level quantity case run", "runs data seed method emulator")
    has(indices, "first_order total leading leading_total parameter quantity", "samples seed map_samples emulator")
    has(match, "space_left lower upper left middle points share implausibility ruled_out parameter run")
    has(match, attrs="cutoff emulator observation data level seed model_error model_error_units")
    for draws in (posterior, posterior["prior"], None):
        projection = ic.project(emulator=emulator, posterior=draws, output="volume", seed=1)
        assert projection.dims == ("chain", "draw")
        has(projection, attrs="under emulator seed")
    wider = {"radius": (0.4, 1.2)}
    more = ic.suggest(emulator, posterior, runs=2, bounds=wider, seed=1, out="next.csv", overwrite=True)
    assert list(more) == list(TABLE)
    assert "widen" in more.attrs
    return [
        ic.plot.basins(study=study, posterior=posterior, basins=BASINS, time=0),
        ic.plot.components(emulator=emulator, count=1, time=0),
        ic.plot.coverage(check=check),
        ic.plot.densities(study=study, posteriors=[posterior], units=UNITS),
        ic.plot.field(values=OBSERVED, log=True, time=0),
        ic.plot.fit(study=study, posterior="first", time=0),
        ic.plot.leading_parameter(indices=indices, time=0),
        ic.plot.projections(study=study, posteriors=posterior, output="volume", units=UNITS),
        ic.plot.ruled_out(study=study, match=match, units=UNITS),
        ic.plot.sensitivity(indices=indices),
        ic.plot.traces(study=study, posterior=posterior, units=UNITS),
        ic.plot.validation(study=study, figures=validation, time=0),
    ]


def write(study, posterior):
    paths = ic.export(study=study, posterior=posterior, out="exported", overwrite=True)
    assert [path.name for path in paths] == ["draws.csv", "posterior.nc", "weights.csv", "maps.nc"]
    assert {"weight", "misfit", "misfit_weight"} <= set(pd.read_csv(paths[2]))
    has(xr.load_dataset(paths[3]), "mean sd probability")
    basins = {"source": BASINS, "names": {1: "west"}}
    page = ic.report(study=study, out="page.html", posteriors=["first"], basins=basins, units=UNITS, overwrite=True)
    assert page.exists()
    assert all([study.emulators, study.validations, study.checks, study.posteriors, study.projections])
    assert all([study.sensitivities, study.history_matches, study.suggestions])


def series():
    """A series of maps by the paper's method, from files that say little about themselves."""
    maps = xr.concat([RUNS, 0.9 * RUNS], "time").assign_coords(time=[2000, 2010]).transpose("run", ...)
    maps.drop_vars(["x", "y"]).to_netcdf("series.nc")
    OBSERVED.to_netcdf("grid.nc")
    TABLE[list(BOUNDS)].to_csv("series.csv", sep=";", decimal=",", encoding="utf-16", index=False)
    placing = {"grid": "grid.nc", "axis_units": "m", "crs": "EPSG:3413"}
    study = ic.ingest(
        "series.nc",
        "series.csv",
        "series.zarr",
        time=[2000, 2010],
        mask=xr.ones_like(OBSERVED),
        first_id=0,
        decimal=",",
        encoding="utf-16",
        **placing,
    )
    emulator = ic.fit(study, "paper", 0, exclude=[5], **SMALL)
    observation = ic.Observation("series.nc", "thickness", run=5, time=2010, **placing)
    posterior = ic.calibrate(emulator, [observation], "full", 0, constants={"knots": 12}, **SHORT)
    has_posterior(posterior)
    has(posterior["sample_stats"], "presence_discrepancy presence_discrepancy_sd thickness_discrepancy_sd")
    has(posterior["sample_stats"], "error_sd mean_sill_ratio leading_correlation")
    return ic.plot.series(study=study, posterior=posterior)


def toy_ice_sheet():
    table = design(runs=2, names=["snowfall"], seed=0)
    thickness, rise = simulate(table=table, times=[3000], error=0.5, seed=1)
    assert thickness.dims == ("run", "time", "y", "x")
    assert rise.shape == (2,)


def errors(study):
    assert issubclass(ic.InputWarning, Warning)
    assert issubclass(ic.PosteriorWarning, Warning)
    try:
        ic.fit(study, transform="cube")
    except ic.InputError:
        return
    raise AssertionError("An unknown transform was accepted.")


def commands():
    """The folder passes for a demo that its user has edited, so that `demo` simulates nothing."""
    Path("demo").mkdir()
    RUNS.to_netcdf("demo/runs.nc")
    OBSERVED.to_netcdf("demo/observed.nc")
    TABLE.to_csv("demo/design.csv", index=False)
    Path("demo/study.toml").write_text(TOML)

    # The commands find what the calls have kept, which spares the cluster the longest steps.
    study = ic.ingest("demo/runs.nc", "demo/design.csv", "demo/study.zarr", outputs=["volume"])
    emulator = ic.fit(study, "paper", **SMALL)
    ic.validate(emulator)
    ic.check(emulator, runs=2, like="demo/observed.nc")

    def icecal(line):
        assert main(argv=line.split()) == 0, line

    icecal(
        "init demo/runs.nc demo/design.csv demo/observed.nc --out starter.toml --variable thickness "
        "--observed-variable thickness --outputs volume --overwrite"
    )
    loopback = {"protocol": "tcp", "host": "127.0.0.1", "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(n_workers=1, threads_per_worker=1, processes=False, **loopback) as cluster:
        joining = f"--scheduler {cluster.scheduler_address} --workers 1"
        options = f"demo/study.toml --store demo/study.zarr --overwrite {joining}"
        for step in ("ingest", "fit", "validate", "check", "calibrate", "project", "run"):
            icecal(f"{step} {options}")
        icecal(f"suggest {options} --runs 2 --bounds radius 0.4 1.2 --out more.csv --replace")
        icecal(f"demo --out demo {joining}")
    icecal("report demo/study.zarr --out demo.html --replace")
    (name,) = study.posteriors
    icecal(f"export demo/study.zarr --out exports --posterior {name} --replace")
    icecal("summary demo/study.toml")


def run():
    warnings.simplefilter("ignore", ic.PosteriorWarning)  # the chains are short
    study = ingest()
    emulator = emulate(study)
    observation, posterior = calibrate(study, emulator)
    figures = analyse(study, emulator, observation, posterior)
    assert all(isinstance(figure, Figure) for figure in [*figures, series()])
    write(study, posterior)
    toy_ice_sheet()
    errors(study)
    commands()


if __name__ == "__main__":
    run()
