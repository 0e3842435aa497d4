"""The functional systems model of Lashkari et al. (2012)."""

from dataclasses import KW_ONLY, field

import pyro
import torch
from pyro.distributions import Bernoulli, Beta
from pyro.ops.indexing import Vindex
from torch import Tensor
from torch.nn.functional import pad

from voxelzoo.models.checks import InputError, require_count, require_instance, require_positive
from voxelzoo.models.coupling import sample_coupled
from voxelzoo.models.parts import Model
from voxelzoo.models.systems.data import RunStudy
from voxelzoo.models.systems.signal import EstimatedHRF, SignalLayer
from voxelzoo.models.systems.urn import PolyaUrn


class FunctionalSystems(Model):
    """Clusters locations into systems that respond to the same conditions, with no spatial alignment.

    Attributes:
        max_systems: Where the stick-breaking prior is cut off. The data decide how many are used.
        signal: How activations become data.
        alpha: α. The larger it is, the more alike the subjects' system sizes.
        gamma: γ. The larger it is, the more systems are expected.
        profile_prior: (ω1, ω2) of the Beta prior on activation probabilities.
        f_test: Only locations whose omnibus F-test has a p-value up to this are analysed. The default is
            1e-6 for time series. 1 keeps every location.
    """

    max_systems: int = 40
    _: KW_ONLY
    signal: SignalLayer = field(default_factory=EstimatedHRF)
    alpha: float = 100.0
    gamma: float = 5.0
    profile_prior: tuple[float, float] = (1.0, 1.0)
    f_test: float | None = None

    def __post_init__(self) -> None:
        require_count("max_systems", self.max_systems, minimum=2)
        require_instance("signal", self.signal, SignalLayer)
        require_positive("alpha", self.alpha)
        require_positive("gamma", self.gamma)
        if not isinstance(self.profile_prior, tuple | list) or len(self.profile_prior) != 2:
            raise InputError(f"profile_prior must be a pair of numbers, got {self.profile_prior!r}.")
        for count in self.profile_prior:
            require_positive("profile_prior", count)
        if self.f_test is not None:
            require_positive("The F-test's p-value", self.f_test, at_most=1)

    def forward(self, study: RunStudy) -> None:
        one, (active, inactive) = torch.ones((), dtype=study.dtype), self.profile_prior
        with pyro.plate("sticks", self.max_systems - 1, dim=-1):
            stick = pyro.sample("stick", Beta(one, self.gamma * one))
        with pyro.plate("systems", self.max_systems, dim=-1):
            prior = Beta(active * one, inactive * one).expand([study.n_conditions])
            profile = pyro.sample("profile", prior.to_event(1))
        weight = break_sticks(stick).unsqueeze(-2)

        for j, subject in study.plate():
            regressors = self.signal.regressors(j, subject)
            locations = pyro.plate(f"locations_{j}", subject.n_locations, dim=-1)
            system = sample_coupled(
                f"system_{j}", PolyaUrn(self.alpha * weight, subject.n_locations), locations
            )
            with locations:
                probability = Vindex(profile.unsqueeze(-3))[..., system, :]
                activation = pyro.sample(f"activation_{j}", Bernoulli(probability).to_event(1))
                self.signal.observe(j, subject, regressors, activation)


def break_sticks(stick: Tensor) -> Tensor:
    """π_k = v_k Π_{k' < k} (1 − v_k'), with the last weight taking what is left. (..., K − 1) to (..., K)"""
    return pad(stick, (0, 1), value=1) * pad((1 - stick).cumprod(-1), (1, 0), value=1)
