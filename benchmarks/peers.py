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


def surmise_predictor(design, maps, method):
    fitted, cells, varying = surmise_emulator(design, maps, method)

    def predict(points):
        predicted = np.tile(maps[0], (len(points), 1))
        predicted[:, varying] = fitted.predict(x=cells, theta=points).mean().T
        return predicted.clip(0)

    return predict


def pca_and_matern(design, maps, components=30):
    pca = PCA(components, random_state=0).fit(maps)
    kernel = kernels.ConstantKernel() * kernels.Matern(np.ones(design.shape[1]), nu=2.5) + kernels.WhiteKernel(0.01)
    with warnings.catch_warnings(action="ignore"):
        gps = [GaussianProcessRegressor(kernel, normalize_y=True).fit(design, score) for score in pca.transform(maps).T]
    return lambda points: pca.inverse_transform(np.column_stack([gp.predict(points) for gp in gps])).clip(0)


def nearest_run(design, maps):
    return lambda points: maps[np.linalg.norm(points[:, None] - design, axis=2).argmin(axis=1)]
