"""Other emulators, for comparison. Each takes a design (n, d) and maps (n, p), and returns a predictor."""

import warnings

import numpy as np
from sklearn.decomposition import PCA
from sklearn.gaussian_process import GaussianProcessRegressor, kernels


def surmise_emulator(design, maps, method):
    import surmise
    from surmise.emulation import emulator

    if hasattr(surmise, "set_RNG"):
        surmise.set_RNG(np.random.default_rng(0))
    varying = maps.std(axis=0) > 0  # it divides each cell by its spread
    cells = np.flatnonzero(varying)[:, None].astype(float)
    return emulator(x=cells, theta=design, f=maps[:, varying].T.astype(float), method=method), cells, varying


def surmise_predictor(method):
    def fit(design, maps):
        fitted, cells, varying = surmise_emulator(design, maps, method)

        def predict(points):
            predicted = np.tile(maps[0], (len(points), 1))
            predicted[:, varying] = fitted.predict(x=cells, theta=points).mean().T
            return predicted.clip(0)

        return predict

    return fit


def surmise_density(design, maps, observed):
    """The log likelihood of its Woodbury calibration, at (k, d) points."""
    from surmise.calibrationmethods import directbayeswoodbury as woodbury

    fitted, cells, varying = surmise_emulator(design, maps, "PCGPwM")
    about = {"yvar": np.full(varying.sum(), 50.0**2), "cov_diagnosis": woodbury.new_cov_diagnosis()}
    return lambda points: woodbury.loglik(about, fitted, points, observed[varying].astype(float), cells)


def matern(design, values):
    # Without bounds, the optimiser's first step lands on ranges so short that it never leaves them.
    shape = kernels.Matern(np.full(design.shape[1], 0.3), (0.03, 50), nu=2.5)
    kernel = kernels.ConstantKernel(1, (0.01, 100)) * shape + kernels.WhiteKernel(0.1, (1e-6, 2))
    with warnings.catch_warnings(action="ignore"):
        return GaussianProcessRegressor(kernel, normalize_y=True).fit(design, values.astype(float))


def volume_first(design, maps):
    """One GP for the root of the wet runs' volume, then the median of the five runs nearest in it."""
    roots = np.sqrt(maps.sum(axis=1))
    gp = matern(design[roots > 0], roots[roots > 0])
    return lambda points: np.median(maps[np.abs(gp.predict(points)[:, None] - roots).argsort(axis=1)[:, :5]], axis=1)


def pca_and_matern(design, maps, components=30):
    pca = PCA(components, random_state=0).fit(maps)
    gps = [matern(design, score) for score in pca.transform(maps).T]
    return lambda points: pca.inverse_transform(np.column_stack([gp.predict(points) for gp in gps])).clip(0)


def nearest_run(design, maps):
    return lambda points: maps[np.linalg.norm(points[:, None] - design, axis=2).argmin(axis=1)]
