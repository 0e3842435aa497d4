"""The general linear model that chooses locations and scales the priors."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import stats

from voxelzoo.models.checks import InputError
from voxelzoo.models.systems.data import SignalPrior


class GLM(NamedTuple):
    """Least-squares estimates, with locations on the last axis.

    Attributes:
        effect: (condition, location)
        nuisance: (regressor, location)
        noise_variance: (location,)
        f_statistic: Of the test that every effect is 0. (location,)
        freedom: That test's two degrees of freedom.
    """

    effect: np.ndarray
    nuisance: np.ndarray
    noise_variance: np.ndarray
    f_statistic: np.ndarray
    freedom: tuple[int, int]

    def p_value(self) -> np.ndarray:
        """Of the omnibus F-test. (location,)"""
        return stats.f.sf(self.f_statistic, *self.freedom)

    def prior(self, kept: np.ndarray) -> SignalPrior:
        """Priors with the moments of the estimates at the kept locations."""
        amplitude, nuisance = abs(self.effect[:, kept].max(0)), self.nuisance[:, kept]
        precision, noise_sd = 1 / self.noise_variance[kept], np.sqrt(self.noise_variance[kept].mean())
        # Precisions have a long tail, so their Gamma is matched in the mean of the logarithm.
        shape = 0.5 / max(np.log(precision.mean()) - np.log(precision).mean(), 0.005)
        moments = (
            amplitude.mean(),
            max(amplitude.std(), 0.1 * amplitude.mean(), 1e-6 * noise_sd),
            nuisance.mean(1),
            np.maximum(nuisance.std(1), 0.1 * noise_sd),
            shape,
            shape / precision.mean(),
        )
        return SignalPrior(*(torch.tensor(moment, dtype=torch.float64) for moment in moments))


def fit_glm(values: np.ndarray, regressors: np.ndarray, nuisance: np.ndarray) -> GLM:
    """Regress `values` (time, location) on `regressors` (time, condition) and orthonormal `nuisance`."""
    cleaned_regressors = regressors - nuisance @ (nuisance.T @ regressors)
    left, singular, right = np.linalg.svd(cleaned_regressors, full_matrices=False)
    rank = int((singular > 1e-7 * np.linalg.norm(regressors)).sum())
    freedom = len(values) - nuisance.shape[1] - rank
    if rank == 0:
        raise InputError("the drift terms and confounds explain all that the events could.")
    if freedom < 1:
        raise InputError(
            f"{len(values)} volumes are too few for {regressors.shape[1]} conditions "
            f"and {nuisance.shape[1]} drift terms and confounds."
        )
    values = values.astype(np.float64)
    on_nuisance, on_effects = nuisance.T @ values, left[:, :rank].T @ values
    effect = (right[:rank].T / singular[:rank]) @ on_effects
    total, explained = np.einsum("tl,tl->l", values, values), (on_effects**2).sum(0)
    noise_variance = np.maximum(total - (on_nuisance**2).sum(0) - explained, 1e-10 * total) / freedom
    f_statistic = explained / rank / noise_variance
    return GLM(
        effect, on_nuisance - nuisance.T @ regressors @ effect, noise_variance, f_statistic, (rank, freedom)
    )
