"""One subject's ELBO in closed form, and the weights that maximise it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import kl_divergence

from voxelzoo.guides.tfa import SourceFactors
from voxelzoo.models import TFA


class ReducedImages(NamedTuple):
    """A subject's images Y (image, location), their coordinates in float64, and ‖Y‖²."""

    values: Tensor
    coordinates: Tensor
    energy: float


class Products(NamedTuple):
    """What the likelihood needs of the sources.

    Attributes:
        sources: ⟨F⟩. (source, location)
        gram: A = ⟨F Fᵀ⟩, which is ⟨F⟩⟨F⟩ᵀ with Σ⟨F²⟩ on its diagonal. (source, source)
        projection: Y⟨F⟩ᵀ. (image, source)
    """

    sources: Tensor
    gram: Tensor
    projection: Tensor


def products(model: TFA, images: ReducedImages, q: SourceFactors) -> Products:
    """The moments of the sources under q(μ) q(λ)."""
    centre, log_width = q.centre(), q.log_width()
    sources, squares = model.shape.moments(
        images.coordinates, centre.mean, centre.variance, log_width.mean, log_width.stddev
    )
    gram = (sources @ sources.T).diagonal_scatter(squares)
    return Products(sources, gram, (images.values @ sources.to(images.values.dtype).T).double())


def weight_precision(model: TFA, gram: Tensor) -> Tensor:
    """A/σ² + τI, where τ is the weights' prior precision."""
    prior = model.prior.distributions(gram)[2]
    return gram / model.noise_variance + (1 / prior.variance).expand(len(gram)).diag()


def with_best_weights(model: TFA, q: SourceFactors, moments: Products) -> SourceFactors:
    """Means that solve (A/σ² + τI) m = ⟨F⟩y/σ² + τμ_w, and precisions A_kk/σ² + τ."""
    prior, precision = (
        model.prior.distributions(moments.gram)[2],
        weight_precision(model, moments.gram.detach()),
    )
    linear = moments.projection.detach() / model.noise_variance + prior.mean / prior.variance
    mean = torch.cholesky_solve(linear.T, torch.linalg.cholesky(precision)).T
    return q.replace(weight_mean=mean, weight_log_precision=precision.diagonal().log().expand_as(mean))


def squared_error(images: ReducedImages, q: SourceFactors, moments: Products) -> Tensor:
    """⟨‖Y − W F‖²⟩"""
    weight = q.weight()
    second_moment = weight.mean.T @ weight.mean + weight.variance.sum(0).diag()
    return images.energy - 2 * (weight.mean * moments.projection).sum() + (second_moment * moments.gram).sum()


def elbo(model: TFA, images: ReducedImages, q: SourceFactors, error: Tensor) -> Tensor:
    """The expected log likelihood at this squared error, less each factor's divergence from its prior."""
    variance = model.noise_variance
    likelihood = -(images.values.numel() * (2 * math.pi * variance).log() + error / variance) / 2
    pairs = zip((q.centre(), q.log_width(), q.weight()), model.prior.distributions(error), strict=True)
    return likelihood - sum(kl_divergence(factor, prior).sum() for factor, prior in pairs)
