"""What real observations teach: python benchmarks/real.py [EXAMPLE ...]

Runs each example's own calibration, and prints its predictive check and its skill in held-out regions.
"""

import argparse
import warnings

from common import ROOT, one_core, scratch

from icecal_dist.analysis.held_out_regions import held_out_sentence, held_out_skill
from icecal_dist.calibration.priors import Prior
from icecal_dist.config import load_config
from icecal_dist.likelihoods import RobustLikelihood
from icecal_dist.study.calibrating import observed_on
from icecal_dist.summary import summarise
from icecal_dist.workflow import run_steps

EXAMPLES = ["oggm-greenland", "famous-forest", "buscot-flood", "pism-greenland"]


def measure(example, folder):
    config = load_config(ROOT / "examples" / f"{example}.toml", str(folder / f"{example}.zarr"))
    outcome = run_steps(config, "calibrate", False, lambda line: None)
    model = outcome.emulator._model
    likelihood = RobustLikelihood(model, [observed_on(model, outcome.cases[0][1], config.calibration.fullest, None)])
    skill = held_out_skill(likelihood, Prior.of(model.ensemble.space), seed=0)
    print(example, summarise([], [], outcome.posteriors[:1], []), held_out_sentence(skill), "", sep="\n", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("examples", nargs="*", default=EXAMPLES, help=", ".join(EXAMPLES))
    parser.add_argument("--keep", metavar="DIR", help="keep the studies here, so that nothing is fitted twice")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    with scratch(arguments.keep) as folder, one_core():
        for example in arguments.examples:
            measure(example, folder)
