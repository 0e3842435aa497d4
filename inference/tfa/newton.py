"""A Gauss-Newton step on one subject's sources, with the weights eliminated."""

import torch
from torch import Tensor

from voxelzoo.inference.tfa import bound
from voxelzoo.inference.tfa.bound import Products
from voxelzoo.inference.tfa.state import IndependentNormals, ReducedImages, Shared, SubjectSources, n_axes

_DAMPINGS = (1e-4, 1e-2, 0.3, 10.0)


def improve_sources(
    shared: Shared, subject: ReducedImages, local: SubjectSources
) -> tuple[SubjectSources, Products]:
    """Better sources with their best weights, or the same ones if no step raises the ELBO."""
    start = local.sources
    leaves = [start.mean.detach().requires_grad_(), start.log_precision.detach().requires_grad_()]
    with torch.enable_grad():
        # The weights are at their optimum, so holding them fixed gives the whole gradient.
        local, moments, before = _eliminated(shared, subject, local, IndependentNormals(*leaves))
        by_mean, by_log_precision = torch.autograd.grad(before, leaves)
    local, moments = local.replace(sources=start), Products(*(moment.detach() for moment in moments))
    curvature, stiffness = _curvature(shared, subject, local, moments)
    for damping in _DAMPINGS:
        step = torch.linalg.solve(curvature + (damping * stiffness).diag(), by_mean.flatten())
        moved = IndependentNormals(
            start.mean + _trusted(step.reshape_as(by_mean), start.mean, n_axes(shared.model)),
            start.log_precision + _log_precision_step(by_log_precision) / (1 + damping),
        )
        proposal, proposed_moments, after = _eliminated(shared, subject, local, moved)
        if after >= before:
            return proposal, proposed_moments
    return local, moments


def _eliminated(
    shared: Shared, subject: ReducedImages, local: SubjectSources, sources: IndependentNormals
) -> tuple[SubjectSources, Products, Tensor]:
    moments = bound.products(shared, subject, sources)
    local = SubjectSources(
        sources, bound.best_weights(shared, moments, local.noise_variance), local.noise_variance
    )
    return local, moments, bound.elbo(shared, subject, local, moments)


def _curvature(
    shared: Shared, subject: ReducedImages, local: SubjectSources, moments: Products
) -> tuple[Tensor, Tensor]:
    """The Gauss-Newton matrix of the means less what the weights can absorb, and its diagonal before that."""
    n_sources, n_parameters = local.sources.mean.shape
    coordinates, variance = subject.locations.coordinates.to(moments.images), local.noise_variance
    jacobian = shared.model.shape.jacobian(coordinates, local.sources.mean.to(coordinates)).flatten(0, 1)
    overlap, cross = (jacobian @ jacobian.T).double(), (moments.images @ jacobian.T).double()
    precision = bound.weight_precision(shared, moments.gram, variance)
    absorbed = cross.T @ torch.linalg.solve(precision * variance, cross)

    def times(by_source: Tensor, by_parameter: Tensor) -> Tensor:
        blocks = by_parameter.reshape(n_sources, n_parameters, n_sources, n_parameters)
        return (by_source[:, None, :, None] / variance * blocks).reshape_as(by_parameter)

    weights, prior = local.weights, shared.sources.log_precision.exp().repeat(n_sources)
    held = times(bound.second_moment(weights), overlap) + prior.diag()
    return held - times(weights.mean.T @ weights.mean, absorbed), held.diagonal()


def _trusted(step: Tensor, mean: Tensor, axes: int) -> Tensor:
    """Each source's step, cut so that it moves no farther than its own size, and grows at most e-fold."""
    travel = step[:, :axes].norm(dim=1) / (mean[:, axes:].mean(1) / 2).exp()
    return step / travel.maximum(step[:, axes:].abs().amax(1)).clamp(min=1).unsqueeze(-1)


def _log_precision_step(gradient: Tensor) -> Tensor:
    """The natural gradient step, which lands on the optimum if the log joint is quadratic."""
    return (1 + 2 * gradient).clamp(min=0.2).log()
