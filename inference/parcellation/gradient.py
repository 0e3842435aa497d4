"""The E-step and M-step of parts that have no closed form."""

from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import TypeVar

import torch
from pyro.poutine.messenger import Messenger
from torch import Tensor

from voxelzoo.inference.gradient import gradient_of, resilient_step
from voxelzoo.models import Arrangement, Emission
from voxelzoo.models.parcellation.base import FLOOR
from voxelzoo.models.parcellation.data import Design
from voxelzoo.models.parcellation.emissions import Sums
from voxelzoo.models.parts import total_log_prior

A = TypeVar("A", bound=Arrangement)

_ARRANGEMENT_STEPS = 3

_BLOCK_VALUES = 2**21
"""How many (parcel, location, observation) terms are scored at once."""


class _AtPriorMeans(Messenger):
    """An emission with sites gets here only to give SVI its start, which should not be random."""

    def _pyro_sample(self, msg: dict) -> None:
        if msg["value"] is None and not msg["fn"].support.is_discrete:
            with suppress(NotImplementedError):
                msg["value"] = mean if (mean := msg["fn"].mean).isfinite().all() else None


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
        blocks = self._blocks(values, subject)
        return gradient_of(
            self.emission, (partial(_expected, responsibility[:, own], score) for own, score in blocks)
        )

    def _blocks(self, values: Tensor, subject: int) -> Iterator[tuple[slice, Callable[[Emission], Tensor]]]:
        observed, present = self.emission.observations(values.double(), self.design)
        width = _BLOCK_VALUES // (self.n_parcels * len(values)) + 1
        for first in range(0, len(observed), width):
            block = slice(first, first + width)
            yield block, partial(self._score, subject, observed[block], present[block])

    def _score(self, subject: int, observed: Tensor, present: Tensor, emission: Emission) -> Tensor:
        label = torch.arange(self.n_parcels, device=observed.device).unsqueeze(-1)
        with _AtPriorMeans():
            distribution = emission.to(torch.float64).distribution(label, self.design, subject)
        return distribution.log_prob(observed).where(present, 0).sum(-1)


def step_emission(emission: Emission, gradient: Sums, weight: float, last: Sums) -> tuple[Emission, Sums]:
    """A step on weight · Σ q log p(data | label) + log prior, given the gradient of that sum."""
    prior = gradient_of(emission, [total_log_prior])
    total = {name: weight * gradient.get(name, 0) + prior.get(name, 0) for name in gradient | prior}
    return resilient_step(emission, total, last)  # type: ignore[arg-type]


def step_arrangement(arrangement: A, total: Tensor, last: Sums) -> tuple[A, Sums]:
    """Steps on Σ q log π + log prior, given q summed over subjects. They need no pass over the data."""

    def expected(own: Arrangement) -> Tensor:
        return (total.T * own.atlas().clamp(min=FLOOR).log()).sum() + own.log_penalty() + total_log_prior(own)

    for _ in range(_ARRANGEMENT_STEPS):
        gradient = gradient_of(arrangement, [lambda own: expected(own.to(total.dtype))])
        moved, last = resilient_step(arrangement, gradient, last)
        arrangement = moved.to(total.dtype)
    return arrangement, last


def _expected(responsibility: Tensor, score: Callable[[Emission], Tensor], emission: Emission) -> Tensor:
    return (responsibility * score(emission)).sum()
