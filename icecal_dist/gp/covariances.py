"""The runs' correlation matrix, nugget included, as a GP needs it: exact, or of low rank for many runs."""

from typing import NamedTuple

import numpy as np
from scipy.linalg import blas

from .algebra import cholesky, invert_lower
from .folds import some_rows
from .kernels import Kernel

SPARSE_RANK = 1024  # a variance costs its square, and the paper's 30 GPs hold 250 MB at this size
MEAN_RANK = 4096  # a mean costs only this, once its weights are known; their factor takes 134 MB meanwhile
_JITTER = 1e-9  # for inducing runs that nearly coincide


class Solution(NamedTuple):
    """For columns Y (n, c) and the correlation matrix C."""

    white: np.ndarray  # (r, c) whose Gram matrix is Y' C^-1 Y
    solved: np.ndarray  # (n, c) C^-1 Y
    weights: np.ndarray  # (s, c) a prediction is its correlations with the support times these


class ExactCovariance:
    def __init__(self, kernel: Kernel, inputs: np.ndarray, noise: np.ndarray) -> None:
        matrix = kernel(inputs, inputs)
        np.fill_diagonal(matrix, 1 + kernel.nugget + noise)
        self._factor = cholesky(matrix)

    def solve(self, columns: np.ndarray) -> Solution:
        white = blas.dtrsm(1.0, self._factor, columns, lower=True)
        solved = blas.dtrsm(1.0, self._factor, white, lower=True, trans_a=True)
        return Solution(white, solved, solved)

    def whitener(self) -> np.ndarray:
        """Lower triangular W (s, s): the runs explain |W k|^2 of the variance at a point with correlations k."""
        return invert_lower(self._factor.copy(order="F"))

    def precisions(self) -> np.ndarray:
        """The diagonal (n,) of the inverse."""
        return (self.whitener() ** 2).sum(axis=0)


class SparseCovariance:
    """The projected process (Rasmussen and Williams 2006, section 8.3.4), at a cost linear in the runs.

    Every run is regressed on the kernels of the inducing runs. What those cannot express joins the nugget, as
    its mean over the runs. Taken run by run it would be 0 at the inducing runs, and with a simulator's tiny
    nugget they alone would decide the fit.
    """

    def __init__(self, kernel: Kernel, inputs: np.ndarray, noise: np.ndarray) -> None:
        inducing = inputs[some_rows(len(inputs), kernel.rank)]
        matrix = kernel(inducing, inducing)
        np.fill_diagonal(matrix, 1 + _JITTER)
        self._inducing_whitener = invert_lower(cholesky(matrix))
        features = blas.dtrmm(1.0, self._inducing_whitener, kernel(inputs, inducing).T, lower=True, overwrite_b=True)
        unexpressed = max(1 - np.einsum("sn,sn->", features, features) / len(inputs), 0)
        self._noise_sd = np.sqrt(kernel.nugget + unexpressed + noise)
        features /= self._noise_sd
        self._features = features  # (s, n), whose coefficients are independent standard normals
        precision = blas.dsyrk(1.0, features, lower=True)
        precision[np.diag_indices_from(precision)] += 1
        self._factor = cholesky(precision)

    def solve(self, columns: np.ndarray) -> Solution:
        scaled = columns / self._noise_sd[:, None]
        halfway = blas.dtrsm(1.0, self._factor, self._features @ scaled, lower=True)
        coefficients = blas.dtrsm(1.0, self._factor, halfway, lower=True, trans_a=True)
        left = scaled - self._features.T @ coefficients
        weights = self._inducing_whitener.T @ coefficients
        return Solution(np.vstack([left, coefficients]), left / self._noise_sd[:, None], weights)

    def whitener(self) -> np.ndarray:
        """As the exact one."""
        explained = -blas.dsyrk(1.0, invert_lower(self._factor.copy(order="F")), trans=True)
        explained[np.diag_indices_from(explained)] += 1 + _JITTER
        # Factorising backwards gives a lower triangular root on the right, so that the product is triangular.
        root = cholesky(np.asfortranarray(explained[::-1, ::-1]))[::-1, ::-1].T
        return blas.dtrmm(1.0, root, self._inducing_whitener, lower=True)

    def precisions(self) -> np.ndarray:
        """As the exact one."""
        white = blas.dtrsm(1.0, self._factor, self._features, lower=True)
        return (1 - np.einsum("sn,sn->n", white, white)) / self._noise_sd**2
