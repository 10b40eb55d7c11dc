"""Several kinds of observation and input, against known truths: python benchmarks/mixed.py [CASE ...]

kinds: the demo's simulator, seen in each way. flood: an extent and high-water marks. labels: a sliding law and a
scenario. Each density is weighed by importance sampling, as in posteriors.py.
"""

import argparse
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import xarray as xr
from common import data, one_core, scratch, show
from posteriors import weighed

import icecal_dist as ic
from icecal_dist.demo import TRUTH, simulator
from icecal_dist.diagnostics import scoring
from icecal_dist.emulators.series import SeriesEmulator
from icecal_dist.likelihoods import RobustLikelihood
from icecal_dist.sampling.priors import Prior
from icecal_dist.study.observations import read_data
from icecal_dist.study.targets import cached_preparation, cached_subsample

FEW = {"presence_components": 2, "thickness_components": 2}  # the likelihood emulates its own summaries
POINT_ERROR = 20.0  # m
TOTAL_ERROR = 0.02  # of a basin's mean volume
MARK_ERROR = 0.1  # m
NINETY = np.array([0.9])


def box(names):
    return {"bounds": {name: simulator.PARAMETERS[name][:2] for name in names}, "scale": {"flow_rate": "log"}}


def posteriors(emulator, observations, truths, known=None):
    """Points and weights for each truth's maps, seen as the observations are, with their stated noise."""
    fitted = emulator.model
    like = read_data(fitted, observations, "full", None).data
    subsamples = [cached_subsample(emulator, datum) for datum in like]
    prepared = cached_preparation(emulator, RobustLikelihood(fitted, like), subsamples)
    prior = Prior.of(fitted.ensemble.space.given(known))
    for run in range(truths.sizes["run"]):
        seen = [as_seen(datum, truths[datum.of].values[run].ravel(), run) for datum in like]
        sample = weighed(
            RobustLikelihood(fitted, seen).target(subsamples, prepared, prior), 160 * len(prior.space.names)
        )
        yield sample.points, sample.weights(sample.features[:, 0])


def as_seen(datum, truth, seed):
    values = datum.operator(truth)
    if datum.error is not None:
        noisy = values + datum.error * np.random.default_rng(seed).standard_normal(len(values))
        values = np.where(values > 0, noisy.clip(0.1 * values), values)
    return replace(datum, values=values.astype(datum.values.dtype))


def graded(found, truths):
    rows = [
        {
            "inside 90%": np.mean(np.abs(scoring.ranks(*posterior, truth) - 0.5) <= 0.45),
            "CRPS": scoring.crps(*posterior, truth).mean(),
            "width": scoring.widths(*posterior, NINETY).mean(),
        }
        for posterior, truth in zip(found, truths, strict=True)
    ]
    return {"truths": len(rows), **pd.DataFrame(rows).mean()}


def flat(count, parameters):
    return [(np.random.default_rng(0).random((2048, parameters)), np.full(2048, 1 / 2048))] * count


def kinds(folder, count):
    table = simulator.design(150, list(TRUTH), seed=0)
    runs = simulator.simulate_fields(table)
    variables = ["thickness", "speed", "dhdt"]
    study = ic.ingest(runs, table, folder / "kinds.zarr", variable=variables, signed=["dhdt"], **box(TRUTH))
    emulator = ic.fit(study, **FEW)
    first = runs.isel(run=0, drop=True)
    often = (runs["thickness"] > 0).mean("run").to_series().loc[lambda share: share > 0.3]
    points = often.sample(30, random_state=0).reset_index().assign(thickness=1000.0)
    basins = 1 + (first.x // 6e5 + 3 * (first.y // 6e5)).astype(int)
    volumes = runs["thickness"].mean("run").groupby(basins.rename("basin")).sum() * simulator.SPACING**2 / 1e9
    totals = volumes.to_dataframe("volume").assign(error=lambda frame: TOTAL_ERROR * frame["volume"])
    sums = ic.Observation(totals, of="thickness", total="volume", basins=basins)
    radar = ic.Observation(points, of="thickness", error=POINT_ERROR)
    thickness = ic.Observation(first["thickness"])
    ways = {
        "thickness": [thickness],
        "30 points": [radar],
        "6 totals": [sums],
        "thickness, speed, dh/dt": [ic.Observation(first[name]) for name in variables],
    }
    truths = simulator.design(count, list(TRUTH), seed=1)
    cube = study.ensemble.space.to_unit(truths.to_numpy())
    yield {"simulator": "", "observed": "nothing", **graded(flat(count, 4), cube)}
    for name, error in (("perfect", 0), ("wrong", 1)):
        fields = simulator.simulate_fields(truths, error=error, seed=1)
        for way, observations in ways.items():
            yield {"simulator": name, "observed": way, **graded(posteriors(emulator, observations, fields), cube)}


def flood(folder, count):
    """Marks are at 30 cells that often flood, and are 0 where the held-out flood did not reach."""
    depth = xr.load_dataset(data("boucholeurs-flood") / "ensemble.nc")["depth"]
    table = pd.read_csv(data("boucholeurs-flood") / "design.csv", index_col="run")
    study = ic.ingest(depth[:300], table[:300], folder / "flood.zarr", bounds=dict.fromkeys(table, (0, 1)))
    emulator = ic.fit(study, **FEW)
    later = depth[300:]
    truths = later[(later > 0).sum(["lat", "lon"]).values >= 500][:count]
    often = (depth[:300] > 0).mean("run").to_series().loc[lambda share: share > 0.15]
    marks = ic.Observation(often.sample(30, random_state=0).reset_index().assign(depth=0.5), error=MARK_ERROR)
    extent = ic.Observation(truths[0].drop_vars("run"), data="binary")
    cube = table.loc[truths["run"]].to_numpy()
    yield {"observed": "nothing", **graded(flat(len(cube), 5), cube)}
    for way, observations in {"extent": [extent], "marks": [marks], "both": [extent, marks]}.items():
        yield {"observed": way, **graded(posteriors(emulator, observations, truths.to_dataset()), cube)}


def labels(folder, count):
    names = ["flow_rate", "snowfall", "snowline", "sliding"]
    laws = np.array(simulator.SLIDING_LAWS)
    rng = np.random.default_rng(0)
    table = simulator.design(180, names, seed=0)
    table["sliding_law"] = rng.permutation(np.resize(laws, len(table)))
    table["scenario"] = rng.permutation(np.resize(["control", "high"], len(table)))
    runs = simulator.simulate_fields(table)
    table["rise"] = runs["rise"].values
    truths = simulator.design(count, names, seed=1).assign(sliding_law=rng.choice(laws, count))
    options = {"variable": "thickness", "outputs": "rise", "categorical": "sliding_law", "known": "scenario"}
    for name, error in (("perfect", 0), ("wrong", 1)):
        high, control = (
            simulator.simulate_fields(truths.assign(scenario=one), error=error, seed=1) for one in ("high", "control")
        )
        chances = {}
        for naming, words in {"own": laws, "renamed": np.array(["b", "c", "a"])}.items():
            named = table.assign(sliding_law=table["sliding_law"].map(dict(zip(laws, words, strict=True))))
            emulator = ic.fit(ic.ingest(runs, named, folder / f"{naming}.zarr", **options, **box(names)), **FEW)
            observed = [ic.Observation(high["thickness"][0].drop_vars("run"))]
            found = list(posteriors(emulator, observed, high, {"scenario": "control"}))
            order = np.argsort(np.argsort(words))
            chances[naming] = np.array([np.bincount((3 * at[:, -1]).astype(int), w, 3)[order] for at, w in found])
            if naming == "own":
                differences = less_control(emulator, found, (high["rise"] - control["rise"]).values)
        true = truths["sliding_law"].to_numpy()[:, None] == laws
        own = chances["own"]
        bins = pd.DataFrame({"said": own.ravel(), "was": true.ravel()}).groupby(
            np.digitize(own.ravel(), [0.1, 0.4, 0.7])
        )
        print(name, bins.mean().assign(cases=bins.size()), sep="\n")
        brier = {"Brier": ((own - true) ** 2).sum(axis=1).mean(), "prior's": 2 / 3}
        yield {"simulator": name, **brier, "renaming moves": np.abs(own - chances["renamed"]).mean(), **differences}


def less_control(emulator, found, truths):
    fitted = emulator.model
    rise = SeriesEmulator(fitted.ensemble.outputs.to_numpy(), np.zeros(1, int), [fitted.outputs["rise"]])
    high, control = (fitted.ensemble.space.given({"scenario": name}) for name in ("high", "control"))
    rng = np.random.default_rng(0)

    def draws(points, weights):
        cube = rng.choice(points, 512, p=weights)
        return rise.draw(high.unit_at(cube), 0, control.unit_at(cube)), np.full(512, 1 / 512)

    scores = graded([draws(*posterior) for posterior in found], truths[:, None])
    prior = graded([draws(*flat(1, 5)[0])] * len(truths), truths[:, None])
    return {"difference inside": scores["inside 90%"], "its CRPS": scores["CRPS"], "prior's CRPS": prior["CRPS"]}


CASES = {"kinds": kinds, "flood": flood, "labels": labels}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("cases", nargs="*", default=list(CASES), help=", ".join(CASES))
    parser.add_argument("--truths", type=int, default=100)
    parser.add_argument("--keep", metavar="DIR", help="keep the studies here, so that nothing is fitted twice")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    with scratch(arguments.keep) as folder, one_core():
        for case in arguments.cases:
            show(list(CASES[case](folder, arguments.truths)), 3)
