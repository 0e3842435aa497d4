"""Pyro's ELBO for a model and guide, with their discrete sites handled.

Categorical sites are enumerated in the guide, which gives the mean-field bound that coordinate ascent
climbs. A factor that couples them across locations is replaced by its expectation. Binary activations
need nothing here: their draws carry a gradient.
"""

from collections.abc import Callable

import torch
from pyro.distributions import Categorical
from pyro.infer import TraceEnum_ELBO
from pyro.poutine.messenger import Messenger
from torch import Tensor

from voxelzoo.guides import Guide
from voxelzoo.models.parts import Model


class _Enumerate(Messenger):
    """Marks a guide's categorical sites for enumeration, and notes their probabilities."""

    def __init__(self, responsibilities: dict[str, Tensor]) -> None:
        super().__init__()
        self.responsibilities = responsibilities

    def _pyro_sample(self, msg: dict) -> None:
        if isinstance(msg["fn"], Categorical):
            msg["infer"].update(enumerate="parallel", expand=False)
            self.responsibilities[msg["name"]] = msg["fn"].probs


class _ExpectCoupling(Messenger):
    """Replaces a model's coupling factors by their expectations under the guide that has just run."""

    def __init__(self, responsibilities: dict[str, Tensor]) -> None:
        super().__init__()
        self.responsibilities = responsibilities

    def _pyro_coupling(self, msg: dict) -> None:
        site, prior, _ = msg["args"]
        msg["value"] = prior.expected_coupling(self.responsibilities.pop(site))


def enumerated(model: Model, guide: Guide, particles: int = 1) -> tuple[Callable, Callable, TraceEnum_ELBO]:
    """The model, guide and loss to hand to `pyro.infer.SVI`."""
    responsibilities: dict[str, Tensor] = {}
    loss = TraceEnum_ELBO(
        num_particles=particles,
        vectorize_particles=True,
        max_plate_nesting=1,
        strict_enumeration_warning=False,
    )
    return _ExpectCoupling(responsibilities)(model), _Enumerate(responsibilities)(guide), loss


def all_finite(*programs: Model | Guide) -> bool:
    """Whether every parameter of the programs is finite."""
    return all(torch.isfinite(slot.current()).all() for program in programs for _, slot in program.slots())
