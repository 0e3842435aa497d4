"""One subject's ELBO in closed form, and the weights and noise that maximise it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from voxelzoo.inference.tfa.state import IndependentNormals, ReducedImages, Shared, SubjectSources


class Products(NamedTuple):
    """What the likelihood needs of the sources.

    Attributes:
        images: ⟨F⟩, in the dtype of the data. (source, location)
        gram: A = ⟨F Fᵀ⟩, which is ⟨F⟩⟨F⟩ᵀ with Σ⟨F²⟩ on its diagonal. (source, source)
        projection: Y⟨F⟩ᵀ. (image, source)
    """

    images: Tensor
    gram: Tensor
    projection: Tensor


def products(shared: Shared, subject: ReducedImages, sources: IndependentNormals) -> Products:
    """The moments of the sources under q(μ) q(λ)."""
    sd = (-sources.log_precision / 2).exp()
    images, squares = shared.model.shape.moments(subject.locations, sources.mean, sd)
    gram, images = (images @ images.T).diagonal_scatter(squares), images.to(subject.values.dtype)
    return Products(images, gram, (subject.values @ images.T).double())


def weight_precision(shared: Shared, gram: Tensor, noise_variance: float) -> Tensor:
    """A/σ² + τI, where τ is the weights' prior precision."""
    precision = gram / noise_variance
    precision.diagonal().add_(shared.weights.log_precision.exp())
    return precision


@torch.no_grad()
def best_weights(shared: Shared, moments: Products, noise_variance: float) -> IndependentNormals:
    """Means that solve (A/σ² + τI) m = ⟨F⟩y/σ² + τμ_w, and precisions A_kk/σ² + τ."""
    precision = weight_precision(shared, moments.gram, noise_variance)
    linear = moments.projection / noise_variance + shared.weights.mean / shared.weights.variance
    mean = torch.linalg.solve(precision, linear, left=False)
    return IndependentNormals(mean, precision.diagonal().log().expand_as(mean))


def second_moment(weights: IndependentNormals) -> Tensor:
    """⟨WᵀW⟩ (source, source)"""
    return weights.mean.T @ weights.mean + weights.variance.sum(0).diag()


def squared_error(subject: ReducedImages, weights: IndependentNormals, moments: Products) -> Tensor:
    """⟨‖Y − W F‖²⟩"""
    explained = 2 * (weights.mean * moments.projection).sum() - (second_moment(weights) * moments.gram).sum()
    return subject.energy - explained


@torch.no_grad()
def scored(
    shared: Shared,
    subject: ReducedImages,
    sources: IndependentNormals,
    weights: IndependentNormals,
    error: float,
    noise_variance: float,
    refit_noise: bool,
) -> SubjectSources:
    """The local state with these factors, whose squared error is `error`.

    The best noise variance is the mean squared error, kept above what rounding alone would leave.
    """
    size = subject.values.numel()
    if refit_noise and shared.model.noise_sd is None:
        noise_variance = max(error, 1e-6 * subject.energy) / size
    likelihood = -(size * math.log(2 * math.pi * noise_variance) + error / noise_variance) / 2
    return SubjectSources(
        sources, weights, noise_variance, likelihood - float(weights.divergence(shared.weights))
    )


@torch.no_grad()
def elbo(shared: Shared, local: SubjectSources) -> float:
    """The expected log likelihood, less each factor's divergence from its prior."""
    return local.fit - float(local.sources.divergence(shared.sources))


def usefulness(shared: Shared, local: SubjectSources, moments: Products) -> Tensor:
    """The squared error that dropping each source would add, if the other weights adapted. (source,)"""
    covariance = weight_precision(shared, moments.gram, local.noise_variance).inverse()
    return local.noise_variance * local.weights.mean.square().sum(0) / covariance.diagonal()
