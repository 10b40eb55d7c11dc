"""Whether evidence adds up, on the river: python benchmarks/evidence.py [--truths N] [--keep DIR]

Posteriors are weighed by importance sampling, as in posteriors.py. Forecasts come from the code behind `ic.project`.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from common import data, one_core, scratch, show
from forecasts import DESIGN, MARK_ERROR, PAST, number_scores, river_observations
from posteriors import weighed

import icecal_dist as ic
from icecal_dist.diagnostics import scoring
from icecal_dist.forecasts.numbers import Simulated, real_draws
from icecal_dist.forecasts.summaries import Summaries
from icecal_dist.study.calibration import Calibration
from icecal_dist.study.quantities import Quantity
from icecal_dist.study.targets import cached_subsample, cached_target

DRAWS = 1000
HOUSES = 40
DEEP = 0.5  # m
CELL_KM2 = 0.04**2


def ways_of_seeing(past, design, often, position):
    """Every truth has its own ten marks. The houses, and each flood's ten gauges, are always at the same places."""
    seen = river_observations(past, np.random.default_rng(position))
    marks, outline = seen["ten marks"], seen["the outline"]
    rng = np.random.default_rng([position, 1])
    places = often.sample(HOUSES, random_state=0).reset_index()[["x", "y"]]

    def at_places(flood):
        return flood.sel(x=places["x"].to_xarray(), y=places["y"].to_xarray()).values

    depths = at_places(past)
    flooded = places.assign(at_least=np.where(depths > DEEP, DEEP, 0.0))[depths > 0]
    classes = places.assign(
        at_least=np.select([depths > DEEP, depths > 0], [DEEP, 0.0], np.nan),
        at_most=np.select([depths > DEEP, depths > 0], [np.nan, DEEP], 0.0),
    )
    events = []
    for flood, known, rows in ((past, PAST, slice(10)), (design, DESIGN, slice(10, 20))):
        true = at_places(flood)[rows]
        noisy = np.where(true > 0, (true + MARK_ERROR * rng.standard_normal(10)).clip(0.01), 0)
        events.append(ic.Observation(places[rows].assign(depth=noisy), error=MARK_ERROR, known=known))
    maps = [ic.Observation(past, known=PAST), ic.Observation(design, known=DESIGN)]
    return {
        "ten marks": [marks],
        "the outline": [outline],
        "marks and outline": [marks, outline],
        "gauges, small flood": events[:1],
        "gauges, large flood": events[1:],
        "gauges, both floods": events,
        "map, small flood": maps[:1],
        "map, large flood": maps[1:],
        "maps, both floods": maps,
        "flooded houses": [ic.Observation(flooded, lower="at_least")],
        "all houses, by class": [ic.Observation(classes, lower="at_least", upper="at_most")],
    }


def forecast(emulator, series, summaries, prior, levels, known):
    ensemble = emulator.model.ensemble
    past = prior.unit(levels)
    future = replace(prior, space=ensemble.space.given(known)).unit(levels)
    paths = series.draw(future, 0, None)
    if summaries is not None:
        simulated = Simulated(ensemble.unit, series.runs, paths, series.median, past, future, 1)
        paths = real_draws(summaries, simulated, np.random.default_rng(0))
    return paths[:, 0]


def river(folder, most, wanted):
    options = {"variable": "depth", "known": ["inflow"], "scale": {"n_channel": "log", "n_floodplain": "log"}}
    bounds = {"n_channel": (0.02, 0.06), "n_floodplain": (0.03, 0.15), "silting": (0, 1)}
    files = data("river") / "runs.nc", data("river") / "runs.csv"
    study = ic.ingest(*files, folder / "river.zarr", bounds=bounds, **options)
    emulator = ic.fit(study)
    area, volume = (Quantity.named(emulator, total, None).series_emulator(True) for total in ("area", "volume"))
    often = (study.runs > 0).mean("run").compute().to_series().loc[lambda share: share > 0.3]
    rng = np.random.default_rng(0)
    for kind in ("perfect", "wrong"):
        truths = xr.load_dataset(data("river") / f"truths-{kind}.nc")
        table = pd.read_csv(data("river") / f"truths-{kind}.csv")
        rows = []
        for position in range(min(most, len(table))):
            past, design = (truths[flood].isel(run=position, drop=True) for flood in ("past", "design"))
            ways = ways_of_seeing(past, design, often, position)
            for way in ("nothing", *(way for way in ways if any(word in way for word in wanted))):
                calibration = Calibration.of(emulator, ways.get(way, ways["the outline"]), "full", PAST, None)
                likelihood, prior = calibration.likelihood, calibration.prior
                levels, summaries = rng.uniform(size=(DRAWS, 3)), None
                if way != "nothing":
                    target = cached_target(emulator, likelihood, prior)
                    sample = weighed(target, 480)
                    levels = rng.choice(sample.points, DRAWS, p=sample.weights(sample.features[:, 0]))
                    subsamples = [cached_subsample(emulator, datum) for datum in likelihood.data]
                    sizes = [error.used for error in likelihood.model_errors(target)]
                    summaries = Summaries.of(emulator.model, likelihood.data, subsamples, sizes)
                truth = prior.space.to_cube(table.loc[position, list(prior.space.names)].to_numpy(float))
                even = np.full(DRAWS, 1 / DRAWS)
                row = {"observed": way, "inside 90%": np.mean(np.abs(scoring.ranks(levels, even, truth) - 0.5) <= 0.45)}
                row["CRPS"] = scoring.crps(levels, even, truth).mean()
                draws = forecast(emulator, volume, summaries, prior, levels, DESIGN)
                scores = number_scores((1e3 * draws).round(4), np.round(float(design.sum()) * CELL_KM2, 4))  # 1e6 m³
                row |= {"volume inside": scores[0], "its CRPS": scores[2]}
                if "outline" in way or way == "nothing":
                    draws = forecast(emulator, area, summaries, prior, levels, PAST)
                    scores = number_scores(np.round(draws / CELL_KM2), float((past > 0).sum()))  # in cells
                    row |= {"area inside": scores[0], "its width": scores[1]}
                rows.append(row)
        means = pd.DataFrame(rows).astype({"volume inside": float, "area inside": float})
        for way, row in means.groupby("observed", sort=False).mean().iterrows():
            yield {"set": kind, "observed": way, **row}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("ways", nargs="*", default=[""], help="only those whose name has one of these words")
    parser.add_argument("--truths", type=int, default=40, help="at most so many of each set")
    parser.add_argument("--keep", metavar="DIR", help="keep the studies here, so that nothing is fitted twice")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with scratch(arguments.keep) as folder, one_core():
        show(list(river(folder, arguments.truths, arguments.ways)), 4)
