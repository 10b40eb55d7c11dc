"""The most likely kernel."""

from typing import Any

import numpy as np
from scipy import optimize

from .covariances import SPARSE_RANK
from .factorial import Grid, GridProfile
from .folds import some_rows
from .kernels import Kernel
from .likelihood import Profile

RANGE_LIMITS = (0.02, 200.0)
NUGGET_LIMITS = (1e-7, 100.0)
_SEARCH_RUNS = 640


def search_rows(runs: int) -> np.ndarray:
    """The runs that hyperparameters come from: all, or a fixed random subset of a large ensemble."""
    return some_rows(runs, _SEARCH_RUNS)


def log_limits(shortest: np.ndarray) -> list[Any]:
    """Bounds on the log ranges and the log nugget."""
    ranges = [(max(least, RANGE_LIMITS[0]), RANGE_LIMITS[1]) for least in shortest]
    return np.log([*ranges, NUGGET_LIMITS]).tolist()


def fit_kernel(
    family: str,
    inputs: np.ndarray,
    targets: np.ndarray,
    trend: np.ndarray,
    start: Kernel | None = None,
    shortest: np.ndarray | float = 0.0,
) -> Kernel:
    """The most likely kernel for (n, m) targets at (n, d) inputs of about unit range.

    `shortest` (d,) raises the lower limits of the ranges.
    """
    grid = Grid.of(inputs) if family == "exponential" else None
    profile = GridProfile(grid, targets, trend) if grid else Profile(family, inputs, targets, trend)
    runs, dimensions = inputs.shape
    start = start or Kernel(family, (np.sqrt(dimensions) / 2,) * dimensions, 0.02)

    def per_run(logs: np.ndarray) -> tuple[float, np.ndarray]:
        # The first step of L-BFGS-B is the gradient itself, which should be of order 1.
        value, gradient = profile(logs)
        return 10 * value / runs, 10 * gradient / runs

    result = optimize.minimize(
        per_run,
        np.log([*start.ranges, start.nugget]),
        jac=True,
        method="L-BFGS-B",
        bounds=log_limits(np.zeros(dimensions) + shortest),
        options={"maxiter": 200, "gtol": 0.5 / runs, "ftol": 1e-7},
    )
    found = np.exp(result.x).tolist()
    return Kernel(family, tuple(found[:-1]), found[-1], bool(result.success), SPARSE_RANK)
