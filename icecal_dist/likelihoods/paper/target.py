"""The paper's posterior (eq. 12), as a target for the sampler.

The thickness scores and their discrepancy r are integrated out. What remains is written so that
the parameters can jump far while every other coordinate is held fixed:

- x = (presence scores, v) is whitened by a Gaussian approximation of its conditional posterior;
- each re-estimated sill is divided by the scale that its conditional posterior would have.

Both are exact changes of variables, with their Jacobians. The approximations affect only mixing.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize

from ...emulators.paper import PaperScores
from ...sampling.priors import Prior
from ...sampling.sampler import Target
from ...settings import InverseGamma
from .densities import BinaryLikelihood, CoefficientPrior, ThicknessLikelihood

_PRESENCE_UPDATES = 3
_CORRELATION_UPDATES = 3


class Hyperpriors(NamedTuple):
    """Inverse gammas, as shape and scale."""

    error: InverseGamma
    discrepancy: InverseGamma
    presence: InverseGamma
    sill: InverseGamma


class Nuisance(NamedTuple):
    """Named views of the walkers' nuisance coordinates. A part that is not in use has width 0."""

    white: np.ndarray  # (w, Jw + 1) whitened x
    log_v_variance: np.ndarray  # (w, 1)
    log_noise: np.ndarray  # (w, 1)
    log_r_variance: np.ndarray  # (w, 1)
    log_sills: np.ndarray  # (w, Ju), each over its scale
    correlation: np.ndarray  # (w, Jr), between r and v


@dataclass(frozen=True)
class PaperTarget(Target):
    scores: PaperScores
    prior: Prior
    binary: BinaryLikelihood | None
    thickness: ThicknessLikelihood | None
    hyperpriors: Hyperpriors
    # The Gaussian approximation of the binary likelihood: its precision, and its precision times its mean.
    tuning: tuple[np.ndarray, np.ndarray] | None = None

    @property
    def parameters(self) -> int:
        return self.scores.design.shape[1]

    def features(self, levels: np.ndarray) -> np.ndarray:
        """The score GPs' means, then their variances, then the whitening of x, which needs the tuning."""
        predict = self.scores.predict if self.thickness else self.scores.predict_presence
        moments = np.hstack(predict(self.prior.unit(levels)))
        if not self.tuning:
            return moments
        centre, root = self._find_whitening(moments)
        return np.hstack([moments, centre, root.reshape(len(root), -1)])

    def start(self) -> tuple[np.ndarray, Any]:
        nuisance = np.zeros((1, self._edges[-1]))
        state = self._view(nuisance)
        if self.thickness:
            noise, r_variance, _, _ = self._rough_fit
            state.log_noise[:] = np.log(noise)
            state.log_r_variance[:] = np.log(r_variance)
            state.log_sills[:] = -np.log(self.hyperpriors.sill[0])
        return nuisance[0], self._gaussian_approximation(self._binary_mode()) if self.binary else None

    def tuned(self, tuning: Any) -> "PaperTarget":
        return replace(self, tuning=tuning)

    def tune(self, features: np.ndarray, nuisance: np.ndarray) -> Any:
        if not self.binary:
            return None
        x, _ = self._latent(features, self._view(nuisance).white)
        return self._gaussian_approximation(x)

    def log_prob(self, features: np.ndarray, nuisance: np.ndarray) -> np.ndarray:
        state = self._view(nuisance)
        priors = self.hyperpriors
        total = np.zeros(len(nuisance))
        standard_v = np.zeros(len(nuisance))
        if self.binary:
            x, log_jacobian = self._latent(features, state.white)
            standard_v = _standardised(x[:, -1], state.log_v_variance)
            total += self._presence_density(features, x, state) + log_jacobian
            total += _log_inverse_gamma(state.log_v_variance, priors.presence)
        if self.thickness:
            log_sills = state.log_sills + np.log(self._sill_scales(features))
            total += self.thickness.marginal(*self._coefficient_prior(features, state, standard_v))
            total += _log_inverse_gamma(log_sills, priors.sill) + _log_inverse_gamma(state.log_noise, priors.error)
            total += _log_inverse_gamma(state.log_r_variance, priors.discrepancy)
        return total

    def refresh(self, features: np.ndarray, nuisance: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
        """Metropolis-within-Gibbs updates of all but the parameters."""
        nuisance = nuisance.copy()
        state = self._view(nuisance)
        standard_v = np.zeros(len(nuisance))
        if self.binary:
            x, _ = self._latent(features, state.white)
            standard_v = _standardised(x[:, -1], state.log_v_variance)
        r = self._refresh_thickness(features, state, standard_v, rng) if self.thickness else state.correlation
        if self.binary:
            self._refresh_presence(features, state, r, rng)
        return nuisance

    def report(self, features: np.ndarray, nuisance: np.ndarray) -> dict[str, np.ndarray]:
        state, values = self._view(nuisance), {}
        if self.binary:
            values["presence_discrepancy"] = self._latent(features, state.white)[0][:, -1]
            values["presence_discrepancy_sd"] = np.exp(0.5 * state.log_v_variance[:, 0])
        if self.thickness:
            values["error_sd"] = np.exp(0.5 * state.log_noise[:, 0])
            values["thickness_discrepancy_sd"] = np.exp(0.5 * state.log_r_variance[:, 0])
            if state.log_sills.size:
                values["mean_sill_ratio"] = (np.exp(state.log_sills) * self._sill_scales(features)).mean(axis=1)
        if self.binary and self.thickness:
            values["leading_correlation"] = state.correlation[:, 0]
        return values

    # The layout of the coordinates

    @cached_property
    def _edges(self) -> list[int]:
        presence = self.scores.presence.shape[1]
        thickness = self.scores.thickness.shape[1]
        widths = [presence + 1, 1] if self.binary else [0, 0]
        widths += [1, 1, thickness, len(self.thickness.cross) - thickness] if self.thickness else [0] * 4
        return np.cumsum([0, *widths]).tolist()

    def _view(self, nuisance: np.ndarray) -> Nuisance:
        return Nuisance(*(nuisance[:, a:b] for a, b in zip(self._edges, self._edges[1:], strict=False)))

    def _moments(self, features: np.ndarray, presence: bool) -> tuple[np.ndarray, np.ndarray]:
        split = self.scores.presence.shape[1]
        half = len(self.scores.kernels) if self.thickness else split
        part = slice(split) if presence else slice(split, None)
        return features[:, :half][:, part], features[:, half : 2 * half][:, part]

    # Presence

    def _binary_mode(self) -> np.ndarray:
        """The best x (1, k) under the scores' overall spread, which is 1."""
        binary = self.binary
        assert binary
        result = optimize.minimize(
            lambda x: 0.5 * x @ x - binary(x[None])[0],
            np.zeros(binary.basis.shape[1]),
            jac=lambda x: x - binary.derivatives(x[None])[0][0],
            hess=lambda x: np.eye(len(x)) + binary.derivatives(x[None])[1][0],
            method="trust-exact",
        )
        return result.x[None]

    def _gaussian_approximation(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The Gaussian with the binary likelihood's average slope and curvature over points x."""
        assert self.binary
        gradient, curvature = (part.mean(axis=0) for part in self.binary.derivatives(x))
        return curvature, gradient + curvature @ x.mean(axis=0)

    def _whitening(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """x is about N(centre (w, k), root root') given the parameters, with root (w, k, k) triangular."""
        size = self.scores.presence.shape[1] + 1
        return features[:, -size * (size + 1) : -size * size], features[:, -size * size :].reshape(-1, size, size)

    def _find_whitening(self, features: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        assert self.tuning
        mean, variance = self._moments(features, presence=True)
        ones = np.ones((len(mean), 1))
        weight = np.hstack([1 / variance, ones])
        factor = np.linalg.cholesky(self.tuning[0] + weight[:, :, None] * np.eye(weight.shape[1]))
        root = np.linalg.inv(factor).mT
        pull = self.tuning[1] + weight * np.hstack([mean, 0 * ones])
        return _times(root, _times(root.mT, pull)), root

    def _latent(self, features: np.ndarray, white: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        centre, root = self._whitening(features)
        return centre + _times(root, white), np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)

    def _presence_density(self, features: np.ndarray, x: np.ndarray, state: Nuisance) -> np.ndarray:
        assert self.binary
        mean, variance = self._moments(features, presence=True)
        variance = np.hstack([variance, np.exp(state.log_v_variance)])
        gap = x - np.hstack([mean, np.zeros((len(x), 1))])
        return self.binary(x) - 0.5 * (gap**2 / variance + np.log(variance)).sum(axis=1)

    def _refresh_presence(
        self, features: np.ndarray, state: Nuisance, r: np.ndarray, rng: np.random.RandomState
    ) -> None:
        centre, root = self._whitening(features)
        walkers = len(centre)

        def coupling(v: np.ndarray, log_v_variance: np.ndarray) -> np.ndarray:
            standard_v = _standardised(v, log_v_variance)
            return _log_r_density(r, state.log_r_variance, state.correlation, standard_v) if r.size else 0 * v

        def excess(white: np.ndarray) -> np.ndarray:
            """The density over the standard normal that the Crank-Nicolson proposal preserves."""
            x = centre + _times(root, white)
            density = self._presence_density(features, x, state) + coupling(x[:, -1], state.log_v_variance)
            return density + 0.5 * (white**2).sum(axis=1)

        current = excess(state.white)
        for _ in range(_PRESENCE_UPDATES):
            size = np.minimum(1, np.exp(rng.uniform(-2, 0.5, (walkers, 1))))
            trial = np.sqrt(1 - size**2) * state.white + size * rng.standard_normal(centre.shape)
            proposed = excess(trial)
            moved = _accept(state.white, trial, proposed - current, rng)
            current[moved] = proposed[moved]

        v = (centre + _times(root, state.white))[:, -1]
        trial = _log_conjugate(self.hyperpriors.presence, 1, v[:, None] ** 2, rng)
        _accept(state.log_v_variance, trial, coupling(v, trial) - coupling(v, state.log_v_variance), rng)

    # Thickness

    @cached_property
    def _rough_fit(self) -> tuple[float, float, np.ndarray, np.ndarray]:
        """Likely error and discrepancy variances, and the thickness scores' estimates and variances."""
        data = self.thickness
        scores = self.scores.thickness.shape[1]
        priors = self.hyperpriors
        assert data
        noise = priors.error[1] / priors.error[0]
        r_variance = priors.discrepancy[1] / priors.discrepancy[0]
        for _ in range(30):  # EM, under a prior three times as wide as the scores' overall spread
            variances = np.concatenate([np.full(scores, 9.0), np.full(len(data.cross) - scores, r_variance)])
            covariance = np.linalg.inv(np.diag(1 / variances) + data.gram / noise)
            mean = covariance @ data.cross / noise
            misfit = data.misfit(mean[None])[0] + np.vdot(covariance, data.gram)
            noise = (priors.error[1] + misfit / 2) / (priors.error[0] + data.cells / 2)
            squares = (mean**2 + covariance.diagonal())[scores:]
            r_variance = (priors.discrepancy[1] + squares.sum() / 2) / (priors.discrepancy[0] + len(squares) / 2)
        return noise, r_variance, mean[:scores], covariance.diagonal()[:scores]

    def _sill_scales(self, features: np.ndarray) -> np.ndarray:
        mean, variance = self._moments(features, presence=False)
        _, _, estimate, uncertainty = self._rough_fit
        return self.hyperpriors.sill[1] + 0.5 * (estimate - mean) ** 2 * variance / (variance + uncertainty) ** 2

    def _coefficient_prior(
        self, features: np.ndarray, state: Nuisance, standard_v: np.ndarray
    ) -> tuple[CoefficientPrior, np.ndarray]:
        """The Gaussian of (thickness scores, r) given v, and the error variance."""
        mean, variance = self._moments(features, presence=False)
        variance = variance * np.exp(state.log_sills) * self._sill_scales(features)
        r_variance = np.exp(state.log_r_variance)
        correlation = state.correlation
        split = mean.shape[1]
        diagonal = np.hstack([1 / variance, np.ones_like(correlation) / r_variance])
        precision = diagonal[:, :, None] * np.eye(diagonal.shape[1])
        slack = 1 - (correlation**2).sum(axis=1, keepdims=True)
        tilt = correlation / np.sqrt(r_variance * slack)
        log_det = np.log(diagonal).sum(axis=1) - np.log(slack[:, 0])
        precision[:, split:, split:] += tilt[:, :, None] * tilt[:, None, :]
        r_mean = np.sqrt(r_variance) * correlation * standard_v[:, None]
        return CoefficientPrior(np.hstack([mean, r_mean]), precision, log_det), np.exp(state.log_noise[:, 0])

    def _refresh_thickness(
        self, features: np.ndarray, state: Nuisance, standard_v: np.ndarray, rng: np.random.RandomState
    ) -> np.ndarray:
        """Draws what is otherwise integrated out, to update the variances. Returns r."""
        data, priors = self.thickness, self.hyperpriors
        assert data
        prior, noise = self._coefficient_prior(features, state, standard_v)
        coefficients = data.draw(prior, noise, rng.standard_normal(prior.mean.shape))
        mean, variance = self._moments(features, presence=False)
        scores, r = np.hsplit(coefficients, [mean.shape[1]])
        log_sills = _log_conjugate(priors.sill, 1, (scores - mean) ** 2 / variance, rng)
        state.log_sills[:] = log_sills - np.log(self._sill_scales(features))
        state.log_noise[:] = _log_conjugate(priors.error, data.cells, data.misfit(coefficients)[:, None], rng)

        def excess(log_variance: np.ndarray) -> np.ndarray:
            """The density of r over that with no correlation, for which the proposal is exact."""
            plain = _log_r_density(r, log_variance, 0 * r, standard_v)
            return _log_r_density(r, log_variance, state.correlation, standard_v) - plain

        trial = _log_conjugate(priors.discrepancy, r.shape[1], (r**2).sum(axis=1, keepdims=True), rng)
        _accept(state.log_r_variance, trial, excess(trial) - excess(state.log_r_variance), rng)
        current = _log_r_density(r, state.log_r_variance, state.correlation, standard_v)
        for _ in range(_CORRELATION_UPDATES if self.binary else 0):
            trial = _uniform_in_ball(r.shape, rng)
            proposed = _log_r_density(r, state.log_r_variance, trial, standard_v)
            moved = _accept(state.correlation, trial, proposed - current, rng)
            current[moved] = proposed[moved]
        return r


def _standardised(v: np.ndarray, log_variance: np.ndarray) -> np.ndarray:
    return v * np.exp(-0.5 * log_variance[:, 0])


def _times(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return (matrices @ vectors[..., None])[..., 0]


def _log_inverse_gamma(logs: np.ndarray, prior: InverseGamma) -> np.ndarray:
    """The log density (w,) of the logarithms (w, k) of inverse gamma variables, less a constant."""
    return -(prior[0] * logs + prior[1] * np.exp(-logs)).sum(axis=1)


def _log_conjugate(prior: InverseGamma, count: float, squares: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
    """The log of a variance drawn given the sum of `count` squared normal values."""
    return np.log((prior[1] + squares / 2) / rng.standard_gamma(prior[0] + count / 2, squares.shape))


def _log_r_density(
    r: np.ndarray, log_variance: np.ndarray, correlation: np.ndarray, standard_v: np.ndarray
) -> np.ndarray:
    """log N(r; sd R v / sd_v, sd^2 (I - R R')) of section 4.3, less a constant."""
    gap = r * np.exp(-0.5 * log_variance) - correlation * standard_v[:, None]
    slack = 1 - (correlation**2).sum(axis=1)
    quadratic = (gap**2).sum(axis=1) + (gap * correlation).sum(axis=1) ** 2 / slack
    return -0.5 * (quadratic + np.log(slack) + r.shape[1] * log_variance[:, 0])


def _uniform_in_ball(shape: tuple[int, ...], rng: np.random.RandomState) -> np.ndarray:
    """The prior of R: with one v, I - R R' is positive definite exactly inside the unit ball."""
    direction = rng.standard_normal(shape)
    radius = rng.uniform(size=(shape[0], 1)) ** (1 / shape[1])
    return direction * radius / np.linalg.norm(direction, axis=1, keepdims=True)


def _accept(current: np.ndarray, trial: np.ndarray, log_ratio: np.ndarray, rng: np.random.RandomState) -> np.ndarray:
    moved = -rng.standard_exponential(len(log_ratio)) < log_ratio
    current[moved] = trial[moved]
    return moved
