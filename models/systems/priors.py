"""Priors over systems: how the group's weights π arise, around which each subject's vary."""

from abc import abstractmethod
from typing import ClassVar

import pyro
import torch
from pyro.distributions import Beta
from torch import Tensor
from torch.nn.functional import pad

from voxelzoo.models.checks import InputError, require_positive
from voxelzoo.models.parts import Part


class SystemPrior(Part):
    """Any prior on the group's weights. SVI fits it. A `StickBreaking` prior has closed-form updates too."""

    @abstractmethod
    def weights(self, n_systems: int, gamma: Tensor) -> Tensor:
        """Draw π (..., system) at Pyro sites, given the model's `max_systems` and `gamma`."""

    def describe(self) -> str:
        """The prior in a few words, for a methods section."""
        return f"the prior {self!r}"


class StickBreaking(SystemPrior):
    """Each system takes a share v_k ~ Beta of the weight that those before it have left."""

    free_methods: ClassVar[tuple[str, ...]] = ("sticks", "log_prior", "describe")

    @abstractmethod
    def sticks(self, k: Tensor, gamma: Tensor) -> Beta:
        """The distribution of v_k for `k` = 1, 2, ..., up to one less than the number of systems."""

    def stick_prior(self, n_systems: int, gamma: Tensor) -> Beta:
        """p(v), in the dtype of `gamma`. (stick,)"""
        own = self.sticks(k := torch.arange(1, n_systems).to(gamma), gamma)
        return Beta(*(count.to(k).expand(k.shape) for count in (own.concentration1, own.concentration0)))

    def weights(self, n_systems: int, gamma: Tensor) -> Tensor:
        return sample_sticks("stick", self.stick_prior(n_systems, gamma))


class DirichletProcess(StickBreaking):
    """v_k ~ Beta(1, γ), as in Lashkari et al. (2012), equation 17."""

    def sticks(self, k: Tensor, gamma: Tensor) -> Beta:
        return Beta(torch.ones_like(k), gamma)

    def describe(self) -> str:
        return "a hierarchical Dirichlet process"


class PitmanYor(StickBreaking):
    """v_k ~ Beta(1 − d, γ + kd). The larger the `discount` d, the more small systems are expected."""

    discount: float = 0.5

    def __post_init__(self) -> None:
        require_positive("discount", self.discount, or_zero=True)
        if self.discount >= 1:
            raise InputError(f"discount must be below 1, got {self.discount!r}.")

    def sticks(self, k: Tensor, gamma: Tensor) -> Beta:
        return Beta(torch.full_like(k, 1 - self.discount), gamma + k * self.discount)

    def describe(self) -> str:
        return f"a Pitman-Yor process with a discount of {self.discount:g}"


class FiniteDirichlet(StickBreaking):
    """π ~ Dirichlet(γ/K, ..., γ/K) over K = `max_systems`, which is v_k ~ Beta(γ/K, γ(K − k)/K)."""

    def sticks(self, k: Tensor, gamma: Tensor) -> Beta:
        each = gamma / (len(k) + 1)
        return Beta(each, gamma - k * each)

    def describe(self) -> str:
        return "a finite Dirichlet prior"


def sample_sticks(name: str, prior: Beta) -> Tensor:
    """The weights (..., 1, size) that follow from a site of sticks (size − 1,)."""
    with pyro.plate(f"{name}s", prior.batch_shape[-1], dim=-1):
        return break_sticks(pyro.sample(name, prior)).unsqueeze(-2)


def break_sticks(stick: Tensor) -> Tensor:
    """π_k = v_k Π_{k' < k} (1 − v_k'), with the last weight taking what is left. (..., K − 1) to (..., K)"""
    return pad(stick, (0, 1), value=1) * pad((1 - stick).cumprod(-1), (1, 0), value=1)
