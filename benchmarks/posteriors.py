"""Coverage and sharpness against known truths: python benchmarks/posteriors.py [PROBLEM ...] [--chains]

Each density is weighed by importance sampling, which is many times quicker than chains. With
--chains the robust posteriors come from `ic.calibrate` itself. The paper's rows hold its nuisance
terms at their conditional modes, so that it can be tempered, and use only the first few truths.
"""

import argparse
import warnings

import baselines
import numpy as np
from common import observed, one_core, scratch, show, targets_of
from problems import PROBLEMS, RISE
from scipy.stats import qmc

import icecal_dist as ic
from icecal_dist.diagnostics import scoring
from icecal_dist.diagnostics.observation_warnings import outside_warning
from icecal_dist.emulators.outputs import draw_output
from icecal_dist.sampling.importance import importance_sample
from icecal_dist.sampling.sampler import typical_density
from icecal_dist.study.targets import cached_subsample

TEMPERING = 0.25
PROJECTED_DRAWS = 2000


def weighed(target, batch, power=1.0):
    """An importance sample of a density to some power."""
    density, rng = typical_density(target), np.random.default_rng(1)
    return importance_sample(
        lambda at: density(at)[:, None], lambda found: power * found[:, 0], target.parameters, batch, rng
    )


def robust(emulator, maps, data, chains):
    """Points and weights for each map."""
    space = emulator.model.map().ensemble.space
    if chains:
        for one in maps:
            draws = ic.calibrate(emulator, ic.Observation(one, nan="unobserved"), data)["posterior"]
            points = space.to_unit(np.column_stack([draws[name].values.ravel() for name in space.names]))
            yield points, np.full(len(points), 1 / len(points))
        return
    for target in targets_of(emulator, maps, data):
        sample = weighed(target, 160 * len(space.names))
        yield sample.points, sample.weights(sample.features[:, 0])


def paper(emulator, maps):
    clouds = [weighed(target, 256, 0.6) for target in targets_of(emulator, maps)]
    powers = {"paper": 1.0, "paper, tempered": TEMPERING}
    return {name: [(c.points, c.weights(power * c.features[:, 0])) for c in clouds] for name, power in powers.items()}


def graded(posteriors, truths, rises, project, joint=True):
    rows, rng = [], np.random.default_rng(0)
    for (points, weights), truth, rise in zip(posteriors, truths, rises, strict=False):
        row = {
            "inside": np.abs(scoring.ranks(points, weights, truth) - 0.5) <= 0.45,
            "joint": scoring.joint_rank(points, weights, truth) <= 0.9 if joint else np.nan,
            "CRPS": scoring.crps(points, weights, truth).mean(),
        }
        if project and joint:
            draws = project(points, rng.choice(len(points), PROJECTED_DRAWS, p=weights), rng)[:, None]
            even = np.full(len(draws), 1 / len(draws))
            row["rise inside"] = np.abs(scoring.ranks(draws, even, rise) - 0.5)[0] <= 0.45
            row["rise CRPS"] = scoring.crps(draws, even, rise)[0]
        rows.append(row)
    means = {name: np.mean([row[name] for row in rows], axis=0) for name in rows[0]}
    inside = means.pop("inside")
    return {"truths": len(rows), "inside 90%": inside.mean(), "least": inside.min(), **means}


def projector(model, method):
    """The rise at some `rows` of a posterior's points. Weighted runs have their own, and need no emulator."""
    if RISE not in model.outputs:
        return None
    if method == "weighted runs":
        return lambda points, rows, rng: model.ensemble.outputs[RISE].to_numpy()[rows]
    return lambda points, rows, rng: draw_output(model.outputs[RISE], points[rows], rng)


def measure(name, folder, chains, paper_truths):
    problem = PROBLEMS[name]()
    study = ic.ingest(problem.runs, problem.table, folder / f"{name}.zarr", **problem.options)
    emulator = ic.fit(study)
    theirs = ic.fit(study, "paper") if paper_truths else None
    model, space = emulator.model.map(), study.ensemble.space
    first = observed(next(iter(problem.truths.values()))[0][0])
    subsample = cached_subsample(emulator, first)
    others = {
        "weighted runs": baselines.weighted_runs(model),
        "forest": baselines.forest(problem.runs, model.ensemble.unit, ~np.isnan(first.values)),
        "sbi": baselines.neural(emulator, first),
    }
    flat = qmc.Sobol(len(space.names), rng=0).random(1024), np.full(1024, 1 / 1024)
    for kind, (maps, table) in problem.truths.items():
        truths = space.to_unit(table[list(space.names)].to_numpy())
        rises = table[RISE].to_numpy() if RISE in table else np.zeros(len(table))
        methods = {"prior": [flat] * len(maps), **{method: run(maps) for method, run in others.items() if run}}
        methods |= paper(theirs, maps[:paper_truths]) if theirs else {}
        methods |= {"robust, binary": robust(emulator, maps, "binary", chains)} if name == "hypercube" else {}
        methods["robust"] = robust(emulator, maps, "full", chains)
        for method, posteriors in methods.items():
            project = projector(theirs.model if method.startswith("paper") else emulator.model, method)
            row = graded(posteriors, truths, rises, project, joint=method != "forest")
            if method == "robust":
                row["outside"] = np.mean([bool(outside_warning(model, subsample, observed(one))) for one in maps])
            yield {"problem": name, "set": kind, "method": method, **row}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--chains", action="store_true")
    parser.add_argument("--paper", type=int, default=20, help="truths of each set for the paper's rows")
    parser.add_argument("--keep", metavar="DIR", help="keep the studies here, so that nothing is fitted twice")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ic.PosteriorWarning)
    with scratch(arguments.keep) as folder, one_core():
        for name in arguments.problems:
            show(list(measure(name, folder, arguments.chains, arguments.paper)), 4)
