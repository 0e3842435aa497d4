"""A Gauss-Newton step on one subject's sources, with the weights eliminated."""

import torch
from torch import Tensor

from voxelzoo.guides.tfa import SourceFactors
from voxelzoo.inference.tfa import bound
from voxelzoo.inference.tfa.bound import Products, ReducedImages
from voxelzoo.models import TFA

_SOURCE_PARAMETERS = ("centre_mean", "log_width_mean", "centre_log_precision", "log_width_log_precision")


def improve_sources(model: TFA, images: ReducedImages, q: SourceFactors) -> tuple[SourceFactors, Products]:
    """Better sources with their best weights, or the same ones if no step raises the ELBO."""
    leaves = {name: getattr(q, name).detach().requires_grad_() for name in _SOURCE_PARAMETERS}
    with torch.enable_grad():
        # The weights are at their optimum, so holding them fixed gives the whole gradient.
        q, moments, before = _eliminated(model, images, q.replace(**leaves))
        gradients = torch.autograd.grad(before, list(leaves.values()))
    q, moments = q.clone(), Products(*(moment.detach() for moment in moments))
    steps = (
        *_mean_steps(model, images, q, moments, *gradients[:2]),
        *map(_log_precision_step, gradients[2:]),
    )
    for fraction in (1, 1 / 3, 1 / 10, 1 / 50):
        moved = {name: getattr(q, name) + fraction * step for name, step in zip(leaves, steps, strict=True)}
        proposal, proposed_moments, after = _eliminated(model, images, q.replace(**moved))
        if after >= before:
            return proposal, proposed_moments
    return q, moments


def _eliminated(
    model: TFA, images: ReducedImages, q: SourceFactors
) -> tuple[SourceFactors, Products, Tensor]:
    moments = bound.products(model, images, q)
    q = bound.with_best_weights(model, q, moments)
    return q, moments, bound.elbo(model, images, q, bound.squared_error(images, q, moments))


def _mean_steps(
    model: TFA,
    images: ReducedImages,
    q: SourceFactors,
    moments: Products,
    by_centre: Tensor,
    by_width: Tensor,
) -> tuple[Tensor, Tensor]:
    """The Newton steps of the centres and log widths, each source's cut to the size of the source."""
    gradient = torch.cat([by_centre, by_width.unsqueeze(-1)], 1)
    step = torch.linalg.solve(_curvature(model, images, q, moments), gradient.flatten()).reshape(
        gradient.shape
    )
    centre, log_width = step[:, :-1], step[:, -1]
    excess = (centre.norm(dim=1) / (q.log_width_mean / 2).exp()).maximum(log_width.abs()).clamp(min=1)
    return centre / excess.unsqueeze(-1), log_width / excess


def _curvature(model: TFA, images: ReducedImages, q: SourceFactors, moments: Products) -> Tensor:
    """The Gauss-Newton matrix of the sources' means, less the part that the weights can absorb."""
    sources, weight, variance = moments.sources, q.weight(), model.noise_variance
    slopes = model.shape.slopes(images.coordinates, q.centre_mean, q.log_width_mean)
    owner = torch.arange(len(sources), device=sources.device).repeat_interleave(slopes.shape[1])
    jacobian = (slopes * sources.unsqueeze(1)).flatten(0, 1)
    overlap, cross = jacobian @ jacobian.T, sources @ jacobian.T
    absorbed = cross.T @ torch.linalg.solve(bound.weight_precision(model, moments.gram) * variance, cross)
    curvature = (weight.mean.T @ weight.mean)[owner][:, owner] * (overlap - absorbed)
    curvature += weight.variance.sum(0).diag()[owner][:, owner] * overlap
    centre_prior, log_width_prior, _ = model.prior.distributions(sources)
    prior = 1 / torch.cat([centre_prior.variance, log_width_prior.variance.reshape(1)])
    return curvature / variance + prior.repeat(len(sources)).diag()


def _log_precision_step(gradient: Tensor) -> Tensor:
    """The natural gradient step, which lands on the optimum if the log joint is quadratic."""
    return (1 + 2 * gradient).clamp(min=0.2).log()
