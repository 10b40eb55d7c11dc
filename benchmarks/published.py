"""Three published studies, beside their authors' figures: python benchmarks/published.py [EXAMPLE ...]"""

import argparse
import warnings

import numpy as np
import pandas as pd
import xarray as xr
from common import ROOT, data, one_core, scratch
from scipy import stats
from sklearn.gaussian_process import GaussianProcessRegressor
from sklearn.gaussian_process.kernels import ConstantKernel, DotProduct, Matern

import icecal_dist as ic
from icecal_dist.emulators.robust.emulator import RobustOutput
from icecal_dist.sampling.posterior import draws_of
from icecal_dist.workflow.config import load_config
from icecal_dist.workflow.steps import run_steps

FOREST_ERROR = 0.05


def cliffs(config, outcome):
    match = ic.history_match(*outcome.cases[0], known=config.calibration.known)
    print(f"space left: {match['space_left'].item():.1%}")
    for name, projection in zip(("prior", "posterior", "history match"), outcome.projections, strict=True):
        describe(name, projection.values.ravel())
    left = draws_of(match)[0].to_dataframe().assign(**config.calibration.known).reset_index(drop=True)
    said = outcome.emulator.predict(left, of="RCP85_2100")
    describe(f"the same without the emulator's error of {said['sd'].mean():.2f} m", said["value"].values)


def describe(name, draws):
    grid = np.linspace(draws.min(), draws.max(), 400)
    density = stats.gaussian_kde(draws[:: len(draws) // 4000])(grid)
    plateau = grid[density > 0.9 * density.max()][[0, -1]].round(2)
    points = np.quantile(draws, [0.05, 0.5, 0.95]).round(2)
    print(f"{name}: mode {grid[density.argmax()]:.2f} m, within 10% of its density {plateau}; 5, 50, 95%: {points}")


def forests(config, outcome):
    emulator, observations = outcome.cases[0]
    match = ic.history_match(emulator, observations, cutoff=config.history_match.cutoff)
    print(f"space left: {match['space_left'].item():.1%}")

    # The same rule by hand, with our emulator and with an ordinary GP.
    observed = outcome.posteriors[0]["observed_data"]["observed"]
    for name, group in outcome.posteriors[0].children.items():
        if name.startswith("observed_data_"):
            observed = xr.concat([observed, group["observed"]], "quantity")
    ensemble = emulator.model.ensemble
    points = stats.qmc.Sobol(ensemble.unit.shape[1], rng=0).random(8192)
    said = emulator.predict(pd.DataFrame(ensemble.space.from_cube(points), columns=ensemble.space.names))
    worst = {"ours": 0.0, "ordinary GP": 0.0}
    for name, value in observed.to_series().items():
        runs = ensemble.outputs[name].to_numpy()
        theirs = ordinary_gp(ensemble.unit, runs)
        ours = said.sel(output=name)
        moments = {"ours": (ours["mean"].values, ours["sd"].values), "ordinary GP": theirs.predict(points, True)}
        for method, (mean, sd) in moments.items():
            worst[method] = np.maximum(worst[method], np.abs(mean - value) / np.hypot(sd, FOREST_ERROR))
        print(name, held_out_errors(ensemble.unit, runs))
    for method, scores in worst.items():
        print(f"{method}: {np.mean(scores < 3):.1%} below 3, and 12% below {np.quantile(scores, 0.12):.2f}")


def ordinary_gp(unit, values):
    kernel = ConstantKernel() * Matern(np.ones(unit.shape[1]), nu=2.5) + DotProduct()
    return GaussianProcessRegressor(kernel, alpha=1e-6, normalize_y=True).fit(unit, values)


def held_out_errors(unit, values):
    ours, scores, theirs = [], [], []
    for fold in range(4):
        out = np.arange(len(values)) % 4 == fold
        (output,) = RobustOutput.fit_each({"": (unit[~out], values[~out])}, 0)
        quantiles = output.spread(unit[out], (np.arange(50) + 0.5) / 50)
        ours.append(quantiles.mean(axis=1) - values[out])
        scores.append(ours[-1] / quantiles.std(axis=1))
        theirs.append(ordinary_gp(unit[~out], values[~out]).predict(unit[out]) - values[out])
    errors = {"our held-out error": ours, "in our deviations": scores, "the ordinary GP's": theirs}
    return {name: round(float(np.hstack(each).std()), 3) for name, each in errors.items()}


def glacier(config, outcome):
    for draws in outcome.projections:
        print(draws.sel(time=[1930, 2015, 2050]).quantile([0.05, 0.5, 0.95], ("chain", "draw")).to_pandas() / 1e3)
    print(ic.compare(outcome.posteriors).droplevel("posterior").round(3))


EXAMPLES = {
    "antarctic-cliffs": cliffs,
    "antarctic-no-cliffs": cliffs,
    "famous-regions": forests,
    "pine-island": glacier,
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("examples", nargs="*", default=list(EXAMPLES), help=", ".join(EXAMPLES))
    parser.add_argument("--keep", metavar="DIR", help="keep the studies here, so that nothing is fitted twice")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    data("antarctic-cliffs")
    with scratch(arguments.keep) as folder, one_core():
        for example in arguments.examples:
            config = load_config(ROOT / "examples" / f"{example}.toml", str(folder / f"{example}.zarr"))
            outcome = run_steps(config, "project", False, lambda line: None)
            (posterior,) = outcome.posteriors
            print(f"\n{example}: {posterior.attrs['stopped']}", *posterior["warnings"].attrs.values(), sep="\n")
            EXAMPLES[example](config, outcome)
