"""The E-step and M-step of an emission that has only its Pyro distribution."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.distributions import transform_to

from voxelzoo.models import Emission
from voxelzoo.models.parcellation.data import Design
from voxelzoo.models.parcellation.emissions import Sums

_BLOCK_VALUES = 2**21
"""How many (parcel, location, observation) terms are scored at once."""


@dataclass
class Autograd:
    """Evidence from `distribution`. Its statistics are gradients in the unconstrained parameters."""

    emission: Emission
    design: Design
    n_parcels: int

    def __call__(self, values: Tensor, subject: int) -> tuple[Tensor, Callable[[Tensor], Sums]]:
        with torch.no_grad():
            blocks = [score(self.emission) for _, score in self._blocks(values, subject)]
        return torch.cat(blocks, dim=1), partial(self._gradient, values, subject)

    def _gradient(self, values: Tensor, subject: int, responsibility: Tensor) -> Sums:
        if self.emission.frozen:
            return {}
        leaves = {name: own.requires_grad_() for name, own in _unconstrained(self.emission).items()}
        with torch.enable_grad():
            for block, score in self._blocks(values, subject):
                (responsibility[:, block] * score(_constrained(self.emission, leaves))).sum().backward()
        return {name: leaf.grad for name, leaf in leaves.items() if leaf.grad is not None}

    def _blocks(self, values: Tensor, subject: int) -> Iterator[tuple[slice, Callable[[Emission], Tensor]]]:
        observed, present = self.emission.observations(values.double(), self.design)
        width = _BLOCK_VALUES // (self.n_parcels * len(values)) + 1
        for first in range(0, len(observed), width):
            block = slice(first, first + width)
            yield block, partial(self._score, subject, observed[block], present[block])

    def _score(self, subject: int, observed: Tensor, present: Tensor, emission: Emission) -> Tensor:
        label = torch.arange(self.n_parcels, device=observed.device).unsqueeze(-1)
        distribution = emission.to(torch.float64).distribution(label, self.design, subject)
        return distribution.log_prob(observed).where(present, 0).sum(-1)


def resilient_step(emission: Emission, gradient: Sums, last: Sums) -> tuple[Emission, Sums]:
    """Move each value by a step of its own, which grows while its gradient keeps its sign (Rprop).

    Only signs are used, so the data's units and size do not matter. `last` holds the previous moves, and
    is empty at first. Gives the emission and the new moves.
    """
    slots, moves = dict(emission.slots()), {}
    for name, slope in gradient.items():
        scale = slots[name].step()
        before = last.get(name, 0.05 * scale * slope.sign())
        size = before.abs() * torch.where(before * slope > 0, 1.2, 0.5)
        moves[name] = size.clamp(1e-9 * scale, scale) * slope.sign()
    moved = {name: own + moves[name] for name, own in _unconstrained(emission).items() if name in moves}
    return _constrained(emission, moved), moves


def _unconstrained(emission: Emission) -> Sums:
    return {
        name: transform_to(slot.parameter.constraint).inv(slot.current().double()).clone()
        for name, slot in emission.slots()
    }


def _constrained(emission: Emission, values: Sums) -> Emission:
    slots = dict(emission.slots())
    return emission.replace(
        **{name: transform_to(slots[name].parameter.constraint)(own) for name, own in values.items()}
    )
