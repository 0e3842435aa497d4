"""One subject's ELBO in closed form, and the weights and variances that maximise it."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from voxelzoo.inference.tfa.state import (
    IndependentNormals,
    ReducedImages,
    Shared,
    SubjectSources,
    SubjectVariances,
)
from voxelzoo.models import TFA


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


def products(model: TFA, subject: ReducedImages, sources: IndependentNormals) -> Products:
    """The moments of the sources under q(μ) q(λ)."""
    sd = (-sources.log_precision / 2).exp()
    images, squares = model.shape.moments(subject.locations, sources.mean, sd)
    gram, images = (images @ images.T).diagonal_scatter(squares), images.to(subject.values.dtype)
    return Products(images, gram, (subject.values @ images.T).double())


def weight_precision(gram: Tensor, variances: SubjectVariances) -> Tensor:
    """A/σ² + τI"""
    precision = gram / variances.noise
    precision.diagonal().add_(1 / variances.weight)
    return precision


@torch.no_grad()
def best_weights(model: TFA, moments: Products, variances: SubjectVariances) -> IndependentNormals:
    """Means that solve (A/σ² + τI) m = ⟨F⟩y/σ² + τμ_w, and precisions A_kk/σ² + τ."""
    precision = weight_precision(moments.gram, variances)
    linear = moments.projection / variances.noise + model.prior.weight_mean / variances.weight
    mean = torch.linalg.solve(precision, linear, left=False)
    return IndependentNormals(mean, precision.diagonal().log().expand_as(mean))


def second_moment(weights: IndependentNormals) -> Tensor:
    """⟨WᵀW⟩ (source, source)"""
    return weights.mean.T @ weights.mean + weights.variance.sum(0).diag()


def squared_error(subject: ReducedImages, weights: IndependentNormals, moments: Products) -> Tensor:
    """⟨‖Y − W F‖²⟩"""
    explained = 2 * (weights.mean * moments.projection).sum() - (second_moment(weights) * moments.gram).sum()
    return subject.energy - explained


def scored(
    model: TFA,
    subject: ReducedImages,
    sources: IndependentNormals,
    weights: IndependentNormals,
    error: float,
    variances: SubjectVariances,
    refit: bool,
) -> SubjectSources:
    """The local state with these factors, whose squared error is `error`.

    With `refit`, each variance that the model leaves open becomes the mean square that it describes. The
    noise's is kept above what rounding alone would leave.
    """
    size, n_weights = subject.values.numel(), weights.mean.numel()
    spread = float(((weights.mean - model.prior.weight_mean).square() + weights.variance).sum())
    if refit:
        variances = SubjectVariances(
            variances.noise if model.noise_sd else max(error, 1e-6 * subject.energy) / size,
            variances.weight if model.prior.weight_sd else spread / n_weights,
        )
    entropy = (n_weights * math.log(2 * math.pi * math.e) - float(weights.log_precision.sum())) / 2
    fit = (
        _log_normal(error, size, variances.noise) + _log_normal(spread, n_weights, variances.weight) + entropy
    )
    return SubjectSources(sources, weights, variances, fit)


@torch.no_grad()
def elbo(shared: Shared, local: SubjectSources) -> float:
    """The expected log likelihood, less each factor's divergence from its prior."""
    return local.fit - float(local.sources.divergence(shared.sources))


def usefulness(local: SubjectSources, moments: Products) -> Tensor:
    """The squared error that dropping each source would add, if the other weights adapted. (source,)"""
    covariance = weight_precision(moments.gram, local.variances).inverse()
    return local.variances.noise * local.weights.mean.square().sum(0) / covariance.diagonal()


def _log_normal(squares: float, count: int, variance: float) -> float:
    """The log density of `count` normal values, whose squared distances from their means add to `squares`."""
    return -(count * math.log(2 * math.pi * variance) + squares / variance) / 2
