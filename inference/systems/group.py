"""The global step: sticks v and profiles φ, and for co-clustering the categories c and their sticks u."""

from typing import cast

import torch
from pyro.distributions import Beta
from torch import Tensor
from torch.distributions import kl_divergence
from torch.nn.functional import pad

from voxelzoo.guides.systems import CategoryFactors, SystemsGuide
from voxelzoo.inference.subjects import Statistics
from voxelzoo.inference.systems import hdp
from voxelzoo.inference.systems.assignment import Group
from voxelzoo.models import FunctionalSystems
from voxelzoo.models.parts import total_log_prior
from voxelzoo.models.systems.priors import DirichletProcess, StickBreaking


class SystemStatistics(Statistics):
    """Expected counts for each system in use.

    Attributes:
        tables: (system,)
        members: Its locations. (system,)
        active: Those of them that a condition activates. (system, condition)
    """

    tables: Tensor
    members: Tensor
    active: Tensor

    def inactive(self) -> Tensor:
        """The locations that a condition does not activate. (system, condition)"""
        return (self.members.unsqueeze(-1) - self.active).clamp(min=0)

    def regrouped(self, origin: Tensor) -> "SystemStatistics":
        """Those of new systems, which take the shares `origin` (new system, old system) of the old."""
        return self.replace(
            tables=origin @ self.tables, members=origin @ self.members, active=origin @ self.active
        )


def expectations(model: FunctionalSystems, guide: SystemsGuide) -> Group:
    """What the subjects need to know of the group."""
    weight = (model.alpha * hdp.log_weights(guide.sticks.distribution()).exp()).clamp(min=1e-100)
    return Group(model.alpha, weight, *map(guide.by_condition, hdp.expected_logs(guide.profile())))


def update_group(model: FunctionalSystems, total: SystemStatistics, category: Tensor | None) -> SystemsGuide:
    """q(v), q(u) and q(φ) = Beta(ω1 + active, ω2 + inactive), given q(c) as `category`.

    Lashkari et al. (2012), Table A.1; with categories, the supplement's 48 and 49.
    """
    unused, counts, categories = (
        model.max_systems - len(total.members),
        [total.active, total.inactive()],
        None,
    )
    if category is not None:
        counts = [count @ category for count in counts]
        sticks = hdp.update_sticks(category.sum(0), _category_prior(model, category))
        categories = CategoryFactors(sticks).replace(membership=category)
    active, inactive = (
        prior + pad(count, (0, 0, 0, unused))
        for prior, count in zip(model.profile_prior, counts, strict=True)
    )
    sticks = hdp.update_sticks(pad(total.tables, (0, unused)), stick_prior(model, total.tables))
    return SystemsGuide(sticks=sticks, categories=categories).replace(
        profile_active=active, profile_inactive=inactive
    )


def update_categories(guide: SystemsGuide, total: SystemStatistics) -> Tensor:
    """log q(c_s = l) ∝ ⟨log sticks(u)_l⟩ + Σ_k active_ks ⟨log φ_kl⟩ + inactive_ks ⟨log(1 − φ_kl)⟩

    The supplement to Lashkari et al. (2012), 50.
    """
    assert guide.categories is not None
    log_active, log_inactive = (log[: len(total.members)] for log in hdp.expected_logs(guide.profile()))
    evidence = log_active.T @ total.active + log_inactive.T @ total.inactive()
    return hdp.normalised(evidence + hdp.log_weights(guide.categories.sticks.distribution()).unsqueeze(-1)).T


def group_elbo(model: FunctionalSystems, guide: SystemsGuide) -> Tensor:
    """Minus the divergence of each of the group's factors from its prior."""
    like = guide.sticks.taken
    elbo = total_log_prior(model) - kl_divergence(guide.sticks.distribution(), stick_prior(model, like)).sum()
    entry = model.responses.profile_prior(like.new_tensor(model.profile_prior))
    elbo = elbo - kl_divergence(guide.profile(), entry).sum()
    if guide.categories is None:
        return elbo
    sticks, category = guide.categories.sticks.distribution(), guide.categories.membership
    return (
        elbo
        - kl_divergence(sticks, _category_prior(model, category)).sum()
        + (category @ hdp.log_weights(sticks)).sum()
        + hdp.entropy(category)
    )


def systems_in_use(model: FunctionalSystems, guide: SystemsGuide) -> int:
    """How many systems there are up to the last that has any location."""
    counts = (guide.profile_active + guide.profile_inactive - sum(model.profile_prior)).mean(1)
    return max(torch.nonzero(counts > 1e-3).flatten().tolist(), default=0) + 1


def stick_prior(model: FunctionalSystems, like: Tensor) -> Beta:
    """p(v), in the dtype of `like`."""
    return cast(StickBreaking, model.prior).stick_prior(model.max_systems, like.new_tensor(model.gamma))


def update_prior(model: FunctionalSystems, tables: Tensor) -> FunctionalSystems:
    """The model with the parameters of its prior over systems fitted to the table counts."""
    tables, gamma = pad(tables, (0, model.max_systems - len(tables))), tables.new_tensor(model.gamma)
    return model.replace(prior=hdp.fitted_prior(cast(StickBreaking, model.prior), tables, gamma))


def _category_prior(model: FunctionalSystems, category: Tensor) -> Beta:
    return DirichletProcess().stick_prior(len(category), category.new_tensor(model.chi))
