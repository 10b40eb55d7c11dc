"""Other ways from an ensemble and a map to a posterior. Each makes a function from maps to points and weights."""

import contextlib
import io

import numpy as np
from common import observed
from quantile_forest import RandomForestQuantileRegressor
from sklearn.decomposition import PCA

from icecal_dist.analysis.weights import run_misfits
from icecal_dist.likelihoods import RobustLikelihood
from icecal_dist.likelihoods.robust.error_model import ErrorModel
from icecal_dist.likelihoods.robust.parts import parts_of
from icecal_dist.study.targets import cached_preparation, cached_subsample


def weighted_runs(model):
    """Each run gets its mean square misfit to the power -2, as a user would do by hand."""

    def posteriors(maps):
        for one in maps:
            weights = run_misfits(model, one.values.ravel(), "full").clip(1e-30) ** -4.0
            yield model.ensemble.unit, weights / weights.sum()

    return posteriors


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


def neural(emulator, first):
    """sbi's neural posterior estimation with its defaults, on the robust likelihood's own scores. None without sbi."""
    try:
        import torch
        from sbi.inference import NPE
        from sbi.utils import BoxUniform
    except ImportError:
        return None
    model, subsample = emulator.model.map(), cached_subsample(emulator, first)
    bases = ErrorModel.from_dataset(
        cached_preparation(emulator, RobustLikelihood(emulator.model, [first]), [subsample])
    ).bases

    def scores(datum, of):
        pairs = zip(parts_of(model, datum, subsample), bases, strict=True)
        return torch.tensor(np.hstack([getattr(part, of) @ basis for part, basis in pairs]), dtype=torch.float32)

    torch.manual_seed(0)
    torch.set_num_threads(1)
    unit = torch.tensor(model.ensemble.unit, dtype=torch.float32).clip(0, 1)
    prior = BoxUniform(torch.zeros(unit.shape[1]), torch.ones(unit.shape[1]))
    with contextlib.redirect_stdout(io.StringIO()), contextlib.chdir(emulator.study.path + "/.."):  # it writes logs
        flow = NPE(prior, show_progress_bars=False).append_simulations(unit, scores(first, "runs")).train()

    def posteriors(maps):
        for one in maps:
            with torch.no_grad():
                draws = flow.sample((2000,), scores(observed(one), "observed")[None])[:, 0].numpy().astype(float)
            # Far from the runs the flow can miss the box altogether, and sbi's own rejection would never end.
            inside = ((draws >= 0) & (draws <= 1)).all(axis=1)
            draws = draws[inside] if inside.sum() >= 20 else np.nan_to_num(draws).clip(0, 1)
            yield draws, np.full(len(draws), 1 / len(draws))

    return posteriors
