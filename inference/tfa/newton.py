"""A damped Newton step on one subject's sources, with the weights and variances eliminated."""

from typing import NamedTuple

import torch
from torch import Tensor

from voxelzoo.inference.tfa import bound
from voxelzoo.inference.tfa.bound import Products
from voxelzoo.inference.tfa.curvature import curvature_of
from voxelzoo.inference.tfa.state import (
    IndependentNormals,
    ReducedImages,
    Shared,
    Slope,
    SubjectSources,
    n_axes,
)

_TRIES = 6

_FAR = 2e-3
"""While a step gains more nats than this per value, Gauss-Newton is a better guide than the Hessian."""


class _Point(NamedTuple):
    """A local state with its sources' moments, and its squared error as a function of its sources."""

    local: SubjectSources
    moments: Products
    error: Tensor


def improve_sources(shared: Shared, subject: ReducedImages, local: SubjectSources) -> SubjectSources:
    """Better sources with their best weights and variances, or the same ones if no step raises the ELBO.

    It climbs the gradients that eqs. S7 to S10 of Manning et al. (2014) estimate, computed without sampling.
    Negative curvature counts as positive, which leads away from saddles. The damping is Levenberg and
    Marquardt's: it falls while the quadratic model foretells the gain, and rises when it does not.
    """
    if local.slope is None:
        point = _eliminated(shared, subject, local.sources, local)
        local = _with_slope(shared, subject, point, local.damping, local.far)
    q, prior, slope, damping = local.sources, shared.sources, local.slope, local.damping
    assert slope is not None
    precision, before = prior.log_precision.exp(), bound.elbo(shared, local)
    gradient = (slope.by_mean - precision * (q.mean - prior.mean)).flatten()
    # The natural gradient step, which lands on the optimum if the log joint is quadratic.
    sharpening = (2 * slope.by_log_precision + precision * q.variance).clamp(min=0.2).log()
    precision = precision.repeat(len(q.mean))
    curvature, scale = slope.curvature + precision.diag(), (slope.stiffness + precision).rsqrt()
    values, vectors = torch.linalg.eigh(curvature * scale.outer(scale))
    for _ in range(_TRIES):
        step = scale * (vectors @ (gradient * scale @ vectors / (values.abs() + damping)))
        step = _trusted(step.reshape_as(q.mean), q.mean, n_axes(shared.model))
        moved = IndependentNormals(q.mean + step, q.log_precision + sharpening / (1 + damping))
        point = _eliminated(shared, subject, moved, local)
        if (gain := bound.elbo(shared, point.local) - before) >= 0:
            foretold = float((gradient - curvature @ step.flatten() / 2) @ step.flatten())
            damping *= 0.2 if gain > 0.6 * foretold else 1 if gain > 0.25 * foretold else 2
            if subject.coarse is not None:  # it is nearly fitted, and may need no more of its costly slopes
                return point.local.map(Tensor.detach).replace(damping=max(damping, 1e-7), far=False)
            return _with_slope(shared, subject, point, max(damping, 1e-7), gain > _FAR * subject.size)
        damping = max(6 * damping, 1e-3)
    return local.replace(damping=min(damping, 1.0))


def _eliminated(
    shared: Shared, subject: ReducedImages, sources: IndependentNormals, earlier: SubjectSources
) -> _Point:
    """Sources with their best weights, and then the best variances."""
    leaves = IndependentNormals(*(value.detach().requires_grad_() for value in sources.contents().values()))
    with torch.enable_grad():
        moments = bound.products(shared.model, subject, leaves, earlier.variances.location_weights)
        weights = bound.best_weights(shared.model, subject, moments, earlier.variances)
        error = bound.squared_error(weights, moments)
    local = bound.scored(shared.model, subject, leaves, weights, error.item(), earlier.variances, refit=True)
    return _Point(local, moments, error)


def _with_slope(
    shared: Shared, subject: ReducedImages, point: _Point, damping: float, far: bool
) -> SubjectSources:
    """The weights and variances are at their optimum, so holding them fixed gives the whole gradient."""
    local, leaves = point.local, list(point.local.sources.contents().values())
    with torch.enable_grad():
        by_mean, by_log_precision = torch.autograd.grad(point.error / (-2 * local.variances.noise), leaves)
    slope = Slope(
        by_mean, by_log_precision, *curvature_of(shared, subject, local, point.moments, gauss_newton=far)
    )
    return local.replace(
        sources=IndependentNormals(*map(Tensor.detach, leaves)), slope=slope, damping=damping, far=far
    )


def _trusted(step: Tensor, mean: Tensor, axes: int) -> Tensor:
    """Each source's step, cut so that it moves no farther than its own size, and grows at most e-fold."""
    travel = step[:, :axes].norm(dim=1) / (mean[:, axes:].mean(1) / 2).exp()
    return step / travel.maximum(step[:, axes:].abs().amax(1)).clamp(min=1).unsqueeze(-1)
