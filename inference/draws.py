"""Draws from a fitted guide and its model, by running both as Pyro programs."""

import math
from collections.abc import Collection, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import pyro
import torch
from pyro import poutine
from pyro.distributions import MaskedDistribution
from pyro.ops.stats import fit_generalized_pareto
from pyro.poutine.runtime import NonlocalExit
from pyro.poutine.trace_messenger import TraceMessenger
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from voxelzoo.guides import Guide
from voxelzoo.models.program import Model, Program
from voxelzoo.models.study import Study

Sites = dict[str, Tensor]
"""Values by the name of their site, with draws along the first axis."""

_VALUES_AT_ONCE = 2**20


class Batch(NamedTuple):
    """Some draws from the guide, and what the model makes of them.

    Attributes:
        observed: The data, without an axis of draws, and NaN where it is missing.
        log_ratio: log p(data, latent) − log q(latent). (draw,)
    """

    latent: Sites
    predicted: Sites
    observed: Sites
    log_likelihood: Sites
    log_ratio: Tensor


def leading_sites(program: Program, study: Study, names: Collection[str], n_draws: int) -> Sites:
    """Draws of the sites that a program begins with. It is stopped once it has reached them all."""
    if not names:
        return {}
    with TraceMessenger() as tracer, suppress(NonlocalExit), pyro.plate("draws", n_draws, dim=-2):
        poutine.escape(program, lambda site: set(names) <= tracer.trace.nodes.keys())(study)
    return {name: _value(tracer.trace.nodes[name]) for name in names}


def posterior_batches(model: Model, guide: Guide, study: Study, n_draws: int) -> Iterator[Batch]:
    """Draws from the guide, scored and used to predict the data."""
    blank = study.without_values()
    for size in _batch_sizes(study, n_draws):
        proposal = _trace(guide, study, size)
        joint, predictive = (_trace(poutine.replay(model, proposal), own, size) for own in (study, blank))
        joint.compute_log_prob(), proposal.compute_log_prob()
        data = {name: site for name, site in _samples(joint).items() if site["is_observed"]}
        observed = {name: _masked(site) for name, site in data.items()}
        yield Batch(
            latent={name: _value(site) for name, site in _samples(proposal).items()},
            predicted={
                name: _value(predictive.nodes[name]).where(~values.isnan(), torch.nan)
                for name, values in observed.items()
            },
            observed=observed,
            log_likelihood={name: site["log_prob"] for name, site in data.items()},
            log_ratio=_log_density(joint, size) - _log_density(proposal, size),
        )


def prior_batches(model: Model, study: Study, n_draws: int) -> Iterator[Sites]:
    """Draws of every site from the model alone."""
    for size in _batch_sizes(study, n_draws):
        yield {
            name: _value(site) for name, site in _samples(_trace(model, study.without_values(), size)).items()
        }


def pareto_k(log_ratio: Tensor) -> float:
    """The shape of the importance ratios' tail. It is infinite if a few draws carry all of the weight."""
    ordered = log_ratio.double().sort().values
    if ordered[-1] - ordered[0] < 1e-5 * ordered.abs().max().sqrt():  # the guide is the posterior itself
        return -math.inf
    ratio = (ordered - ordered[-1]).exp()[-math.ceil(min(len(ordered) / 5, 3 * len(ordered) ** 0.5)) - 1 :]
    tail = (ratio - ratio[0])[ratio > ratio[0]]
    shape = fit_generalized_pareto(tail)[0] if len(tail) > 4 else math.nan
    return math.inf if math.isnan(shape) else shape


def _batch_sizes(study: Study, n_draws: int) -> list[int]:
    n_values = sum(subject.values.numel() for subject in study.subjects if subject.values is not None)
    size = max(_VALUES_AT_ONCE // max(n_values, 1), 1)
    return [min(size, n_draws - first) for first in range(0, n_draws, size)]


def _trace(program: Any, study: Study, n_draws: int) -> Any:
    with torch.no_grad(), pyro.plate("draws", n_draws, dim=-2):
        return prune_subsample_sites(poutine.trace(program).get_trace(study))


def _samples(trace: Any) -> dict[str, dict]:
    """The sample sites, without factors."""
    sites = trace.nodes.items()
    return {
        name: site
        for name, site in sites
        if site["type"] == "sample" and not site["infer"].get("is_auxiliary")
    }


def _value(site: dict) -> Tensor:
    """A site's draws, without the axis that only stands in for a plate that it is not in."""
    in_plate = any(frame.dim == -1 for frame in site["cond_indep_stack"])
    return site["value"].detach() if in_plate else site["value"].detach().squeeze(1)


def _log_density(trace: Any, n_draws: int) -> Tensor:
    terms = (site["log_prob"] for site in trace.nodes.values() if site["type"] == "sample")
    return torch.stack([term.double().reshape(n_draws, -1).sum(1) for term in terms]).sum(0)


def _masked(site: dict) -> Tensor:
    """A site's data, with NaN wherever its distribution ignores it."""
    distribution, values = site["fn"], site["value"]
    while not isinstance(distribution, MaskedDistribution):
        if (distribution := getattr(distribution, "base_dist", None)) is None:
            return values
    present = torch.as_tensor(distribution._mask)
    present = present[(0,) * max(present.ndim + distribution.event_dim - values.ndim, 0)]
    return values.float().where(present[(..., *[None] * distribution.event_dim)], torch.nan)
