"""Unbiased gradients for binary activations under any likelihood.

The guide draws activations with a straight-through gradient, which takes the slope of the log likelihood f
for the difference f(1) − f(0). Those agree only if f is linear in each activation. Here the difference itself
is taken, by flipping each activation in turn (Titsias and Lázaro-Gredilla's local expectation gradients).
"""

from collections.abc import Callable

import pyro
import torch
from pyro import poutine
from pyro.distributions import TorchDistribution
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import prune_subsample_sites
from torch import Tensor

from voxelzoo.models.checks import InputError


def observe_with_flips(site: str, prior: TorchDistribution, observe: Callable[[], None]) -> None:
    """Run `observe`, inside the plate over locations, and add a factor of 0 that carries the gradient."""
    with _Detach(site, prior) as drawn:
        observe()
    if (x := drawn.activation) is None or not x.requires_grad:
        return
    with torch.no_grad():
        now, values = x.detach(), drawn.values
        level = _log_density(observe, values, site, now)
        flips = (abs(now - flip) for flip in torch.eye(x.shape[-1]).to(x))
        changes = torch.stack([_log_density(observe, values, site, own) - level for own in flips], -1)
    difference = (changes * (1 - 2 * now)).nan_to_num(0.0, 1e4, -1e4)
    pyro.factor(f"{site}_flips", ((x - now) * difference).sum(-1))


class _Detach(Messenger):
    """Notes the draws, and hands on the activations without their gradient once the trace has them."""

    def __init__(self, site: str, prior: TorchDistribution) -> None:
        super().__init__()
        self.site, self.prior = site, prior
        self.activation: Tensor | None = None
        self.values: dict[str, Tensor] = {}

    def _pyro_sample(self, msg: dict) -> None:
        if msg["fn"] is self.prior and msg["name"] != self.site:
            raise InputError(f"A signal layer draws activations at {self.site!r}, got {msg['name']!r}.")

    def _pyro_post_sample(self, msg: dict) -> None:
        if msg["name"] == self.site:
            self.activation, msg["value"] = msg["value"], msg["value"].detach()
        elif not msg["is_observed"]:
            self.values[msg["name"]] = msg["value"]


def _log_density(observe: Callable[[], None], values: dict[str, Tensor], site: str, x: Tensor) -> Tensor:
    """Of all that `observe` scores besides the activations, when those are `x`. (..., location)"""
    with poutine.block(hide_fn=lambda msg: msg["type"] == "sample"):
        trace = poutine.trace(poutine.condition(observe, values | {site: x})).get_trace()
    trace = prune_subsample_sites(trace)
    trace.compute_log_prob(lambda name, _: name != site)
    total = x.new_zeros(x.shape[:-1])
    for own in trace.nodes.values():
        if (term := own.get("log_prob")) is not None:
            inner = [frame.dim for frame in own["cond_indep_stack"] if frame.vectorized]
            total = total + (term.sum(inner, keepdim=True) if inner else term)
    return total
