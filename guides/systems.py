"""q = q(v) q(φ) [q(u) q(c)] Π_subjects q(h) Π_locations q(z, x) q(a) q(e) q(λ).

Lashkari et al. (2012) take q(z, x) = q(z) q(x). The structured guide takes q(z) q(x | z). There is no q(β),
since the model integrates the subjects' weights out. A subject's factors span only the systems in use,
which come first.
"""

from dataclasses import KW_ONLY

import pyro
from pyro.distributions import Beta, Normal
from pyro.distributions.constraints import positive, simplex
from torch import Tensor

from voxelzoo.guides.base import Guide
from voxelzoo.guides.systems_subjects import SystemFactors
from voxelzoo.models.distributions.straight_through import StraightThroughOneHot
from voxelzoo.models.parameters import Parameter, Running
from voxelzoo.models.parts import Part
from voxelzoo.models.study import Study
from voxelzoo.models.systems.differences import WeighLocations


class StickFactors(Part):
    """The Beta factors of a stick-breaking prior."""

    taken = Parameter("stick", constraint=positive)
    left = Parameter("stick", constraint=positive)

    def distribution(self) -> Beta:
        """q(v) or q(u). (stick,)"""
        return Beta(self.taken, self.left, validate_args=False)

    def sample(self, name: str) -> None:
        """The Pyro site of that name."""
        stick = self.distribution()
        with pyro.plate(f"{name}s", stick.batch_shape[0], dim=-1):
            pyro.sample(name, stick)


class CategoryFactors(Part):
    """q(u) q(c), for co-clustering."""

    sticks: StickFactors

    membership = Parameter("condition", "category", constraint=simplex, step=5.0)

    def sample(self) -> None:
        """The Pyro sites of the categories."""
        self.sticks.sample("category_stick")
        membership = self.membership
        with pyro.plate("conditions", len(membership), dim=-1):
            pyro.sample("category", StraightThroughOneHot(membership))


class SystemsGuide(Guide[SystemFactors]):
    """The guide of `FunctionalSystems`. Without `categories`, each condition is a category of its own.

    Attributes:
        weight: The model's weight of a location.
    """

    _: KW_ONLY
    sticks: StickFactors
    categories: CategoryFactors | None = None
    weight: float = 1.0

    profile_active = Parameter("system", "category", constraint=positive)
    profile_inactive = Parameter("system", "category", constraint=positive)

    def profile(self) -> Beta | Normal:
        """q(φ). (system, category)"""
        return Beta(self.profile_active, self.profile_inactive, validate_args=False)

    def by_condition(self, values: Tensor) -> Tensor:
        """The mean under q(c) of values (..., category). (..., condition)"""
        return values if self.categories is None else values @ self.categories.membership.T

    def sample_group(self) -> None:
        if self.completion is None or "stick" not in self.completion.hidden:
            self.sticks.sample("stick")
        profile = self.profile()
        with pyro.plate("systems", profile.batch_shape[0], dim=-1):
            pyro.sample("profile", profile.to_event(1))
        if self.categories is not None:
            self.categories.sample()

    def _run(self, study: Study, program: Running) -> None:
        with WeighLocations(self.weight):
            super()._run(study, program)


class GradedGuide(SystemsGuide):
    """The same for graded responses, with a normal q(μ) in place of q(φ)."""

    profile_mean = Parameter("system", "category", step=0.1)
    profile_sd = Parameter("system", "category", constraint=positive)

    def profile(self) -> Normal:
        return Normal(self.profile_mean, self.profile_sd, validate_args=False)
