"""A prior on an emission's profiles. It is conjugate, so the M-step stays in closed form."""

from dataclasses import field
from typing import Any, ClassVar, Self

import torch
from torch import Tensor
from torch.nn.functional import normalize

from voxelzoo.models import distributions
from voxelzoo.models.checks import InputError, require_positive
from voxelzoo.models.parcellation.data import Design
from voxelzoo.models.parcellation.directions import VonMisesFisher
from voxelzoo.models.parcellation.emissions import Sums


class InformedVonMisesFisher(VonMisesFisher):
    """The von Mises-Fisher emission, with a prior that draws each profile v towards an expected one, m.

    Parcel k starts from row k of `expected`, so parcels keep the numbers of an earlier study.

    Attributes:
        expected: m, in any units, with the conditions in the data's order. (parcel, condition)
        strength: λ, in v ~ VonMisesFisher(m, λ). It weighs as much as λ/κ measured directions do.
    """

    words: ClassVar[str] = "von Mises-Fisher scatter around profiles that a prior drew towards given ones"

    expected: Any = field(kw_only=True, repr=False)
    strength: float = field(default=100.0, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        require_positive("strength", self.strength)
        given = self.expected
        self.expected = (
            torch.as_tensor(given.to_numpy(copy=True) if hasattr(given, "to_numpy") else given) * 1.0
        )
        if self.expected.ndim != 2 or not (self.expected.isfinite().all() and self.expected.any(1).all()):
            raise InputError("The expected profiles must be finite, parcels by conditions, and none all 0.")

    @property
    def anchors(self) -> bool:
        return True

    def start(self, profile: Tensor, spread: Tensor) -> Self:
        if self.expected.shape != profile.shape:
            raise InputError(
                f"There are {tuple(self.expected.shape)} expected profiles and conditions, "
                f"but this fit needs {tuple(profile.shape)}."
            )
        return super().start(profile, spread).replace(profile=self._mean(profile))

    def log_prior(self) -> Tensor:
        profile = self.profile
        prior = distributions.VonMisesFisher(self._mean(profile), profile.new_tensor(self.strength))
        return prior.log_prob(profile).sum()

    def update(self, sums: Sums, design: Design) -> Self:
        """v ∝ weight · Σ κ q ŷ + λ m, then κ: the framework's update before eq. 58, with the prior's pull."""
        total = self._stacked(sums)
        resultant = design.weight * self.power * (self._table().unsqueeze(-1) * total[..., :-1]).sum(0)
        profile = normalize(resultant + self.strength * self._mean(resultant), dim=1)
        return self.replace(profile=profile, concentration=self._concentration(profile, total))

    def _mean(self, like: Tensor) -> Tensor:
        return normalize(self.expected.to(like), dim=1, eps=1e-30)
