"""Three published studies, beside their authors' figures: python benchmarks/published.py [EXAMPLE ...]"""

import argparse
import warnings

import numpy as np
from common import ROOT, data, one_core, scratch
from scipy import stats

import icecal_dist as ic
from icecal_dist.workflow.config import load_config
from icecal_dist.workflow.steps import run_steps


def cliffs(config, outcome):
    match = ic.history_match(*outcome.cases[0], known=config.calibration.known)
    print(f"space left: {match['space_left'].item():.1%}")
    for name, projection in zip(("prior", "posterior", "history match"), outcome.projections, strict=True):
        draws = projection.values.ravel()
        grid = np.linspace(draws.min(), draws.max(), 400)
        mode = grid[stats.gaussian_kde(draws[:: len(draws) // 4000])(grid).argmax()]
        print(f"{name}: mode {mode:.2f} m; 5, 50 and 95% points {np.quantile(draws, [0.05, 0.5, 0.95]).round(2)}")


def forests(config, outcome):
    match = ic.history_match(*outcome.cases[0], level=config.history_match.level)
    print(f"space left: {match['space_left'].item():.1%}")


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
