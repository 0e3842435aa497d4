"""The global step for graded responses: profiles μ, and for co-clustering the categories c."""

from typing import NamedTuple, Self, cast

import torch
from torch import Tensor
from torch.nn.functional import pad

from voxelzoo.guides.systems import GradedGuide, StickFactors, SystemsGuide
from voxelzoo.inference.systems import group, hdp
from voxelzoo.inference.systems.reduced import Setting
from voxelzoo.inference.systems.statistics import SystemStatistics
from voxelzoo.models import FunctionalSystems
from voxelzoo.models.systems.responses import Graded


class GradedGroup(NamedTuple):
    """The group's expectations: w (system,), ⟨μ⟩ (system, condition) and ⟨μμᵀ⟩."""

    alpha: float
    weight: Tensor
    profile: Tensor
    second: Tensor
    setting: Setting


class GradedStatistics(SystemStatistics):
    """The ELBO's terms in a system's profile are ⟨activeᵀμ − μᵀ precision μ / 2⟩.

    Attributes:
        active: Σ q(z = k) ⟨λ⟩⟨a⟩ r. (system, condition)
        precision: Σ q(z = k) ⟨λ⟩⟨a²⟩ G. (system, condition, condition)
    """

    precision: Tensor

    def regrouped(self, origin: Tensor) -> Self:
        return super().regrouped(origin).replace(precision=torch.tensordot(origin, self.precision, 1))

    def profiles(
        self, model: FunctionalSystems, sticks: StickFactors, category: Tensor | None
    ) -> SystemsGuide:
        """q(μ_k) has the mean A⁻¹ Cᵀ active, and the variances 1/diag A, with A = ⟨Cᵀ precision C⟩ + I/σ².

        C is q(c), or else the identity. This takes the place of q(φ) in Lashkari et al. (2012), Table A.1.
        """
        linear, precision, unused = self.active, self.precision, model.max_systems - len(self.members)
        if category is not None:
            own = precision.diagonal(0, 1, 2)
            between = category.T @ (precision - own.diag_embed()) @ category
            linear, precision = linear @ category, between + (own @ category).diag_embed()
        precision = precision + _prior_precision(model, linear)
        mean, sd = (
            torch.linalg.solve(precision, linear.unsqueeze(-1))[..., 0],
            precision.diagonal(0, 1, 2).rsqrt(),
        )
        return GradedGuide(sticks=sticks).replace(
            profile_mean=pad(mean, (0, 0, 0, unused)), profile_sd=pad(sd, (0, 0, 0, unused), value=_sd(model))
        )

    def update_categories(self, guide: SystemsGuide) -> Tensor:
        """The supplement's 50 for this likelihood. Conditions take turns, since their regressors overlap."""
        assert guide.categories is not None
        profile, used = guide.profile(), slice(len(self.members))
        mean, variance, category = (
            profile.mean[used],
            profile.variance[used],
            guide.categories.membership.clone(),
        )
        prior, own = hdp.log_weights(guide.categories.sticks.distribution()), self.precision.diagonal(0, 1, 2)
        alone = prior + self.active.T @ mean - own.T @ (mean**2 + variance) / 2
        for s, overlap in enumerate((self.precision - own.diag_embed()).unbind(1)):
            others = overlap @ category
            category[s] = hdp.normalised(
                alone[s] - (mean * others).sum(1) @ mean - (variance * others).sum(0)
            )
        return category

    def by_condition(self, model: FunctionalSystems) -> Tensor:
        """Each condition's own precision times its estimate, and that precision. (condition, system, 2)"""
        precision = self.precision + _prior_precision(model, self.active)
        estimate = torch.linalg.solve(precision, self.active.unsqueeze(-1))[..., 0]
        own = self.precision.diagonal(0, 1, 2)
        return torch.stack([(own * estimate).T, own.T], -1)

    @staticmethod
    def evidence(model: FunctionalSystems, sums: Tensor) -> Tensor:
        linear, precision = sums[..., 0], sums[..., 1].clamp(min=0) + _sd(model) ** -2
        return (linear**2 / precision - (precision * _sd(model) ** 2).log()) / 2

    @staticmethod
    def standardised(sums: Tensor) -> Tensor:
        return sums[..., 0] / (sums[..., 1] + 1e-9) * sums[..., 1].mean(0).sqrt()

    def main_axes(self, model: FunctionalSystems, scatter: Tensor) -> tuple[Tensor, Tensor]:
        """The scores' scatter is `precision` if a system is of one piece."""
        root = torch.linalg.cholesky(self.precision + _prior_precision(model, self.active))
        half = torch.linalg.solve_triangular(root, scatter, upper=False)
        values, axes = torch.linalg.eigh(torch.linalg.solve_triangular(root, half.mT, upper=False))
        excess = self.beyond_chance(model, values[:, -1])
        return excess, (root @ axes[..., -1:])[..., 0] * (excess * self.members).sqrt().unsqueeze(-1) / 2


def expectations(model: FunctionalSystems, guide: SystemsGuide) -> GradedGroup:
    """What the subjects need to know of the group."""
    profile = guide.profile()
    mean, variance = guide.by_condition(profile.mean), profile.variance.diag_embed()
    shared = guide.by_condition(guide.by_condition(variance).mT)
    second = shared + mean.unsqueeze(-1) * mean.unsqueeze(-2)
    second.diagonal(0, 1, 2).copy_(guide.by_condition(profile.mean**2 + profile.variance))
    return GradedGroup(*group.concentrations(model, guide), mean, second, group.setting_of(model))


def tally(profiles: Tensor, labels: Tensor) -> GradedStatistics:
    """The statistics of a labelled sample of profiles (location, condition), taken as nearly exact."""
    member, sharpness = group.largest_first(labels), 100.0
    members, identity = member.sum(1), torch.ones_like(profiles[0]).double().diag()
    linear, precision = member @ profiles.double(), members[:, None, None] * identity
    return GradedStatistics(0.0, 0, members.sqrt(), members, sharpness * linear, sharpness * precision)


def _sd(model: FunctionalSystems) -> float:
    return cast(Graded, model.responses).profile_sd


def _prior_precision(model: FunctionalSystems, like: Tensor) -> Tensor:
    return torch.ones_like(like[0]).diag() / _sd(model) ** 2
