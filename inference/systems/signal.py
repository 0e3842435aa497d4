"""Coordinate updates of the signal layer: amplitudes a, nuisance e and noise precisions λ."""

import math
from typing import NamedTuple

import torch
from pyro.distributions import Normal
from torch import Tensor
from torch.distributions import kl_divergence

from voxelzoo.guides.systems_subjects import HRFFactors, SignalFactors
from voxelzoo.inference.systems.assignment import Field
from voxelzoo.inference.systems.reduced import ReducedSeries
from voxelzoo.models.distributions import PositiveNormal


class Regression(NamedTuple):
    """The regression of each location on the conditions, averaged over q(h).

    Attributes:
        gram: G = tr(⟨h hᵀ⟩ Ξ_sᵀ Ξ_s'). (session, condition, condition)
        projection: ⟨h⟩ᵀ Ξ_sᵀ (y − FFᵀy), in the study's dtype. (session, condition, location)
        leak: ⟨h⟩ᵀ Ξ_sᵀ F. (condition, regressor)
        offset: The subject's δ, if it has one. (condition,)
    """

    gram: Tensor
    projection: Tensor
    leak: Tensor
    offset: Tensor | None


class Response(NamedTuple):
    """The moments of each location's response at an amplitude of 1, b = Σ_s (x_s + δ_s) Ξ_s h.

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
    return Regression(gram, projection, mean @ series.design_nuisance, series.offset)


def pull(series: ReducedSeries, q: SignalFactors, regression: Regression, half: float = 0) -> Tensor:
    """The slope of ⟨log p(y | x)⟩ at x = 0, less `half` its curvature. (condition, location)

    The slope is Σ_sessions ⟨λ⟩⟨a⟩ r − ⟨λ⟩⟨a²⟩ Gδ, with r = ⟨h⟩ᵀΞᵀ(y − F⟨e⟩).
    """
    (gain, square_gain), like = gains(q), regression.projection
    bend = half * regression.gram.diagonal(0, 1, 2)
    bend = bend if regression.offset is None else bend + regression.gram @ regression.offset
    left_over = (series.owner.T @ gain) * (series.nuisance_data - q.nuisance_mean)
    linear = torch.cat([regression.leak, -bend.T], 1).to(like) @ torch.cat([left_over, square_gain]).to(like)
    for session_gain, projection in zip(gain.to(like), regression.projection, strict=True):
        linear.addcmul_(session_gain, projection)
    return linear


def field(series: ReducedSeries, q: SignalFactors, regression: Regression) -> Field:
    """The likelihood's terms in binary x, for which x² = x (Lashkari et al., 2012, A.30)."""
    like, overlap = regression.projection, regression.gram - regression.gram.diagonal(0, 1, 2).diag_embed()
    return Field(pull(series, q, regression, 0.5), overlap.to(like), gains(q)[1].to(like))


def response(regression: Regression, activation: Tensor, square: Tensor) -> Response:
    """From ⟨x⟩ (condition, location), and ⟨xᵀGx⟩ (session, location)."""
    if (offset := regression.offset) is not None:
        along = regression.gram @ offset
        square = square + 2 * along.to(activation) @ activation + (along @ offset).unsqueeze(-1)
        activation = activation + offset.to(activation).unsqueeze(-1)
    return Response(
        (regression.projection * activation).sum(1).double(),
        (regression.leak.T.to(activation) @ activation).double(),
        square.double(),
    )


def binary_response(regression: Regression, activation: Tensor, crosstalk: Tensor) -> Response:
    """From ⟨x⟩ (condition, location), and Σ_{s≠s'} G_ss' ⟨x_s x_s'⟩ (session, location)."""
    own = regression.gram.diagonal(0, 1, 2).to(activation) @ activation
    return response(regression, activation, own.double() + crosstalk)


def offset_terms(
    series: ReducedSeries, q: SignalFactors, regression: Regression, activation: Tensor
) -> tuple[Tensor, Tensor]:
    """P and b of the ELBO's terms bᵀδ − δᵀPδ/2, given ⟨x⟩ (condition, location)."""
    (gain, square_gain), gram = gains(q), regression.gram
    left_over = ((series.owner.T @ gain) * (series.nuisance_data - q.nuisance_mean)).sum(1)
    along = (regression.projection @ gain.to(activation).unsqueeze(-1)).sum((0, 2), dtype=torch.float64)
    explained = torch.einsum("msu,mu->s", gram, (square_gain.to(activation) @ activation.T).double())
    precision = torch.tensordot(square_gain.sum(1), gram, 1)
    return series.weight * precision, series.weight * (along + regression.leak @ left_over - explained)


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


def signal_elbo(series: ReducedSeries, q: SignalFactors, response: Response) -> Tensor:
    """⟨log p(y | x, a, e, λ, h)⟩, less the divergence of each of the layer's factors from its prior."""
    prior, (log_precision, noise_divergence) = series.prior, _noise_terms(series, q)
    weighted_error = q.noise_precision() * _squared_error(series, q, response)
    likelihood = (series.n_times * (log_precision - math.log(2 * math.pi)) - weighted_error) / 2
    amplitude, hrf_prior = q.amplitude(), series.hrf_prior
    amplitude_prior = PositiveNormal(prior.amplitude_loc, prior.amplitude_scale, validate_args=False)
    nuisance = Normal(q.nuisance_mean, q.nuisance_sd, validate_args=False)
    return series.weight * (
        likelihood.sum()
        + (amplitude_prior.expected_log_prob(amplitude.mean, amplitude.variance) + amplitude.entropy()).sum()
        - kl_divergence(nuisance, Normal(prior.nuisance_mean, prior.nuisance_sd, validate_args=False)).sum()
        - noise_divergence.sum()
    ) - (kl_divergence(q.hrf.distribution(), hrf_prior) if q.hrf and hrf_prior else 0)


def _noise_terms(series: ReducedSeries, q: SignalFactors) -> tuple[Tensor, Tensor]:
    """⟨log λ⟩, and KL(q(λ) ‖ p(λ)). Γ and ψ are slow, and a session's shapes are usually all the same."""
    shape, prior_shape, prior_rate = q.noise_shape, series.prior.noise_shape, series.prior.noise_rate
    shape = shape[:, :1] if (shape == shape[:, :1]).all() else shape
    digamma, log_rate = shape.digamma(), q.noise_rate.log()
    constant = (shape - prior_shape) * digamma - shape.lgamma() + prior_shape.lgamma() - shape
    by_rate = prior_shape * (log_rate - prior_rate.log()) + shape * prior_rate / q.noise_rate
    return digamma - log_rate, constant + by_rate


def _squared_error(series: ReducedSeries, q: SignalFactors, response: Response) -> Tensor:
    """R = ⟨‖y − F e − a b‖²⟩. (session, location)"""
    (mean, square), left_over = amplitude_moments(q), series.nuisance_data - q.nuisance_mean
    baseline = series.unexplained + series.owner @ (left_over**2 + q.nuisance_sd**2)
    linear = response.along_data + series.owner @ (left_over * response.along_nuisance)
    return baseline - 2 * mean * linear + square * response.square


def gains(q: SignalFactors) -> tuple[Tensor, Tensor]:
    """⟨λ⟩⟨a⟩ and ⟨λ⟩⟨a²⟩, which multiply r and G wherever they appear."""
    precision, (mean, square) = q.noise_precision(), amplitude_moments(q)
    return precision * mean, precision * square


def amplitude_moments(q: SignalFactors) -> tuple[Tensor, Tensor]:
    """⟨a⟩ and ⟨a²⟩. (session, location)"""
    amplitude = q.amplitude()
    return amplitude.mean, amplitude.variance + amplitude.mean**2
