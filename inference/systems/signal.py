"""Coordinate updates of the signal layer: amplitudes a, nuisance e, noise precisions λ and the HRF h.

Time series are reduced once, and no update touches time again. Activations are (condition, location).
"""

import math
from typing import NamedTuple

import torch
from pyro.distributions import Gamma, MultivariateNormal, Normal
from torch import Tensor
from torch.distributions import kl_divergence

from voxelzoo.guides.systems import SignalFactors
from voxelzoo.models.distributions import PositiveNormal
from voxelzoo.models.systems.data import SignalPrior, SubjectRuns
from voxelzoo.models.systems.signal import EstimatedHRF


class ReducedRuns(NamedTuple):
    """The products of a subject's design Ξ, nuisance F and data y. Only the largest is not float64.

    Attributes:
        gram: ΞᵀΞ. (condition, condition, lag, lag)
        design_data: Ξᵀ(y − FFᵀy). (condition, lag, location)
        design_nuisance: ΞᵀF. (condition, lag, regressor)
        nuisance_data: Fᵀy. (regressor, location)
        unexplained: yᵀy − ‖Fᵀy‖². (location,)
    """

    gram: Tensor
    design_data: Tensor
    design_nuisance: Tensor
    nuisance_data: Tensor
    unexplained: Tensor
    n_times: int
    prior: SignalPrior
    hrf_prior: MultivariateNormal


def reduce_runs(layer: EstimatedHRF, subject: SubjectRuns, dtype: torch.dtype) -> ReducedRuns:
    """The one pass over time. Ξᵀy is taken after removing F from y, so that a baseline costs no digits."""
    assert subject.values is not None
    design, nuisance, values = subject.design.double(), subject.nuisance.double(), subject.values.double()
    nuisance_data = nuisance.T @ values
    cleaned = values - nuisance @ nuisance_data
    return ReducedRuns(
        gram=torch.einsum("tsl,tum->sulm", design, design).contiguous(),
        design_data=torch.tensordot(design.to(dtype), cleaned.to(dtype), dims=([0], [0])),
        design_nuisance=torch.tensordot(design, nuisance, dims=([0], [0])),
        nuisance_data=nuisance_data,
        unexplained=cleaned.square().sum(0),
        n_times=len(design),
        prior=subject.prior.to(torch.float64),
        hrf_prior=MultivariateNormal(
            layer.canonical().to(design), precision_matrix=layer.precision().to(design)
        ),
    )


class Regression(NamedTuple):
    """The regression of each location on the conditions, averaged over q(h) and q(e).

    Attributes:
        gram: G = tr(⟨h hᵀ⟩ Ξ_sᵀ Ξ_s'). (condition, condition)
        projection: r = ⟨h⟩ᵀ Ξ_sᵀ (y − F⟨e⟩). (condition, location)
    """

    gram: Tensor
    projection: Tensor

    def along(self, activation: Tensor) -> tuple[Tensor, Tensor]:
        """Σ ⟨x_s⟩ r_s and Q = Σ G_ss' ⟨x_s x_s'⟩. Both (location,)."""
        x = activation.double()
        return (x * self.projection).sum(0), (x * (self.gram @ x)).sum(0) + self.gram.diagonal() @ (
            x * (1 - x)
        )


def regression(runs: ReducedRuns, q: SignalFactors) -> Regression:
    """G and r for the current factors."""
    mean, root = q.hrf_mean, q.hrf_root()
    gram = torch.tensordot(runs.gram, torch.outer(mean, mean) + root @ root.T)
    cleaned = (mean.to(runs.design_data.dtype).expand(len(gram), 1, -1) @ runs.design_data).squeeze(1)
    return Regression(gram, cleaned + (mean @ runs.design_nuisance) @ _nuisance_error(runs, q))


def gains(q: SignalFactors) -> tuple[Tensor, Tensor]:
    """⟨λ⟩⟨a⟩ and ⟨λ⟩⟨a²⟩, which multiply r and G wherever they appear."""
    precision, (mean, square) = q.noise_shape / q.noise_rate, _amplitude_moments(q)
    return precision * mean, precision * square


def update_amplitude(runs: ReducedRuns, q: SignalFactors, linear: Tensor, quadratic: Tensor) -> SignalFactors:
    """ρ = 1/σa + ⟨λ⟩Q and η = (μa/σa + ⟨λ⟩ Σ ⟨x_s⟩ r_s)/ρ"""
    noise, prior = q.noise_shape / q.noise_rate, runs.prior
    precision = prior.amplitude_scale**-2 + noise * quadratic
    loc = (prior.amplitude_loc / prior.amplitude_scale**2 + noise * linear) / precision
    return q.replace(amplitude_loc=loc, amplitude_scale=precision.rsqrt())


def update_noise(runs: ReducedRuns, q: SignalFactors, linear: Tensor, quadratic: Tensor) -> SignalFactors:
    """Shape κ + T/2 and rate θ + R/2"""
    rate = runs.prior.noise_rate + _squared_error(runs, q, linear, quadratic) / 2
    return q.replace(
        noise_shape=torch.zeros_like(rate) + runs.prior.noise_shape + runs.n_times / 2, noise_rate=rate
    )


def update_nuisance(runs: ReducedRuns, q: SignalFactors, activation: Tensor) -> SignalFactors:
    """Precision 1/σe + ⟨λ⟩, and mean (μe/σe + ⟨λ⟩ Fᵀ(y − ⟨a⟩ Σ ⟨x_s⟩ Ξ_s ⟨h⟩)) / precision"""
    noise, prior = (q.noise_shape / q.noise_rate).unsqueeze(-1), runs.prior
    response = (activation * _amplitude_moments(q)[0]).T @ (q.hrf_mean @ runs.design_nuisance)
    precision = prior.nuisance_sd**-2 + noise
    mean = (
        prior.nuisance_mean / prior.nuisance_sd**2 + noise * (runs.nuisance_data.T - response)
    ) / precision
    return q.replace(nuisance_mean=mean, nuisance_sd=precision.rsqrt())


def update_hrf(runs: ReducedRuns, q: SignalFactors, activation: Tensor) -> SignalFactors:
    """Precision Λ + Σ ⟨λ⟩⟨a²⟩⟨x_s x_s'⟩ Ξ_sᵀΞ_s', and linear term Λh̄ + Σ ⟨λ⟩⟨a⟩⟨x_s⟩ Ξ_sᵀ(y − F⟨e⟩)"""
    x, (gain, square_gain), prior = activation.double(), gains(q), runs.hrf_prior
    pairs = (x * square_gain) @ x.T + ((x * (1 - x)) @ square_gain).diag()
    weighted = x * gain
    linear = (runs.design_data @ weighted.to(runs.design_data.dtype).unsqueeze(-1)).sum(
        (0, 2), dtype=torch.float64
    )
    linear += torch.einsum("sld,sd->l", runs.design_nuisance, weighted @ _nuisance_error(runs, q).T)
    precision = prior.precision_matrix + torch.tensordot(pairs, runs.gram)
    covariance = torch.cholesky_inverse(torch.linalg.cholesky(precision))
    return with_hrf(q, covariance @ (prior.precision_matrix @ prior.mean + linear), covariance)


def with_hrf(q: SignalFactors, mean: Tensor, covariance: Tensor) -> SignalFactors:
    """A copy in which q(h) has these moments."""
    sd = covariance.diagonal().sqrt()
    return q.replace(
        hrf_mean=mean, hrf_sd=sd, hrf_correlation=torch.linalg.cholesky(covariance) / sd.unsqueeze(-1)
    )


def signal_elbo(runs: ReducedRuns, q: SignalFactors, linear: Tensor, quadratic: Tensor) -> Tensor:
    """⟨log p(y | x, a, e, λ, h)⟩, less the divergence of each of the layer's factors from its prior."""
    prior, noise = runs.prior, Gamma(q.noise_shape, q.noise_rate, validate_args=False)
    log_precision = q.noise_shape.digamma() - q.noise_rate.log() - math.log(2 * math.pi)
    likelihood = (runs.n_times * log_precision - noise.mean * _squared_error(runs, q, linear, quadratic)) / 2
    amplitude, amplitude_prior = _amplitude(q), PositiveNormal(prior.amplitude_loc, prior.amplitude_scale)
    nuisance = Normal(q.nuisance_mean, q.nuisance_sd, validate_args=False)
    hrf = MultivariateNormal(q.hrf_mean, scale_tril=q.hrf_root(), validate_args=False)
    return (
        likelihood.sum()
        + (amplitude_prior.expected_log_prob(amplitude.mean, amplitude.variance) + amplitude.entropy()).sum()
        - kl_divergence(nuisance, Normal(prior.nuisance_mean, prior.nuisance_sd)).sum()
        - kl_divergence(noise, Gamma(prior.noise_shape, prior.noise_rate)).sum()
        - kl_divergence(hrf, runs.hrf_prior)
    )


def _squared_error(runs: ReducedRuns, q: SignalFactors, linear: Tensor, quadratic: Tensor) -> Tensor:
    """R = ⟨‖y − F e − a Σ x_s Ξ_s h‖²⟩"""
    mean, square = _amplitude_moments(q)
    baseline = runs.unexplained + _nuisance_error(runs, q).square().sum(0) + q.nuisance_sd.square().sum(1)
    return baseline - 2 * mean * linear + square * quadratic


def _nuisance_error(runs: ReducedRuns, q: SignalFactors) -> Tensor:
    return runs.nuisance_data - q.nuisance_mean.T


def _amplitude(q: SignalFactors) -> PositiveNormal:
    return PositiveNormal(q.amplitude_loc, q.amplitude_scale, validate_args=False)


def _amplitude_moments(q: SignalFactors) -> tuple[Tensor, Tensor]:
    amplitude = _amplitude(q)
    return amplitude.mean, amplitude.variance + amplitude.mean**2
