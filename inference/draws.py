"""Draws from a fitted guide and its model, by running both as Pyro programs."""

import math
from collections.abc import Callable, Collection, Iterable, Iterator
from contextlib import AbstractContextManager, nullcontext, suppress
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


class Draws(NamedTuple):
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


class Drawer(NamedTuple):
    """Runs programs on a study, many draws at once if they are known to `broadcast`, and else one by one."""

    study: Study
    n_draws: int
    broadcast: bool

    def leading_sites(self, program: Program, names: Collection[str]) -> Sites:
        """Draws of some sites. The program is stopped once it has reached them all."""

        def run(size: int) -> Sites:
            with torch.no_grad(), TraceMessenger() as tracer, suppress(NonlocalExit), self._plate(size):
                poutine.escape(program, lambda site: set(names) <= tracer.trace.nodes.keys())(self.study)
            return {name: self._value(tracer.trace.nodes[name]) for name in names}

        return joined(map(run, [self.n_draws] if self.broadcast else self._sizes())) if names else {}

    def posterior(self, model: Model, guide: Guide) -> Iterator[Draws]:
        """Draws from the guide, scored and used to predict the data."""
        blank = self.study.without_values()
        for size in self._sizes():
            proposal = self._trace(guide, self.study, size)
            replayed = poutine.replay(model, proposal)
            joint, predictive = (self._trace(replayed, own, size) for own in (self.study, blank))
            joint.compute_log_prob(), proposal.compute_log_prob()
            data = {name: site for name, site in _samples(joint).items() if site["is_observed"]}
            observed = {name: _masked(site) for name, site in data.items()}
            yield Draws(
                latent={name: self._value(site) for name, site in _samples(proposal).items()},
                predicted={
                    name: self._value(predictive.nodes[name]).where(~values.isnan(), torch.nan)
                    for name, values in observed.items()
                },
                observed=observed,
                log_likelihood={name: site["log_prob"].reshape(size, -1) for name, site in data.items()},
                log_ratio=_log_density(joint, size) - _log_density(proposal, size),
            )

    def prior(self, model: Model) -> Iterator[Sites]:
        """Draws of every site from the model alone."""
        for size in self._sizes():
            sites = _samples(self._trace(model, self.study.without_values(), size))
            yield {name: self._value(site) for name, site in sites.items()}

    def _sizes(self) -> list[int]:
        if not self.broadcast:
            return [1] * self.n_draws
        n_values = sum(own.values.numel() for own in self.study.subjects if own.values is not None)
        size = max(_VALUES_AT_ONCE // max(n_values, 1), 1)
        return [min(size, self.n_draws - first) for first in range(0, self.n_draws, size)]

    def _plate(self, size: int) -> AbstractContextManager:
        return pyro.plate("draws", size, dim=-2) if self.broadcast else nullcontext()

    def _trace(self, program: Callable, study: Study, size: int) -> poutine.Trace:
        with torch.no_grad(), self._plate(size):
            return prune_subsample_sites(poutine.trace(program).get_trace(study))

    def _value(self, site: dict) -> Tensor:
        """A site's draws, without the axis that only stands in for a plate that it is not in."""
        value = site["value"].detach()
        if not self.broadcast:
            return value.unsqueeze(0)
        return value if any(frame.dim == -1 for frame in site["cond_indep_stack"]) else value.squeeze(1)


def joined(batches: Iterable[Sites]) -> Sites:
    """Several sets of draws as one."""
    listed = list(batches)
    return {name: torch.cat([batch[name] for batch in listed]) for name in listed[0]}


def pareto_k(log_ratio: Tensor) -> float:
    """The shape of the importance ratios' tail. It is infinite if a few draws carry all of the weight."""
    ordered = log_ratio.double().sort().values
    if ordered[-1] - ordered[0] < 1e-5 * ordered.abs().max().sqrt():  # the guide is the posterior itself
        return -math.inf
    ratio = (ordered - ordered[-1]).exp()[-math.ceil(min(len(ordered) / 5, 3 * len(ordered) ** 0.5)) - 1 :]
    tail = (ratio - ratio[0])[ratio > ratio[0]]
    shape = fit_generalized_pareto(tail)[0] if len(tail) > 4 else math.nan
    return math.inf if math.isnan(shape) else shape


def _samples(trace: Any) -> dict[str, dict]:
    """The sample sites, without factors."""
    sites = trace.nodes.items()
    return {
        name: site
        for name, site in sites
        if site["type"] == "sample" and not site["infer"].get("is_auxiliary")
    }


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
