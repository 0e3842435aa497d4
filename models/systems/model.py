"""The functional systems model of Lashkari et al. (2012), and its co-clustering of conditions."""

from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import pyro
import torch
from pyro.distributions import Beta, OneHotCategorical, TorchDistribution, constraints
from pyro.ops.indexing import Vindex
from torch import Tensor
from torch.nn.functional import pad

from voxelzoo.models.checks import (
    InputError,
    require_choice,
    require_count,
    require_instance,
    require_positive,
)
from voxelzoo.models.coupling import sample_coupled
from voxelzoo.models.program import Model
from voxelzoo.models.systems.data import SystemsStudy
from voxelzoo.models.systems.signal import SignalLayer
from voxelzoo.models.systems.urn import PolyaUrn


class FunctionalSystems(Model):
    """Clusters locations into systems that respond to the same conditions, with no spatial alignment.

    Attributes:
        max_systems: Where the stick-breaking prior is cut off. The data decide how many are used.
        cocluster: Whether the conditions are clustered too, into categories that systems treat alike.
        guide: "structured" is q(z) q(x | z). "mean-field" is the paper's q(z) q(x), which fails sooner as
            the signal weakens.
        signal: How activations become data. By default it is `EstimatedHRF()` for runs,
            `ObservedActivations()` for one binary map per condition, and `FixedDesign()` for other maps.
        alpha: α. The larger it is, the more alike the subjects' system sizes.
        gamma: γ. The larger it is, the more systems are expected.
        chi: χ. The larger it is, the more categories are expected.
        profile_prior: (ω1, ω2) of the Beta prior on activation probabilities.
        f_test: Only locations whose omnibus F-test has a p-value up to this are analysed. The default is
            1e-6 for runs, and 1, which keeps every location, for maps.
    """

    max_systems: int = 40
    _: KW_ONLY
    cocluster: bool = False
    guide: str = "structured"
    signal: SignalLayer | None = None
    alpha: float = 100.0
    gamma: float = 5.0
    chi: float = 1.0
    profile_prior: tuple[float, float] = (1.0, 1.0)
    f_test: float | None = None

    def __post_init__(self) -> None:
        require_count("max_systems", self.max_systems, minimum=2)
        require_instance("cocluster", self.cocluster, bool)
        require_choice("guide", self.guide, ("structured", "mean-field"))
        if self.signal is not None:
            require_instance("signal", self.signal, SignalLayer)
        for name in ("alpha", "gamma", "chi"):
            require_positive(name, getattr(self, name))
        if not isinstance(self.profile_prior, tuple | list) or len(self.profile_prior) != 2:
            raise InputError(f"profile_prior must be a pair of numbers, got {self.profile_prior!r}.")
        for count in self.profile_prior:
            require_positive("profile_prior", count)
        if self.f_test is not None:
            require_positive("The F-test's p-value", self.f_test, at_most=1)

    def forward(self, study: SystemsStudy) -> None:
        if self.signal is None:
            raise InputError("The model has no signal layer yet. Use the model of a fit, or give it one.")
        one = torch.ones((), dtype=study.dtype)
        weight = _sample_weights("stick", self.max_systems, self.gamma * one)
        log_profile = self._sample_profiles(study.n_conditions, one)

        for j, subject in study.plate():
            regressors = self.signal.regressors(j, subject)
            locations = pyro.plate(f"locations_{j}", subject.n_locations, dim=-1)
            urn = PolyaUrn(self.alpha * weight, subject.n_locations)
            system = sample_coupled(f"system_{j}", urn, locations)
            with locations:
                prior = Activations(*(Vindex(log.unsqueeze(-3))[..., system, :] for log in log_profile))
                self.signal.observe(j, subject, regressors, prior)

    def _sample_profiles(self, n_conditions: int, one: Tensor) -> list[Tensor]:
        """log φ and log(1 − φ), both (..., system, condition). There are as many categories as conditions."""
        active, inactive = self.profile_prior
        with pyro.plate("systems", self.max_systems, dim=-1):
            prior = Beta(active * one, inactive * one).expand([n_conditions])
            profile = pyro.sample("profile", prior.to_event(1))
        logs = [share.clamp(min=torch.finfo(one.dtype).tiny).log() for share in (profile, 1 - profile)]
        if not self.cocluster:
            return logs
        weight = _sample_weights("category_stick", n_conditions, self.chi * one)
        with pyro.plate("conditions", n_conditions, dim=-1):
            category = pyro.sample("category", OneHotCategorical(logits=weight.clamp(min=1e-37).log()))
        return [log @ category.mT for log in logs]


class Activations(TorchDistribution):
    """Independent Bernoulli variables, from the logarithms of both of their probabilities.

    The log density is linear in those, and so in a one-hot choice between profiles.
    """

    arg_constraints: ClassVar[dict] = {}
    support: Any = constraints.independent(constraints.boolean, 1)

    def __init__(self, log_active: Tensor, log_inactive: Tensor) -> None:
        self.log_active, self.log_inactive = log_active, log_inactive
        super().__init__(log_active.shape[:-1], log_active.shape[-1:], validate_args=False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.log_active.detach().exp().expand(self.shape(torch.Size(sample_shape))).bernoulli()

    def log_prob(self, value: Tensor) -> Tensor:
        return (value * self.log_active + (1 - value) * self.log_inactive).sum(-1)


def break_sticks(stick: Tensor) -> Tensor:
    """π_k = v_k Π_{k' < k} (1 − v_k'), with the last weight taking what is left. (..., K − 1) to (..., K)"""
    return pad(stick, (0, 1), value=1) * pad((1 - stick).cumprod(-1), (1, 0), value=1)


def _sample_weights(name: str, size: int, concentration: Tensor) -> Tensor:
    """The weights of a Dirichlet process that is cut off at `size`. (..., 1, size)"""
    with pyro.plate(f"{name}s", size - 1, dim=-1):
        stick = pyro.sample(name, Beta(torch.ones_like(concentration), concentration))
    return break_sticks(stick).unsqueeze(-2)
