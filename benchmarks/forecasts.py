"""Forecasts against known futures: python benchmarks/forecasts.py numbers|maps [--truths N] [--keep DIR]

numbers: sea level on three ice sheets. Posteriors come from importance sampling, as in posteriors.py,
and forecasts from the code behind `ic.project`. maps: the river's design flood, by the public calls.
"""

import argparse
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import data, observed, one_core, scratch, show, targets_of
from posteriors import weighed
from problems import PROBLEMS, RISE, simulated
from scipy.stats import qmc
from sklearn.decomposition import PCA
from sklearn.ensemble import ExtraTreesRegressor

import icecal_dist as ic
from icecal_dist.analysis.weights import run_misfits
from icecal_dist.diagnostics import scoring
from icecal_dist.forecasts.outputs import OutputForecaster
from icecal_dist.forecasts.summaries import Summaries
from icecal_dist.study.targets import cached_subsample

DRAWS = 1000
LEVELS = (np.arange(50) + 0.5) / 50
PAST = {"inflow": 130}
DESIGN = {"inflow": 300}
DEEP = 0.3
MARK_ERROR = 0.05


def forest(runs, targets):
    """Extra trees from a map's 15 principal components, area and mean. Gives each run a weight for a new map."""
    pca = PCA(15, random_state=0).fit(runs)

    def features(maps):
        return np.column_stack([pca.transform(maps), (maps > 0).mean(axis=1), maps.mean(axis=1)])

    trees = ExtraTreesRegressor(300, min_samples_leaf=3, random_state=0).fit(features(runs), targets)
    leaves = trees.apply(features(runs))

    def weights(one):
        together = leaves == trees.apply(features(one[None]))
        return (together / together.sum(axis=0)).mean(axis=1)

    return weights


def number_scores(draws, truth):
    even = np.full(len(draws), 1 / len(draws))
    inside = abs(scoring.ranks(draws[:, None], even, truth)[0] - 0.5) <= 0.45
    return inside, np.ptp(np.quantile(draws, [0.05, 0.95])), scoring.crps(draws[:, None], even, truth)[0]


def numbers(folder, most):
    rng = np.random.default_rng(0)
    problems = {name: PROBLEMS[name] for name in ("hypercube", "greenland")}
    problems["toy ice sheet"] = lambda: simulated(4, 150, (0, 1, 3))  # no constant was chosen with this one in view
    for name, make in problems.items():
        problem = make()
        emulator = ic.fit(ic.ingest(problem.runs, problem.table, folder / f"{name}.zarr", **problem.options))
        fitted = emulator.model
        rises = fitted.ensemble.outputs[RISE].to_numpy()
        by_forest = forest(fitted.map().ensemble.values.compute(), rises)
        flat = qmc.Sobol(fitted.ensemble.unit.shape[1], rng=0).random(1024)
        forecaster = None
        for kind, (maps, table) in problem.truths.items():
            scores = {}
            maps = maps[:most]
            for one, target, truth in zip(maps, targets_of(emulator, maps), table[RISE], strict=False):
                datum = observed(one)
                sample = weighed(target, 320)
                unit = rng.choice(sample.points, DRAWS, p=sample.weights(sample.features[:, 0]))
                size = target.sizes[0].model_error if target.sizes else 0.0
                summaries = Summaries.of(fitted, [datum], [cached_subsample(emulator, datum)], [size], False)
                forecaster = forecaster or OutputForecaster.of(fitted, summaries)
                weights = run_misfits(fitted.map(), datum.values, "full").clip(1e-30) ** -4.0
                draws = {
                    "prior": forecaster.draws(None, flat, rng)[:, 0],
                    "weighted runs": rng.choice(rises, DRAWS, p=weights / weights.sum()),
                    "forest": rng.choice(rises, DRAWS, p=by_forest(datum.values)),
                    "error=0": forecaster.draws(None, unit, rng)[:, 0],
                    "default": forecaster.draws(summaries, unit, rng)[:, 0],
                }
                for method, values in draws.items():
                    scores.setdefault(method, []).append(number_scores(values, truth))
            for method, rows in scores.items():
                means = dict(zip(("inside 90%", "width", "CRPS"), np.mean(rows, axis=0), strict=True))
                yield {"problem": name, "set": kind, "truths": len(rows), "method": method, **means}


def river_observations(past, rng):
    """The whole map, ten marks in wet cells, and the outline."""
    wet = past.stack(cell=("y", "x"))
    wet = wet[wet > 0]
    chosen = wet[rng.choice(wet.size, 10, replace=False)]
    depths = (chosen.values + MARK_ERROR * rng.standard_normal(10)).clip(0.01)
    marks = pd.DataFrame({"x": chosen["x"].values, "y": chosen["y"].values, "depth": depths})
    return {
        "the map": ic.Observation(past, name="map"),
        "ten marks": ic.Observation(marks, error=MARK_ERROR, name="marks"),
        "the outline": ic.Observation(past, data="binary", name="outline"),
    }


def map_scores(quantiles, chance, truth):
    """From quantiles (LEVELS, p), and the chances (p,) of more than DEEP."""
    low, high = (np.quantile(quantiles, level, axis=0, method="hazen") for level in (0.05, 0.95))
    wet = truth > 0
    crps = scoring.crps(quantiles, np.full(len(LEVELS), 1 / len(LEVELS)), truth).mean()
    inside = ((low <= truth) & (truth <= high))[wet].mean()
    return inside, (high - low)[wet].mean(), crps, np.mean((chance - (truth > DEEP)) ** 2)


def maps(folder, most):
    source = data("river")
    options = {"variable": "depth", "known": ["inflow"], "scale": {"n_channel": "log", "n_floodplain": "log"}}
    bounds = {"n_channel": (0.02, 0.06), "n_floodplain": (0.03, 0.15), "silting": (0, 1)}
    study = ic.ingest(source / "runs.nc", source / "runs.csv", folder / "river.zarr", bounds=bounds, **options)
    emulator = ic.fit(study)
    asked = {"known": DESIGN, "thresholds": [DEEP], "quantiles": LEVELS}

    def flat(forecast):
        return forecast["quantiles"].values.reshape(len(LEVELS), -1), forecast["exceedance"].values.ravel()

    # The baselines weigh the emulator's own maps at the runs' parameters, since no run has both inflows.
    past_runs, design_runs = (
        emulator.predict(study.table.assign(**known))["value"].values.reshape(len(study.table), -1)
        for known in (PAST, DESIGN)
    )
    by_forest = forest(past_runs, PCA(5, random_state=0).fit_transform(design_runs))

    def weighted(weights):
        weights = weights / weights.sum()
        quantiles = np.quantile(design_runs, LEVELS, axis=0, weights=weights, method="inverted_cdf")
        return quantiles, weights @ (design_runs > DEEP)

    prior = flat(ic.project_map(emulator, None, **asked))
    for kind in ("perfect", "wrong"):
        truths = xr.load_dataset(source / f"truths-{kind}.nc")
        scores = {}
        pairs = []
        for position in range(min(most, truths.sizes["run"])):
            past = truths["past"].isel(run=position, drop=True)
            truth = truths["design"].isel(run=position).values.ravel()
            forecasts = {
                "prior": prior,
                "weighted runs": weighted(((past_runs - past.values.ravel()) ** 2).mean(axis=1) ** -2.0),
                "forest": weighted(by_forest(past.values.ravel())),
            }
            for name, observation in river_observations(past, np.random.default_rng(position)).items():
                posterior = ic.calibrate(emulator, observation, known=PAST, chains=2, min_ess=200, max_rhat=1.03)
                forecasts[f"{name}, error=0"] = flat(ic.project_map(emulator, posterior, error=0, **asked))
                forecasts[name] = flat(ic.project_map(emulator, posterior, **asked))
            for method, forecast in forecasts.items():
                scores.setdefault(method, []).append(map_scores(*forecast, truth))
            pairs.append(pd.DataFrame({"chance": forecasts["the map"][1], "happened": truth > DEEP}))
        for method, rows in scores.items():
            means = dict(zip(("inside 90%", "width", "CRPS", "Brier"), np.mean(rows, axis=0), strict=True))
            yield {"set": kind, "truths": len(rows), "method": method, **means}
        cells = pd.concat(pairs)
        bins = pd.cut(cells["chance"], [0, 0.02, 0.2, 0.4, 0.6, 0.8, 0.98, 1], include_lowest=True)
        reliability = cells.groupby(bins, observed=True).mean().assign(cells=bins.value_counts())
        print(f"Reliability of the chance of more than {DEEP} m, from the map, {kind}:\n{reliability.round(3)}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("what", choices=["numbers", "maps"])
    parser.add_argument("--truths", type=int, default=100, help="at most so many of each set")
    parser.add_argument("--keep", metavar="DIR", help="keep the studies here, so that nothing is fitted twice")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with scratch(arguments.keep) as folder, one_core():
        show(list({"numbers": numbers, "maps": maps}[arguments.what](folder, arguments.truths)), 4)
