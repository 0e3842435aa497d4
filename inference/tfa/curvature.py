"""The Hessian of a subject's ELBO by the means of its sources, with the weights eliminated.

It only steers the search, so sources are taken at their means, and count as 0 where they are faint.
"""

import torch
from torch import Tensor

from voxelzoo.inference.tfa import bound
from voxelzoo.inference.tfa.bound import Products
from voxelzoo.inference.tfa.state import ReducedImages, Shared, SubjectSources

_FAINT = 3e-3
_ROUGH = 0.05
_TILE = 1500


def in_tiles(subject: ReducedImages) -> ReducedImages:
    """The subject with its locations in compact groups, each of which few sources reach."""
    tiles = tiled(subject.locations.coordinates)
    return subject._replace(tiles=tiles) if tiles[1:] else subject


def tiled(coordinates: Tensor) -> list[Tensor]:
    """The indices of the locations in compact groups, made by cutting across the longest axis."""
    if len(coordinates) <= _TILE:
        return [torch.arange(len(coordinates), device=coordinates.device)]
    halves = coordinates[:, coordinates.std(0).argmax()].argsort(stable=True).tensor_split(2)
    return [half[tile].sort().values for half in halves for tile in tiled(coordinates[half])]


@torch.no_grad()
def curvature_of(
    shared: Shared, subject: ReducedImages, local: SubjectSources, moments: Products, gauss_newton: bool
) -> tuple[Tensor, Tensor]:
    """Minus the Hessian of the subject's `fit`, and the diagonal of its first term.

    Let J = ∂F, C = F Jᵀ, B = (A + σ²τI)⁻¹ and R = Y − W F, and let ∘ pair each parameter with its source.
    Then σ² times the Gauss-Newton matrix is ⟨WᵀW⟩ ∘ J Jᵀ − WᵀW ∘ CᵀB C. With Z = R Jᵀ, the residual adds
    X + Xᵀ − B ∘ ZᵀZ − ⟨WᵀR⟩ ∂²F, where X pairs WᵀZ with B C.
    """
    subject, moments = _coarse_if_enough(shared, subject, local, moments)
    weight, variance = local.weights.mean, local.variances.noise
    n_sources, n_parameters = local.sources.mean.shape
    owner = torch.arange(n_sources, device=weight.device).repeat_interleave(n_parameters)
    covariance = (bound.weight_precision(moments.gram, local.variances) * variance).inverse()
    second = bound.second_moment(local.weights)
    overlap, cross, seen, bend = _sums(shared, subject, local, moments.images, second, gauss_newton)
    pairs, shift = (
        torch.stack([second, weight.T @ weight, covariance])[:, owner][:, :, owner],
        covariance @ cross,
    )
    held = pairs[0] * overlap
    curvature = held - pairs[1] * (cross.T @ shift)
    if not gauss_newton:
        residual = seen - weight @ cross
        mixed = shift[owner].T * (weight.T @ residual)[owner]
        curvature += mixed + mixed.T - pairs[2] * (residual.T @ residual) - torch.block_diag(*bend)
    return curvature / variance, held.diagonal() / variance


def _coarse_if_enough(
    shared: Shared, subject: ReducedImages, local: SubjectSources, moments: Products
) -> tuple[ReducedImages, Products]:
    """A subject's coarse copy stands in for it if every source has much the same sum of squares there."""
    if subject.coarse is not None and local.variances.precision is None:
        rough = bound.products(shared.model, subject.coarse, local.sources)
        if torch.allclose(rough.gram.diagonal(), moments.gram.diagonal(), rtol=_ROUGH, atol=0):
            return subject.coarse, rough
    return subject, moments


def _sums(
    shared: Shared,
    subject: ReducedImages,
    local: SubjectSources,
    images: Tensor,
    second: Tensor,
    gauss_newton: bool,
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """J Jᵀ, F Jᵀ, Y Jᵀ and ⟨WᵀR⟩ ∂²F, summed over tiles of locations with the sources that reach each."""
    mean, weight, second = (tensor.to(images) for tensor in (local.sources.mean, local.weights.mean, second))
    numbers = torch.arange(mean.numel(), device=mean.device).reshape_as(mean)
    overlap, cross, seen = (mean.new_zeros(n, mean.numel()) for n in (mean.numel(), len(mean), len(weight)))
    bend, faint = mean.new_zeros(*mean.shape, mean.shape[1]), _FAINT * images.amax(1)
    precision = subject.locations.weighted(local.variances.location_weights).weights
    for tile in subject.tiles:
        here, values = images[:, tile], None if gauss_newton else subject.values[:, tile]
        near = (here.amax(1) >= faint).nonzero().squeeze(1)
        columns, pull = numbers[near].flatten(), -second[near] @ here
        if values is not None:
            pull += weight.T[near] @ values
        if precision is not None:
            pull *= precision[tile].to(pull)
        coordinates = subject.locations.coordinates[tile].to(images)
        plain, own_bend = shared.model.shape.derivatives(coordinates, mean[near], pull)
        plain = plain.flatten(0, 1)
        jacobian = plain if precision is None else plain * precision[tile].to(plain)
        overlap[columns.unsqueeze(1), columns] += plain @ jacobian.T
        cross.index_add_(1, columns, here @ jacobian.T)
        if values is not None:
            seen.index_add_(1, columns, values @ jacobian.T)
            bend.index_add_(0, near, own_bend)
    return overlap.double(), cross.double(), seen.double(), bend.double()
