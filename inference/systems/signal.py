"""Coordinate updates of the signal layer: amplitudes a, nuisance e, noise precisions λ and the HRF h."""

import math
from typing import NamedTuple

import numpy as np
import torch
from pyro.distributions import Gamma, Normal
from torch import Tensor
from torch.distributions import kl_divergence

from voxelzoo.guides.systems import HRFFactors, SignalFactors
from voxelzoo.inference.systems.assignment import Assignment, Field
from voxelzoo.inference.systems.reduced import ReducedSeries
from voxelzoo.models.distributions import PositiveNormal


class Regression(NamedTuple):
    """The regression of each location on the conditions, averaged over q(h).

    Attributes:
        gram: G = tr(⟨h hᵀ⟩ Ξ_sᵀ Ξ_s'). (session, condition, condition)
        projection: ⟨h⟩ᵀ Ξ_sᵀ (y − FFᵀy), in the study's dtype. (session, condition, location)
        leak: ⟨h⟩ᵀ Ξ_sᵀ F. (condition, regressor)
    """

    gram: Tensor
    projection: Tensor
    leak: Tensor


class Response(NamedTuple):
    """The moments of each location's response at an amplitude of 1, b = Σ_s x_s Ξ_s h.

    Attributes:
        along_data: ⟨b⟩ᵀ(y − FFᵀy). (session, location)
        along_nuisance: Fᵀ⟨b⟩. (regressor, location)
        square: Q = ⟨bᵀb⟩. (session, location)
    """

    along_data: Tensor
    along_nuisance: Tensor
    square: Tensor


def regression(series: ReducedSeries, hrf: HRFFactors | None) -> Regression:
    """The regression under q(h), or under the subject's rough HRF if there is none."""
    mean = series.rough_hrf if hrf is None else hrf.mean
    second = torch.outer(mean, mean) + (0 if hrf is None else hrf.distribution().covariance_matrix)
    (n_sessions, n_locations), n_conditions = series.unexplained.shape, len(series.design_nuisance)
    gram = mean.new_zeros(n_sessions, n_conditions, n_conditions)
    projection = series.sessions[0].design_data.new_zeros(n_sessions, n_conditions, n_locations)
    for m, (own, (s, u), products, design_data) in enumerate(series.sessions):
        gram[m, s, u] = gram[m, u, s] = products @ second.flatten()
        projection[m, own] = (mean.to(design_data).expand(len(own), 1, -1) @ design_data).squeeze(1)
    return Regression(gram, projection, mean @ series.design_nuisance)


def field(series: ReducedSeries, q: SignalFactors, regression: Regression) -> Field:
    """The likelihood's terms in x: Σ_sessions ⟨λ⟩⟨a⟩ r_s − ½⟨λ⟩⟨a²⟩ G_ss, with r = ⟨h⟩ᵀΞᵀ(y − F⟨e⟩).

    Lashkari et al. (2012), A.30.
    """
    gain, square_gain = _gains(q)
    own, like = regression.gram.diagonal(0, 1, 2), regression.projection
    left_over = (series.owner.T @ gain) * (series.nuisance_data - q.nuisance_mean)
    linear = torch.cat([regression.leak, -own.T / 2], 1).to(like) @ torch.cat([left_over, square_gain]).to(
        like
    )
    for session_gain, projection in zip(gain.to(like), regression.projection, strict=True):
        linear = linear.addcmul(session_gain, projection)
    return Field(linear, (regression.gram - own.diag_embed()).to(like), square_gain.to(like))


def response(regression: Regression, activation: Tensor, crosstalk: Tensor) -> Response:
    """From ⟨x⟩ (condition, location), and Σ_{s≠s'} G_ss' ⟨x_s x_s'⟩ (session, location)."""
    own = regression.gram.diagonal(0, 1, 2).to(activation) @ activation
    return Response(
        (regression.projection * activation).sum(1).double(),
        (regression.leak.T.to(activation) @ activation).double(),
        own.double() + crosstalk,
    )


def update_amplitude(series: ReducedSeries, q: SignalFactors, response: Response) -> SignalFactors:
    """ρ = 1/σa + ⟨λ⟩Q and η = (μa/σa + ⟨λ⟩ Σ ⟨x_s⟩ r_s)/ρ, at the q(e) that is best for the result.

    A response's mean trades off against the baseline, so q(a) and q(e) would creep if they took turns.
    With ⟨e⟩ eliminated, η = η₀ + slope · ⟨a⟩(η), which Newton's method solves from below.

    Lashkari et al. (2012), A.34 and Table A.1.
    """
    noise, prior, leak = q.noise_precision(), series.prior, response.along_nuisance
    shrinkage = 1 / (1 + prior.nuisance_sd**2 * (series.owner.T @ noise))
    precision = prior.amplitude_scale**-2 + noise * response.square
    linear = response.along_data + series.owner @ (
        shrinkage * leak * (series.nuisance_data - prior.nuisance_mean)
    )
    base = (prior.amplitude_loc / prior.amplitude_scale**2 + noise * linear) / precision
    slope = (noise * (series.owner @ ((1 - shrinkage) * leak**2)) / precision).clamp(max=1 - 1e-6)
    loc, scale = torch.where(base > 0, base / (1 - slope), base), precision.rsqrt()
    for _ in range(3):
        amplitude = PositiveNormal(loc, scale, validate_args=False)
        loc = loc + (base + slope * amplitude.mean - loc) / (1 - slope * precision * amplitude.variance)
    return update_nuisance(series, q.replace(amplitude_loc=loc, amplitude_scale=scale), response)


def update_nuisance(series: ReducedSeries, q: SignalFactors, response: Response) -> SignalFactors:
    """Precision 1/σe + ⟨λ⟩, and mean (μe/σe + ⟨λ⟩ Fᵀ(y − ⟨a⟩⟨b⟩)) / precision

    Lashkari et al. (2012), A.33 and Table A.1.
    """
    noise, prior = series.owner.T @ q.noise_precision(), series.prior
    residual = series.nuisance_data - (series.owner.T @ q.amplitude().mean) * response.along_nuisance
    precision = prior.nuisance_sd**-2 + noise
    mean = (prior.nuisance_mean / prior.nuisance_sd**2 + noise * residual) / precision
    return q.replace(nuisance_mean=mean, nuisance_sd=precision.rsqrt())


def update_noise(series: ReducedSeries, q: SignalFactors, response: Response) -> SignalFactors:
    """Shape κ + T/2 and rate θ + R/2

    Lashkari et al. (2012), A.35. Their Table A.1 lacks the ½, and a 2 in the cross terms of R.
    """
    rate = series.prior.noise_rate + _squared_error(series, q, response).clamp(min=0) / 2
    shape = torch.zeros_like(rate) + series.prior.noise_shape + series.n_times / 2
    return q.replace(noise_shape=shape, noise_rate=rate)


def update_hrf(series: ReducedSeries, q: SignalFactors, assignment: Assignment) -> SignalFactors:
    """Precision Λ + Σ ⟨λ⟩⟨a²⟩⟨x_s x_s'⟩ Ξ_sᵀΞ_s', and linear term Λh̄ + Σ ⟨λ⟩⟨a⟩⟨x_s⟩ Ξ_sᵀ(y − F⟨e⟩)

    Lashkari et al. (2012), A.36 and Table A.1, whose precision lacks ⟨a²⟩.
    """
    assert series.hrf_prior is not None
    (gain, square_gain), x, prior = _gains(q), assignment.mean, series.hrf_prior
    left_over = (series.owner.T @ gain) * (series.nuisance_data - q.nuisance_mean)
    precision, linear = prior.precision_matrix, prior.precision_matrix @ prior.mean
    linear = linear + torch.einsum("sld,sd->l", series.design_nuisance, (x @ left_over.T.to(x)).double())
    for m, (own, (s, u), products, design_data) in enumerate(series.sessions):
        pairs = assignment.pairs(square_gain[m].to(x))[s, u].double() / (1 + (s == u))
        half = (pairs @ products).view_as(precision)
        precision = precision + half + half.T
        weighted = x[own] * gain[m].to(x)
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
    mean, square = (moment / prior.amplitude_scale**2 for moment in _amplitude_moments(q))
    a, b, n = float(square.sum()), float((prior.amplitude_loc * mean).sum()), mean.numel() - len(hrf.mean)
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


def signal_elbo(series: ReducedSeries, q: SignalFactors, response: Response) -> Tensor:
    """⟨log p(y | x, a, e, λ, h)⟩, less the divergence of each of the layer's factors from its prior."""
    prior, noise = series.prior, Gamma(q.noise_shape, q.noise_rate, validate_args=False)
    log_precision = q.noise_shape.digamma() - q.noise_rate.log() - math.log(2 * math.pi)
    likelihood = (series.n_times * log_precision - noise.mean * _squared_error(series, q, response)) / 2
    amplitude, hrf_prior = q.amplitude(), series.hrf_prior
    amplitude_prior = PositiveNormal(prior.amplitude_loc, prior.amplitude_scale, validate_args=False)
    nuisance = Normal(q.nuisance_mean, q.nuisance_sd, validate_args=False)
    return (
        likelihood.sum()
        + (amplitude_prior.expected_log_prob(amplitude.mean, amplitude.variance) + amplitude.entropy()).sum()
        - kl_divergence(nuisance, Normal(prior.nuisance_mean, prior.nuisance_sd, validate_args=False)).sum()
        - kl_divergence(noise, Gamma(prior.noise_shape, prior.noise_rate, validate_args=False)).sum()
        - (kl_divergence(q.hrf.distribution(), hrf_prior) if q.hrf and hrf_prior else 0)
    )


def _squared_error(series: ReducedSeries, q: SignalFactors, response: Response) -> Tensor:
    """R = ⟨‖y − F e − a b‖²⟩. (session, location)"""
    (mean, square), left_over = _amplitude_moments(q), series.nuisance_data - q.nuisance_mean
    baseline = series.unexplained + series.owner @ (left_over**2 + q.nuisance_sd**2)
    linear = response.along_data + series.owner @ (left_over * response.along_nuisance)
    return baseline - 2 * mean * linear + square * response.square


def _gains(q: SignalFactors) -> tuple[Tensor, Tensor]:
    """⟨λ⟩⟨a⟩ and ⟨λ⟩⟨a²⟩, which multiply r and G wherever they appear."""
    precision, (mean, square) = q.noise_precision(), _amplitude_moments(q)
    return precision * mean, precision * square


def _amplitude_moments(q: SignalFactors) -> tuple[Tensor, Tensor]:
    amplitude = q.amplitude()
    return amplitude.mean, amplitude.variance + amplitude.mean**2
