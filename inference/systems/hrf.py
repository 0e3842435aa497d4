"""Coordinate updates of a subject's HRF h, and of the prior that the subjects' HRFs share."""

import math
from collections.abc import Sequence
from typing import Protocol

import numpy as np
import torch
from torch import Tensor

from voxelzoo.guides.systems_subjects import HRFFactors, SignalFactors
from voxelzoo.inference.systems.ascent import climbed
from voxelzoo.inference.systems.reduced import ReducedSeries
from voxelzoo.inference.systems.signal import amplitude_moments, gains
from voxelzoo.models.parts import total_log_prior
from voxelzoo.models.systems.signal import EstimatedHRF


class Moments(Protocol):
    """The first two moments of a subject's activations."""

    @property
    def mean(self) -> Tensor:
        """⟨x⟩. (condition, location)"""

    def pairs(self, weight: Tensor) -> Tensor:
        """Σ_locations weight · ⟨x xᵀ⟩. (condition, condition)"""


def update_hrf(series: ReducedSeries, q: SignalFactors, assignment: Moments) -> SignalFactors:
    """Precision Λ + Σ ⟨λ⟩⟨a²⟩⟨x_s x_s'⟩ Ξ_sᵀΞ_s', and linear term Λh̄ + Σ ⟨λ⟩⟨a⟩⟨x_s⟩ Ξ_sᵀ(y − F⟨e⟩)

    Lashkari et al. (2012), A.36 and Table A.1, whose precision lacks ⟨a²⟩.
    """
    assert series.hrf_prior is not None
    (gain, square_gain), x, prior = gains(q), assignment.mean, series.hrf_prior
    gain, square_gain, offset = series.weight * gain, series.weight * square_gain, series.offset
    shifted = x if offset is None else x + offset.to(x).unsqueeze(-1)
    left_over = (series.owner.T @ gain) * (series.nuisance_data - q.nuisance_mean)
    precision, linear = prior.precision_matrix, prior.precision_matrix @ prior.mean
    linear = linear + torch.einsum(
        "sld,sd->l", series.design_nuisance, (shifted @ left_over.T.to(x)).double()
    )
    for m, (own, (s, u), products, design_data) in enumerate(series.sessions):
        pairs = assignment.pairs(square_gain[m].to(x)).double()
        if offset is not None:
            cross = torch.outer(offset, x @ square_gain[m].to(x) + offset * square_gain[m].sum() / 2)
            pairs = pairs + cross + cross.T
        half = (pairs[s, u] / (1 + (s == u)) @ products).view_as(precision)
        precision = precision + half + half.T
        weighted = shifted[own] * gain[m].to(x)
        linear = linear + (weighted.unsqueeze(1) @ design_data.mT).sum((0, 1), dtype=torch.float64)
    covariance = torch.cholesky_inverse(torch.linalg.cholesky(precision))
    return q.replace(hrf=hrf_factors(covariance @ linear, covariance))


def hrf_factors(mean: Tensor, covariance: Tensor) -> HRFFactors:
    """The q(h) with these moments."""
    sd = covariance.diagonal().sqrt()
    return HRFFactors().replace(mean=mean, sd=sd, correlation=torch.linalg.cholesky(covariance) / sd[:, None])


def update_scale(series: ReducedSeries, q: SignalFactors) -> SignalFactors:
    """Multiply a by c and divide h by it, which leaves the likelihood as it is.

    The priors and entropies come to −A c²/2 + B c + N log c + D/c − E/(2c²), whose slope is a quartic.

    The paper has no such step.
    """
    assert series.hrf_prior is not None and q.hrf is not None
    prior, hrf, stiffness = series.prior, q.hrf.distribution(), series.hrf_prior.precision_matrix
    mean, square = (series.weight * moment / prior.amplitude_scale**2 for moment in amplitude_moments(q))
    a, b, n = (
        float(square.sum()),
        float((prior.amplitude_loc * mean).sum()),
        series.weight * mean.numel() - len(hrf.mean),
    )
    d = float(series.hrf_prior.mean @ stiffness @ hrf.mean)
    e = float(hrf.mean @ stiffness @ hrf.mean + (stiffness * hrf.covariance_matrix).sum())
    if not math.isfinite(a + e):
        return q
    c = max(
        (float(root) for root in np.roots([-a, b, n, -d, e]).real if root > 0),
        key=lambda c: -a * c**2 / 2 + b * c + n * math.log(c) + d / c - e / (2 * c**2),
    )
    return q.replace(
        hrf=q.hrf.replace(mean=q.hrf.mean / c, sd=q.hrf.sd / c),
        amplitude_loc=c * q.amplitude_loc,
        amplitude_scale=c * q.amplitude_scale,
    )


def update_prior(layer: EstimatedHRF, scatters: Sequence[Tensor]) -> EstimatedHRF:
    """Empirical Bayes: raise Σ_j ⟨log p(h_j)⟩, given each subject's ⟨(h − h̄)(h − h̄)ᵀ⟩."""
    scatter = torch.stack(list(scatters)).sum(0)

    def objective(own: EstimatedHRF) -> Tensor:
        root = own.prior(scatter).scale_tril
        misfit = torch.cholesky_solve(scatter, root).trace() / 2
        return total_log_prior(own) - misfit - len(scatters) * root.diagonal().log().sum()

    return climbed(layer, objective)
