"""The general linear model that chooses locations and scales the priors. It sees one run at a time."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
import scipy
import torch
from scipy.special import betaincinv, digamma, polygamma

from voxelzoo.models.systems.data import SignalPrior


class Products(NamedTuple):
    """What least squares needs of regressors X, orthonormal nuisance F and data y. A tilde removes F.

    Each condition has a regressor for each of some HRF shapes.

    Attributes:
        gram: X̃ᵀX̃. (condition, shape, condition, shape)
        cross: X̃ᵀy. (condition, shape, location)
        total: ỹᵀỹ. (location,)
        leak: FᵀX. (regressor, condition, shape)
        on_nuisance: Fᵀy. (regressor, location)
    """

    gram: np.ndarray
    cross: np.ndarray
    total: np.ndarray
    leak: np.ndarray
    on_nuisance: np.ndarray
    n_times: int

    @classmethod
    def of(cls, regressors: np.ndarray, nuisance: np.ndarray, values: np.ndarray) -> "Products":
        """From X (time, condition, shape), F (time, regressor) and y (time, location), which it changes."""
        return cls.in_pieces(regressors, nuisance, [values])

    @classmethod
    def in_pieces(
        cls, regressors: np.ndarray, nuisance: np.ndarray, pieces: Iterable[np.ndarray]
    ) -> "Products":
        """The same for y that comes a few locations at a time."""
        leak = np.tensordot(nuisance.T, regressors, 1)
        cleaned = regressors - np.tensordot(nuisance, leak, 1)
        occurs, found = cleaned.any((0, 2)), []
        for values in pieces:
            basis = nuisance.astype(values.dtype)
            values -= basis @ (on_nuisance := basis.T @ values)
            cross = np.zeros((*cleaned.shape[1:], values.shape[1]), values.dtype)
            cross[occurs] = np.tensordot(cleaned[:, occurs].astype(values.dtype), values, (0, 0))
            found.append((cross, np.einsum("tl,tl->l", values, values, dtype=np.float64), on_nuisance))
        cross, total, on_nuisance = (np.concatenate(own, -1) for own in zip(*found, strict=True))
        return cls(np.tensordot(cleaned, cleaned, (0, 0)), cross, total, leak, on_nuisance, len(cleaned))

    def joined(self, other: "Products") -> "Products":
        """Those of both sets of runs, each with its own nuisance terms."""
        return Products(
            self.gram + other.gram,
            self.cross + other.cross,
            self.total + other.total,
            np.concatenate([self.leak, other.leak]),
            np.concatenate([self.on_nuisance, other.on_nuisance]),
            self.n_times + other.n_times,
        )

    def at(self, locations: np.ndarray) -> "Products":
        """Those of some locations."""
        chosen = {name: getattr(self, name)[..., locations] for name in ("cross", "total", "on_nuisance")}
        return self._replace(**chosen)


class GLM:
    """Least squares with the HRF that is the sum of the shapes with some `weights`.

    Attributes:
        effect: The solution of least norm. (condition, location)
        covariance: That of the effects, per unit of noise variance. (condition, condition)
        noise_variance: With no degree of freedom left, it is taken to be half the variance. (location,)
        rank: The number of effects that can be told apart, and the F-test's first degree of freedom.
        freedom: Its second.
        occurs: Whether each condition has a regressor.
    """

    def __init__(self, products: Products, weights: np.ndarray) -> None:
        self.gram, self.leak = (
            np.einsum("sbuc,b,c->su", products.gram, weights, weights),
            products.leak @ weights,
        )
        self.on_nuisance, power = products.on_nuisance, self.gram.diagonal() + (self.leak**2).sum(0)
        values, vectors = np.linalg.eigh(self.gram)
        told = values > 1e-10 * power.sum()
        self._root = (vectors[:, told] * np.sqrt(values[told])).T
        inverse = self._root.T / values[told]
        scores = inverse.T @ (weights.astype(products.cross.dtype) @ products.cross)
        self.effect, self.covariance, self.occurs = inverse @ scores, inverse @ inverse.T, power > 0
        self.rank = int(told.sum())
        self.freedom = products.n_times - len(self.leak) - self.rank
        self.explained = (scores**2).sum(0)
        residual = np.maximum(products.total - self.explained, 1e-6 * products.total + 1e-300)
        halved = (products.total + 1e-300) / max(2 * self.rank, 1)
        self.noise_variance = residual / self.freedom if self.freedom > 0 else halved

    def f_statistic(self) -> np.ndarray:
        """Of the omnibus test that every effect is 0. (location,)"""
        return self.explained / self.rank / self.noise_variance

    def responsive(self, p_value: float) -> tuple[np.ndarray, np.ndarray]:
        """Which locations pass the F-test, and which of those show a positive response.

        Activations only add signal, so the model would take a location that is only ever deactivated for a
        silent one. The positive effects are therefore tested too. That follows a significant omnibus test,
        so it takes the usual level: a strict one would lose locations that one condition activates and the
        others deactivate.
        """
        share = betaincinv(self.freedom / 2, self.rank / 2, [p_value, max(p_value, 0.05)])
        critical, lenient = (1 / share - 1) * self.freedom / self.rank  # F's upper quantiles
        positive = ((self._root @ self.effect.clip(min=0)) ** 2).sum(0) / self.rank / self.noise_variance
        passes = self.f_statistic() >= critical
        return passes, passes & (positive >= lenient)

    def significance(self, contrast: np.ndarray) -> np.ndarray:
        """−log10 p of the one-sided t-test of a contrast (condition,). (location,)"""
        error = np.sqrt(contrast @ self.covariance @ contrast * self.noise_variance)
        log_p = scipy.stats.t.logsf(contrast @ self.effect / error, self.freedom)
        return -log_p.clip(min=-700) / np.log(10)


def fit_prior(sessions: Sequence[GLM], signed: bool = False) -> SignalPrior:
    """Priors that match the estimates over each session's locations."""
    moments = zip(*((*_response_prior(glm, signed), *_noise_prior(glm)) for glm in sessions), strict=True)
    return SignalPrior(*(torch.from_numpy(np.hstack(moment).astype(np.float64)) for moment in moments))


def _response_prior(glm: GLM, signed: bool) -> tuple:
    """The mean and spread of the amplitudes, and then of the nuisance coefficients.

    The paper's amplitude is the largest effect, which noise inflates. Effects of a or 0 have
    Σ effect² / Σ effect = a, so that ratio, less the noise's share, sets its scale. If the design has no
    baseline, the two levels are put one standard deviation of the signal either side of the mean. `signed`
    profiles have no levels and a root mean square of about 1, so the amplitude is that of the signal.
    """
    noise_sd, nuisance = np.sqrt(np.median(glm.noise_variance)), glm.on_nuisance - glm.leak @ glm.effect
    effect, doubt = glm.effect[glm.occurs], np.zeros(len(nuisance))
    if not glm.rank:
        return noise_sd, noise_sd, nuisance.mean(1), np.maximum(nuisance.std(1), noise_sd)
    power = (effect**2).mean(0)
    signal = power.mean() - glm.noise_variance.mean() * glm.covariance.diagonal()[glm.occurs].mean()
    root_mean_square = np.sqrt(power * max(signal / power.mean(), 0.1))
    if signed:
        amplitude = root_mean_square
    elif glm.gram.sum() < 1e-8 * glm.gram.trace():
        amplitude = 2 * root_mean_square
        nuisance -= np.outer(glm.leak.sum(1), amplitude / 2)
        doubt = glm.leak.sum(1) * amplitude.mean() / 4
    else:
        amplitude = abs(effect.max(0))
        amplitude *= np.clip(signal / effect.mean() / amplitude.mean(), 0.25, 1) if effect.mean() > 0 else 1
    spread = max(amplitude.std(), 0.1 * amplitude.mean(), 1e-6 * noise_sd)
    return (
        amplitude.mean(),
        spread,
        nuisance.mean(1),
        np.maximum(np.hypot(nuisance.std(1), doubt), noise_sd / 10),
    )


def _noise_prior(glm: GLM) -> tuple[float, float]:
    """The Gamma whose logarithm has the moments of the estimates', less their sampling error."""
    log_variance, half = np.log(glm.noise_variance), glm.freedom / 2
    bias, error = (digamma(half) - np.log(half), polygamma(1, half)) if half > 0 else (0, -0.5)
    shape = 1 / max(log_variance.var() - error, 0.01) + 0.5
    return shape, np.exp(digamma(shape) + log_variance.mean() - bias)
