"""Coverage and sharpness against known truths: python benchmarks/posteriors.py [PROBLEM ...] [--chains]

Each density is weighed by importance sampling, which is many times quicker than chains. With
--chains the robust posteriors come from `ic.calibrate` itself. The paper's rows hold its nuisance
terms at their conditional modes, so that it can be tempered, and use only the first few truths.
"""

import argparse
import warnings

import numpy as np
from common import observed, one_core, scratch, show
from problems import PROBLEMS, RISE
from quantile_forest import RandomForestQuantileRegressor
from scipy.stats import qmc
from sklearn.decomposition import PCA

import icecal_dist as ic
from icecal_dist.calibration import scoring
from icecal_dist.calibration.cautions import outside_warning
from icecal_dist.calibration.importance import explore
from icecal_dist.calibration.priors import Prior
from icecal_dist.calibration.targets import paper_target, robust_target
from icecal_dist.emulator.outputs import draw_output
from icecal_dist.settings import CalibrationSettings
from icecal_dist.study.learning import kept_lessons, kept_view

TEMPERING = 0.25


def weighed(target, batch, power=1.0):
    """A cloud of points for a density to some power."""
    nuisance, tuning = target.start()
    tuned = target.tuned(tuning)

    def density(points):
        return tuned.log_prob(tuned.features(points), np.tile(nuisance, (len(points), 1)))[:, None]

    return explore(density, lambda found: power * found[:, 0], target.parameters, batch, np.random.default_rng(1))


def robust(emulator, maps, data, chains):
    """Points and weights for each map."""
    space, first = emulator._model.ensemble.space, observed(maps[0])
    view = kept_view(emulator, first, data)
    lessons = kept_lessons(emulator, view, first, data)
    for one in maps:
        if chains:
            draws = ic.calibrate(emulator, ic.Observation(one, nan="unobserved"), data)["posterior"]
            points = space.to_unit(np.column_stack([draws[name].values.ravel() for name in space.names]))
            yield points, np.full(len(points), 1 / len(points))
        else:
            target = robust_target(lessons, view, observed(one), Prior.of(space), None)[0]
            cloud = weighed(target, 160 * len(space.names))
            yield cloud.points, cloud.weights(cloud.features[:, 0])


def paper(emulator, maps):
    prior = Prior.of(emulator._model.ensemble.space)
    targets = (paper_target(emulator._model, observed(one), prior, CalibrationSettings()) for one in maps)
    clouds = [weighed(target, 256, 0.6) for target in targets]
    powers = {"paper": 1.0, "paper, tempered": TEMPERING}
    return {name: [(c.points, c.weights(power * c.features[:, 0])) for c in clouds] for name, power in powers.items()}


def forest(runs, unit, seen):
    """From 30 principal components of the observed cells to each parameter. It has no joint distribution."""
    pca = PCA(30, random_state=0).fit(runs.values.reshape(len(runs), -1)[:, seen])
    scores = pca.transform(runs.values.reshape(len(runs), -1)[:, seen])
    trees = [RandomForestQuantileRegressor(200, min_samples_leaf=3, max_samples_leaf=None, max_features=0.5,
             random_state=0).fit(scores, column) for column in unit.T]  # fmt: skip
    levels = (np.arange(200) + 0.5) / 200

    def posteriors(maps):
        inputs = pca.transform(maps.values.reshape(len(maps), -1)[:, seen])
        draws = np.stack([tree.predict(inputs, quantiles=levels.tolist()) for tree in trees], axis=-1)
        return [(points, np.full(len(points), 1 / len(points))) for points in draws]

    return posteriors


def graded(posteriors, truths, rises, output, joint=True):
    rows, rng = [], np.random.default_rng(0)
    for (points, weights), truth, rise in zip(posteriors, truths, rises, strict=False):
        row = {
            "inside": np.abs(scoring.ranks(points, weights, truth) - 0.5) <= 0.45,
            "joint": scoring.joint_rank(points, weights, truth) <= 0.9 if joint else np.nan,
            "CRPS": scoring.crps(points, weights, truth).mean(),
        }
        if output and joint:
            draws = draw_output(output, points[rng.choice(len(points), 400, p=weights)], rng)[:, None]
            even = np.full(len(draws), 1 / len(draws))
            row["rise inside"] = np.abs(scoring.ranks(draws, even, rise) - 0.5)[0] <= 0.45
            row["rise CRPS"] = scoring.crps(draws, even, rise)[0]
        rows.append(row)
    means = {name: np.mean([row[name] for row in rows], axis=0) for name in rows[0]}
    inside = means.pop("inside")
    return {"truths": len(rows), "inside 90%": inside.mean(), "least": inside.min(), **means}


def measure(name, folder, chains, paper_truths):
    problem = PROBLEMS[name]()
    study = ic.ingest(problem.runs, problem.table, folder / f"{name}.zarr", **problem.options)
    emulator = ic.fit(study)
    theirs = ic.fit(study, "paper") if paper_truths else None
    model, space = emulator._model, study._ensemble.space
    first = observed(next(iter(problem.truths.values()))[0][0])
    trees, view = forest(problem.runs, model.ensemble.unit, ~np.isnan(first.values)), kept_view(emulator, first, "full")
    flat = qmc.Sobol(len(space.names), rng=0).random(1024), np.full(1024, 1 / 1024)
    for kind, (maps, table) in problem.truths.items():
        truths = space.to_unit(table[list(space.names)].to_numpy())
        rises = table[RISE].to_numpy() if RISE in table else np.zeros(len(table))
        methods = {"prior": [flat] * len(maps), "forest": trees(maps)}
        methods |= paper(theirs, maps[:paper_truths]) if theirs else {}
        methods |= {"robust, binary": robust(emulator, maps, "binary", chains)} if name == "hypercube" else {}
        methods["robust"] = robust(emulator, maps, "full", chains)
        for method, posteriors in methods.items():
            output = (theirs._model if method.startswith("paper") else model).outputs.get(RISE)
            row = graded(posteriors, truths, rises, output, joint=method != "forest")
            if method == "robust":
                row["outside"] = np.mean([bool(outside_warning(model, view, observed(one), "full")) for one in maps])
            yield {"problem": name, "set": kind, "method": method, **row}


if __name__ == "__main__":
    parser = argparse.ArgumentParser()
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS), help=", ".join(PROBLEMS))
    parser.add_argument("--chains", action="store_true")
    parser.add_argument("--paper", type=int, default=20, help="truths of each set for the paper's rows")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", ic.PosteriorWarning)
    with scratch() as folder, one_core():
        for name in arguments.problems:
            show(list(measure(name, folder, arguments.chains, arguments.paper)), 3)
