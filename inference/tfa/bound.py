"""One subject's ELBO in closed form, and the variances that maximise it.

It is the expectation of eq. S1 less eq. S2 of Manning et al. (2014), who estimate it by sampling. With noise
per location, every sum over locations is weighted by their relative precisions ⟨ρ⟩.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from voxelzoo.inference.tfa import precisions
from voxelzoo.inference.tfa.chain import Chain
from voxelzoo.inference.tfa.state import (
    IndependentNormals,
    ReducedImages,
    Shared,
    SubjectSources,
    SubjectVariances,
)
from voxelzoo.models import TFA
from voxelzoo.models.tfa.weights import Weights


class Products(NamedTuple):
    """What the likelihood needs of the sources.

    Attributes:
        images: ⟨F⟩, in the dtype of the data. (source, location)
        gram: A = ⟨F Fᵀ⟩, which is ⟨F⟩⟨F⟩ᵀ with Σ⟨F²⟩ on its diagonal. (source, source)
        projection: Y⟨F⟩ᵀ. (image, source)
        energy: ‖Y‖²
    """

    images: Tensor
    gram: Tensor
    projection: Tensor
    energy: Tensor


def products(
    model: TFA, subject: ReducedImages, sources: IndependentNormals, precision: Tensor | None = None
) -> Products:
    """The moments of the sources under q(μ) q(λ), given any relative `precision` (location,)."""
    sd, locations = (-sources.log_precision / 2).exp(), subject.locations.weighted(precision)
    images, squares = model.shape.moments(locations, sources.mean, sd)
    weights = locations.weights
    gram = ((images if weights is None else images * weights) @ images.T).diagonal_scatter(squares)
    images = images.to(subject.values.dtype)
    projection = subject.values @ (images if weights is None else images * weights.to(images)).T
    return Products(images, gram, projection.double(), locations.sum(subject.energy))


def weight_precision(gram: Tensor, variances: SubjectVariances) -> Tensor:
    """A/σ² + τI"""
    precision = gram / variances.noise
    precision.diagonal().add_(1 / variances.weight)
    return precision


@torch.no_grad()
def best_weights(
    model: TFA, subject: ReducedImages, moments: Products, variances: SubjectVariances
) -> IndependentNormals:
    """The factors at which the gradients that eqs. S5 and S6 estimate are 0."""
    prior = Chain.of(model, variances.weights, subject.design)
    return prior.posterior(
        variances.weight, moments.gram / variances.noise, moments.projection / variances.noise
    )


def second_moment(weights: IndependentNormals) -> Tensor:
    """⟨WᵀW⟩ (source, source)"""
    return weights.mean.T @ weights.mean + weights.variance.sum(0).diag()


def squared_error(weights: IndependentNormals, moments: Products) -> Tensor:
    """⟨‖Y − W F‖²⟩"""
    explained = 2 * (weights.mean * moments.projection).sum() - (second_moment(weights) * moments.gram).sum()
    return moments.energy - explained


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

    With `refit`, each variance that the model leaves open becomes the mean square that it describes, which
    maximises its term of eq. S1. The noise's is kept above what rounding alone would leave.
    """
    size, n_weights = subject.size, weights.mean.numel()
    if refit:
        variances = _with_best_weight_prior(model, subject, weights, variances)
    if refit and not model.noise_sd:
        energy = subject.locations.weighted(variances.location_weights).sum(subject.energy)
        variances = variances.replace(noise=max(error, 1e-6 * float(energy)) / size)
    prior = Chain.of(model, variances.weights, subject.design)
    entropy = (n_weights * math.log(2 * math.pi * math.e) - float(weights.log_precision.sum())) / 2
    fit = (
        _log_normal(error, size, variances.noise)
        + precisions.elbo(model, variances.precision, len(subject.values))
        + _log_normal(prior.squares(weights), n_weights, variances.weight)
        + prior.log_determinant() / 2
        + entropy
    )
    return SubjectSources(sources, weights, variances, fit)


def _with_best_weight_prior(
    model: TFA, subject: ReducedImages, weights: IndependentNormals, variances: SubjectVariances
) -> SubjectVariances:
    """The variance, then the part's own parameters, and then the variance again."""

    def best_variance(part: Weights) -> float:
        if model.prior.weight_sd:
            return variances.weight
        return Chain.of(model, part, subject.design).squares(weights) / weights.mean.numel()

    part, deviation = variances.weights, weights.mean - model.prior.weight_mean
    if part.parameters():
        part = part.updated(deviation, weights.variance, best_variance(part), subject.design)
    return variances.replace(weight=best_variance(part), weights=part)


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
