"""The score-function gradient of the ELBO, from the supplement of Manning et al. (2014).

Each variable's scores are weighted by log p − log q, of which only the terms that involve that variable are
kept. The densities are those of the Pyro model and guide.
"""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor

from voxelzoo.models.tfa.data import ImageStudy


def is_the_papers(model: Any) -> bool:
    """Whether a `TFA` has the paper's sites, which are all that `surrogate_loss` can weigh."""
    return model.weights.exchangeable and model.noise.precision_prior(model.noise_variance) is None


def mean_score(draw: Tensor, mean: Tensor, log_precision: Tensor) -> Tensor:
    """∂ log N / ∂ mean (eq. S3)"""
    return (draw - mean) * log_precision.exp()


def log_precision_score(draw: Tensor, mean: Tensor, log_precision: Tensor) -> Tensor:
    """∂ log N / ∂ log precision (eq. S4)"""
    return (1 - (draw - mean) ** 2 * log_precision.exp()) / 2


def control_variate(signal: Tensor, score: Tensor) -> Tensor:
    """The baseline ⟨signal · score²⟩/⟨score²⟩, which leaves least variance. (particle, ...)

    Each particle's comes from the other particles, so subtracting it adds no bias.
    """
    power = score.square()
    weighted = signal * power
    return (weighted.sum(0) - weighted) / (power.sum(0) - power).clamp(min=1e-300)


def surrogate_loss(
    model: Callable, guide: Callable, study: ImageStudy, particles: int, control_variates: bool = True
) -> Tensor:
    """A number whose gradient estimates that of −ELBO. Nothing is differentiated through a draw."""
    q, p = _traces(model, guide, study, particles)
    log_p = {name: _log_density(site) for name, site in p.items()}
    terms = [term.sum() for term in log_p.values()]  # for the point estimates: noise and jitter
    for name, site in q.items():
        normal = getattr(site["fn"], "base_dist", site["fn"])
        parameters = normal.loc.double(), -2 * normal.scale.double().log()
        with torch.no_grad():
            signal = log_p[name] - _log_density(site) + _downstream(name, log_p, len(study.subjects))
            scores = [score(site["value"], *parameters) for score in (mean_score, log_precision_score)]
            gradients = [(signal - control_variates * control_variate(signal, own)) * own for own in scores]
        terms += [(own * gradient).sum() for own, gradient in zip(parameters, gradients, strict=True)]
    return -torch.stack(terms).sum() / particles


def _traces(model: Callable, guide: Callable, study: ImageStudy, particles: int) -> tuple[dict, dict]:
    """The sites of the guide's draws (Algorithm S1), and the model's at those draws."""

    def sites(program: Callable, draws: poutine.Trace | None = None) -> poutine.Trace:
        with poutine.trace() as tracer, pyro.plate("particles", particles, dim=-2):
            (program if draws is None else poutine.replay(program, draws))(study)
        return poutine.util.prune_subsample_sites(tracer.trace)

    draws = sites(guide)
    for name in draws.stochastic_nodes:
        draws.nodes[name]["value"] = draws.nodes[name]["value"].detach()
    q, p = (
        {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}
        for trace in (draws, sites(model, draws))
    )
    return q, p


def _log_density(site: dict) -> Tensor:
    """A term for each variable of a site, or for each observed image, scaled up for the subsample."""
    normal = getattr(site["fn"], "base_dist", site["fn"])
    if not site["is_observed"]:
        return site["scale"] * normal.log_prob(site["value"]).double()
    # Summing over locations first saves most of the passes over this, the only large tensor.
    error = (normal.loc - site["value"]).norm(dim=-1).double().square()
    variance = normal.scale[(0,) * normal.scale.dim()].double() ** 2
    return -site["scale"] * (site["value"].shape[-1] * (2 * torch.pi * variance).log() + error / variance) / 2


def _downstream(name: str, log_p: dict[str, Tensor], n_subjects: int) -> Tensor:
    """The terms of log p in which a site's variables are parents, shaped to broadcast with that site."""
    if name in ("centre", "log_width"):
        return torch.stack([log_p[f"subject_{name}_{j}"] for j in range(n_subjects)]).sum(0)
    images = log_p[f"images_{name.rpartition('_')[2]}"]
    if name.startswith("weight"):
        return images.unsqueeze(-1)
    return images.sum(-1).reshape(-1, *[1] * (log_p[name].dim() - 1))
