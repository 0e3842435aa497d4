"""Stochastic gradient steps on the parameters of a coupled arrangement."""

import math
from dataclasses import field

import torch
from torch import Tensor

from voxelzoo.models import Independent
from voxelzoo.models.parcellation.coupled import Coupled
from voxelzoo.models.parcellation.emissions import Sums
from voxelzoo.models.records import Record

PARAMETERISATIONS = ("log", "probability", "reference")

_MOST_GAIN = 20.0
_LARGEST_STEP = 0.3
"""In nats, for a typical parameter."""


class Pace(Record):
    """The memory of Kesten's rule: a gain grows while successive gradients agree, and falls when they do not.

    Attributes:
        gains: For the "interaction" and the "base".
        last: Their previous directions.
        drift: The size of recent steps in nats, smoothed.
    """

    gains: dict[str, float] = field(default_factory=dict)
    last: Sums = field(default_factory=dict)
    drift: float = 0.05

    def adjusted(self, name: str, direction: Tensor, most: float) -> "Pace":
        """A copy that has seen a new direction in nats."""
        gain = self.gains.get(name, 1.0)
        if name in self.last:
            gain *= 1.3 if (direction * self.last[name]).sum() > 0 else 0.5
        gain = min(gain, most, _LARGEST_STEP / max(_size(direction), 1e-30))
        return self.replace(gains=self.gains | {name: gain}, last=self.last | {name: direction})


def prior_moments(arrangement: Coupled, chains: Tensor) -> Sums:
    """The mean moments of chains, with the labels' (parcel, location) if the base is learned."""
    moments = arrangement.chain_moments(chains)
    if not arrangement.base_is_learned:
        return moments
    atlas = arrangement.base.atlas()
    labels = chains[:, : len(atlas)].long()
    count = atlas.new_zeros(atlas.T.shape).scatter_add_(0, labels, atlas.new_ones(labels.shape))
    return moments | {"label": count / len(chains)}


def learn(
    arrangement: Coupled, gradient: Sums, n_subjects: int, pace: Pace, parameterisation: str
) -> tuple[Coupled, Pace]:
    """One step along `gradient`, which is the data's moments minus the prior's, per subject."""
    changes: dict = {}
    steps = [0.0]
    if direction := arrangement.ascent(gradient, n_subjects):
        in_nats = arrangement.in_nats(direction)
        pace = pace.adjusted("interaction", in_nats, _MOST_GAIN if len(in_nats) < 100 else 1.0)
        gain, values = pace.gains["interaction"], arrangement.parameters()
        changes = {name: values[name] + gain * own.to(values[name]) for name, own in direction.items()}
        steps.append(gain * _size(in_nats))
    if arrangement.base_is_learned:
        base = arrangement.base
        ascent = _base_ascent(base, gradient["label"], n_subjects, parameterisation)
        pace = pace.adjusted("base", ascent, 4.0)
        step = (pace.gains["base"] * ascent).clamp(-0.9, 0.9)
        weight = base.probability.T * (1 + step if parameterisation == "probability" else step.exp())
        changes["base"] = base.replace(probability=(weight / weight.sum(0)).T)
        steps.append(_size(step))
    return arrangement.replace(**changes), pace.replace(drift=0.6 * pace.drift + 0.4 * max(steps))


def _base_ascent(base: Independent, slope: Tensor, n_subjects: int, parameterisation: str) -> Tensor:
    """The relative change of πᵀ, from the gradient in η (parcel, location) and that of the pseudocount."""
    probability = base.probability.T
    n_locations = base.pool(torch.ones_like(slope)).clamp(min=1)
    penalty = base.pseudocount / n_subjects * (1 / len(probability) - probability)
    ascent = (base.pool(slope) + penalty) / n_locations
    if parameterisation == "reference":
        ascent[-1] = 0
    if parameterisation == "probability":  # the gradient in π is that in η over π
        return (ascent / (probability * len(probability)) ** 2).clamp(-1, 1)
    return ascent


def _size(direction: Tensor) -> float:
    return math.sqrt(float(direction.square().mean()))
