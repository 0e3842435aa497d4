"""The arrangements that treat each location alone.

"The framework" is the Diedrichsen lab's generative framework, as HierarchBayesParcel documents it.
"""

import math
from dataclasses import field
from functools import cache
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.distributions import constraints

from voxelzoo.models.checks import InputError, require_positive
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.parcellation.base import FLOOR, Arrangement, Freezable

__all__ = ["FLOOR", "Arrangement", "Atlas", "Freezable", "Independent", "Symmetric", "softmax_evidence"]


class Independent(Arrangement):
    """Each location has label probabilities π, and ignores its neighbours.

    A subclass can tie or restrict π by overriding `atlas` and `pool`, and `start` to give it its shape.

    Attributes:
        pseudocount: How many imaginary subjects, spread evenly over the parcels, each location starts
            with. It keeps π above 0, so that a new subject can differ from all earlier ones.
        shared: Whether all locations have the same π, which makes the model an ordinary mixture.
    """

    words: ClassVar[str] = "label probabilities for each location"

    pseudocount: float = field(default=1.0, kw_only=True)
    shared: bool = field(default=False, kw_only=True)
    n_locations: int | None = field(default=None, kw_only=True, repr=False)

    probability = Parameter("location", "parcel", constraint=constraints.simplex)

    def __post_init__(self) -> None:
        require_positive("pseudocount", self.pseudocount)

    @property
    def anchors(self) -> bool:
        return self.frozen and not self.shared

    @property
    def learns_places(self) -> bool:
        return not (self.frozen or self.shared)

    @property
    def closed_form(self) -> bool:
        return _has_closed_form(type(self))

    def start(self, n_locations: int, n_parcels: int) -> Self:
        return self.replace(
            n_locations=n_locations, probability=_flat(1 if self.shared else n_locations, n_parcels)
        )

    def log_penalty(self) -> Tensor:
        """The log density of the pseudocount's Dirichlet prior, relative to its peak."""
        if "probability" not in vars(self):  # a subclass that makes its atlas from other parameters
            return super().log_penalty()
        probability = self.probability
        n_parcels = probability.shape[-1]
        by_location = probability.T.log2().sum(0) + n_parcels * math.log2(n_parcels)
        return by_location.sum() * (math.log(2) * self.pseudocount / n_parcels)

    def atlas(self) -> Tensor:
        return self.probability.expand(self.n_locations or -1, -1) if self.shared else self.probability

    def pool(self, total: Tensor) -> Tensor:
        """Add up counts (parcel, location) that belong to the same entry of π. Gives the shape of πᵀ."""
        return total.sum(1, keepdim=True) if self.shared else total

    def update(self, total: Tensor) -> Self:
        """π ∝ Σ q + pseudocount/K, from q summed over subjects. It is the root of the framework's eq. 8."""
        count = self.pool(total)
        count = count + self.pseudocount / len(count)
        return self.replace(probability=count.mul_(count.sum(0).reciprocal_()).T)

    def on_sample(self, seeds: Tensor, size: int) -> tuple[Self, Tensor] | None:
        if type(self).atlas is not Independent.atlas or self.overrides():
            return None
        index = seeds[:: -(-len(seeds) // size)]
        if self.shared:
            return self.replace(n_locations=len(index)), index
        return (self.replace(probability=self.probability[index]) if self.frozen else self), index

    def without(self, responsibility: Tensor, n_subjects: int) -> Self:
        if self.frozen or not self.closed_form or type(self).update is not Independent.update:
            return self
        own = self.pool(responsibility)
        count = self.probability.T * (n_subjects * own.sum(0) + self.pseudocount) - own
        count = count.clamp(min=self.pseudocount / len(count))
        return self.replace(probability=(count / count.sum(0)).T)


class Symmetric(Independent):
    """A location and its mirror image have the same label probabilities.

    Attributes:
        same_parcels: Whether both hemispheres have the same parcels. If not, parcel k lies on the left,
            and its twin k + K/2, which has a profile of its own, on the right.
        mirror: The index of each location's mirror image, or its own if it has none. (location,)
        side: −1 on the left, 1 on the right and 0 on the midline. (location,) By default `mirror` and
            `side` come from the data's space.
    """

    words: ClassVar[str] = "label probabilities that a location shares with its mirror image"

    same_parcels: bool = False
    mirror: Any = field(default=None, repr=False)
    side: Any = field(default=None, repr=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.shared:
            raise InputError("A shared arrangement is already symmetric. Use Independent(shared=True).")
        if self.mirror is None:
            return
        self.mirror = mirror = torch.as_tensor(self.mirror).long()
        index = torch.arange(len(mirror), device=mirror.device)
        if not (torch.equal(mirror.sort().values, index) and torch.equal(mirror[mirror], index)):
            raise InputError("mirror must pair the locations off: mirror[mirror[i]] = i, counting from 0.")
        self.side = torch.as_tensor(index - mirror if self.side is None else self.side).sign().long()
        if self.side.shape != mirror.shape:
            raise InputError(f"mirror has {len(mirror)} locations, but side has {len(self.side)}.")

    @property
    def copies(self) -> int:
        return 1 if self.same_parcels else 2

    def start(self, n_locations: int, n_parcels: int) -> Self:
        if n_parcels % self.copies:
            raise InputError(f"Left and right parcels come in pairs, so their number cannot be {n_parcels}.")
        if len(self.mirror) != n_locations:
            raise InputError(f"mirror has {len(self.mirror)} locations, but the data has {n_locations}.")
        return self.replace(probability=_flat(int(self._rows().max()) + 1, n_parcels // self.copies))

    def atlas(self) -> Tensor:
        own = self.probability[self._rows()]
        if self.same_parcels:
            return own
        right = (1 + self.side.unsqueeze(-1)) / 2
        return torch.cat([own * (1 - right), own * right], dim=1).clamp(min=FLOOR)

    def pool(self, total: Tensor) -> Tensor:
        if not self.same_parcels:
            left, right = total.chunk(2)
            total = left * (self.side <= 0) + right * (self.side >= 0)
        return total.new_zeros(len(total), len(self.probability)).index_add_(1, self._rows(), total)

    def _rows(self) -> Tensor:
        """The row of π that each location uses."""
        index = torch.arange(len(self.mirror), device=self.mirror.device)
        return ((index <= self.mirror).cumsum(0) - 1)[index.minimum(self.mirror)]


class Atlas(Independent):
    """Label probabilities that are given, and frozen. `vz.read_atlas` makes one from a file.

    Attributes:
        given: Each location's probabilities, which need not sum to 1. A row of zeros or NaN leaves the
            location open to every parcel. (location, parcel)
        names: The parcels' names.
        colours: The parcels' colours, as "#rrggbb".
    """

    words: ClassVar[str] = "a given atlas of label probabilities"
    is_given: ClassVar[bool] = True

    given: Any = field(repr=False)
    names: list[str] | None = field(default=None, repr=False)
    colours: list[str] | None = field(default=None, repr=False)
    frozen: bool = field(default=True, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        self.given = torch.as_tensor(self.given).float().nan_to_num(0.0, posinf=-1.0)
        if self.given.ndim != 2 or (self.given < 0).any() or not self.given.any():
            raise InputError(
                "An atlas needs finite probabilities of at least 0, locations by parcels, that are not all 0."
            )
        for name in ("names", "colours"):
            if (own := getattr(self, name)) is not None and len(own) != self.n_parcels:
                raise InputError(f"The atlas has {self.n_parcels} parcels, but {len(own)} {name}.")

    @property
    def anchors(self) -> bool:
        return True

    @property
    def n_parcels(self) -> int:
        """The number of parcels."""
        return self.given.shape[1]

    def start(self, n_locations: int, n_parcels: int) -> Self:
        if self.given.shape != (n_locations, n_parcels):
            raise InputError(
                f"The atlas has {len(self.given)} locations and {self.n_parcels} parcels, but the data has "
                f"{n_locations} locations and the model {n_parcels} parcels."
            )
        weight = self.given.T.contiguous().where(self.given.any(1), 1)
        # A published 0 is a rounded one, so strong evidence may still overrule it.
        weight = (weight / weight.sum(0)).clamp(min=1e-6)
        return self.replace(probability=(weight / weight.sum(0)).T)

    def on_sample(self, seeds: Tensor, size: int) -> tuple[Self, Tensor] | None:
        sample = super().on_sample(seeds, size)
        return sample and (sample[0].replace(given=self.given[sample[1]]), sample[1])

    def log_penalty(self) -> Tensor:
        return self.probability.new_zeros(()) if self.frozen else super().log_penalty()


@cache
def _has_closed_form(kind: type[Independent]) -> bool:
    """`pool` ties entries of π together, but only `update` can know of other parameters or priors."""
    blank = object.__new__(kind)
    tied = blank.overrides(since=["update"], besides=["atlas", "pool"])
    return not (tied or blank.overrides(since=["update", "pool"]))


def softmax_evidence(log2_prior: Tensor, log_likelihood: Tensor) -> tuple[Tensor, float]:
    """q = softmax(ℓ + log π) (the framework's eq. 3), and its ELBO, which is the log of the normaliser.

    It overwrites ℓ. Base 2 is the faster on CPUs.
    """
    logits = torch.add(log2_prior, log_likelihood, alpha=1 / math.log(2), out=log_likelihood)
    peak = logits.amax(0)
    weight = logits.sub_(peak).clamp_(min=-70).exp2_()  # the clamp keeps slow denormal floats away
    total = weight.sum(0)
    return weight.div_(total), float(total.log2_().add_(peak).sum(dtype=torch.float64)) * math.log(2)


def _flat(n_rows: int, n_parcels: int) -> Tensor:
    return torch.full((n_parcels, n_rows), 1 / n_parcels, dtype=torch.float32).T
