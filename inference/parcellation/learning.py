"""Stochastic gradient steps on the parameters of a coupled arrangement."""

import math
from dataclasses import field

import torch
from torch import Tensor

from voxelzoo.models.parcellation.coupled import Coupled
from voxelzoo.models.parcellation.emissions import Sums
from voxelzoo.models.records import Record

PARAMETERISATIONS = ("log", "probability", "reference")

_MOST_GAIN, _MOST_PERSISTENT_GAIN = 20.0, 2.0
"""Persistent chains lag behind the parameters, so long steps overshoot before the gradient can say so."""

_LARGEST_STEP = 0.3
"""In nats, for a typical parameter."""

_FEW_PARAMETERS = 100


class Pace(Record):
    """The memory of the step size. A gain grows while successive gradients agree, and falls when they do not.

    Attributes:
        gains: For the "interaction" and the "base".
        last: Their previous directions.
        drift: The size of recent steps in nats, smoothed.
        steps: How many the interaction has taken.
        energy: The sum of the squared sizes of their directions.
    """

    gains: dict[str, float] = field(default_factory=dict)
    last: Sums = field(default_factory=dict)
    drift: float = 0.05
    steps: int = 0
    energy: float = 0.0

    def adjusted(self, name: str, direction: Tensor, most: float, least: float = 0.0) -> "Pace":
        """A copy that has seen a new direction in nats."""
        gain = self.gains.get(name, 1.0)
        if name in self.last:
            gain *= 1.3 if (direction * self.last[name]).sum() > 0 else 0.5
        gain = min(max(min(gain, most), least), _LARGEST_STEP / max(_size(direction), 1e-30))
        return self.replace(gains=self.gains | {name: gain}, last=self.last | {name: direction})

    def adjusted_for_few(self, direction: Tensor, most: float) -> "Pace":
        """The same for an interaction with few parameters, whose gain never falls faster than 1/steps.

        Where the data say little, noise turns the gradient round at random. Halving the gain each time would
        leave θ at its start. Steps of 1/t, in units of the gradient's own size, still reach the optimum.
        """
        steps, energy = self.steps + 1, self.energy + _size(direction) ** 2
        least = _LARGEST_STEP / max(math.sqrt(steps * energy), 1e-30)
        return self.replace(steps=steps, energy=energy).adjusted("interaction", direction, most, least)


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
    arrangement: Coupled,
    gradient: Sums,
    n_subjects: int,
    pace: Pace,
    parameterisation: str,
    persistent: bool = False,
) -> tuple[Coupled, Pace]:
    """One step along `gradient`, which is the data's moments minus the prior's, per subject.

    The Diedrichsen lab's framework derives it under "Inference using stochastic maximum likelihood".
    """
    changes: dict = {}
    steps = [0.0]
    if direction := arrangement.ascent(gradient, n_subjects):
        in_nats = arrangement.in_nats(direction)
        if len(in_nats) < _FEW_PARAMETERS:
            pace = pace.adjusted_for_few(in_nats, _MOST_PERSISTENT_GAIN if persistent else _MOST_GAIN)
        else:
            least = 1 / (pace.steps + 1) if arrangement.learns_from_chains else 0.0
            pace = pace.adjusted("interaction", in_nats, 1.0, least).replace(steps=pace.steps + 1)
        gain, values = pace.gains["interaction"], arrangement.parameters()
        changes = {name: values[name] + gain * own.to(values[name]) for name, own in direction.items()}
        steps.append(gain * _size(in_nats))
    if arrangement.base_is_learned:
        base = arrangement.base
        ascent = _base_ascent(arrangement, gradient["label"], n_subjects, parameterisation)
        pace = pace.adjusted("base", ascent, 4.0)
        step = (pace.gains["base"] * ascent).clamp(-0.9, 0.9)
        weight = base.probability.T * (1 + step if parameterisation == "probability" else step.exp())
        changes["base"] = base.replace(probability=(weight / weight.sum(0)).T)
        steps.append(_size(step))
    return arrangement.replace(**changes), pace.replace(drift=0.6 * pace.drift + 0.4 * max(steps))


def _base_ascent(arrangement: Coupled, slope: Tensor, n_subjects: int, parameterisation: str) -> Tensor:
    """The relative change of πᵀ, from the gradient in η (parcel, location) and that of the pseudocount.

    The framework's eq. 18 is the "log" parameterisation, and its eq. 17 the "probability".
    """
    base, first = arrangement.base, arrangement.first_atlas
    probability = base.probability.T
    n_locations = base.pool(torch.ones_like(slope)).clamp(min=1)
    penalty = (
        base.pseudocount / n_subjects * ((1 / len(probability) if first is None else first.T) - probability)
    )
    ascent = (base.pool(slope) + penalty) / n_locations
    if parameterisation == "reference":
        ascent[-1] = 0
    if parameterisation == "probability":  # the gradient in π is that in η over π
        return (ascent / (probability * len(probability)) ** 2).clamp(-1, 1)
    return ascent


def _size(direction: Tensor) -> float:
    return math.sqrt(float(direction.square().mean()))
