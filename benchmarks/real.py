"""What real observations teach: python benchmarks/real.py [EXAMPLE ...]

Runs each example's own calibration, and prints its predictive check and its skill in held-out regions.
"""

import argparse
import warnings

import numpy as np
from common import ROOT, one_core, scratch

from icecal_dist.diagnostics.held_out_regions import held_out_sentence, held_out_skill
from icecal_dist.likelihoods import RobustLikelihood
from icecal_dist.likelihoods.subsample import Subsample
from icecal_dist.reporting.summary import summary
from icecal_dist.sampling.priors import Prior
from icecal_dist.study.observations import read_data
from icecal_dist.workflow.config import load_config
from icecal_dist.workflow.steps import run_steps

GROUPS = ("prior", "posterior")
EXAMPLES = ["oggm-greenland", "famous-forest", "buscot-flood", "pism-greenland"]


def unweighted_misfit(emulator, posterior, group):
    draws = posterior[group].to_dataset().to_dataframe().sample(1000, random_state=0).reset_index(drop=True)
    squares = (emulator.predict(draws)["value"] - posterior["observed_data"]["observed"]) ** 2
    return round(float(np.sqrt(squares.mean(squares.dims[1:])).mean()), 4)


def measure(example, folder):
    config = load_config(ROOT / "examples" / f"{example}.toml", str(folder / f"{example}.zarr"))
    outcome = run_steps(config, "calibrate", False, lambda line: None)
    model = outcome.emulator.model
    data = read_data(model, outcome.cases[0][1], config.calibration.fullest, None).data
    likelihood = RobustLikelihood(model, data)
    skill = held_out_skill(
        likelihood, Subsample.of(likelihood.fitted, likelihood.data[0]), Prior.of(model.ensemble.space), seed=0
    )
    print(example, summary(outcome.study, outcome.posteriors[0]), held_out_sentence(skill), sep="\n")
    if np.ptp(model.ensemble.map().cells.weights):
        errors = {group: unweighted_misfit(outcome.emulator, outcome.posteriors[0], group) for group in GROUPS}
        print("The misfit with every cell counting alike:", errors)
    print(flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("examples", nargs="*", default=EXAMPLES, help=", ".join(EXAMPLES))
    parser.add_argument("--keep", metavar="DIR", help="keep the studies here, so that nothing is fitted twice")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with scratch(arguments.keep) as folder, one_core():
        for example in arguments.examples:
            measure(example, folder)
