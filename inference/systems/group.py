"""The global step: sticks v and profiles φ, and for co-clustering the categories c and their sticks u."""

from typing import cast

import torch
from pyro.distributions import Beta
from torch import Tensor
from torch.distributions import kl_divergence
from torch.nn.functional import one_hot, pad

from voxelzoo.guides.systems import CategoryFactors, SystemsGuide
from voxelzoo.inference.systems import hdp, hrf
from voxelzoo.inference.systems.assignment import Group
from voxelzoo.inference.systems.differences import update_offsets
from voxelzoo.inference.systems.reduced import Setting
from voxelzoo.inference.systems.statistics import SystemStatistics
from voxelzoo.models import EstimatedHRF, FunctionalSystems
from voxelzoo.models.parts import total_log_prior
from voxelzoo.models.systems.priors import DirichletProcess, StickBreaking


def expectations(model: FunctionalSystems, guide: SystemsGuide) -> Group:
    """What the subjects need to know of the group."""
    log_active, log_inactive = map(guide.by_condition, hdp.expected_logs(guide.profile()))
    return Group(*concentrations(model, guide), log_active, log_inactive, setting_of(model))


def concentrations(model: FunctionalSystems, guide: SystemsGuide) -> tuple[float, Tensor]:
    """α in locations, and w = exp⟨log απ⟩ (Lashkari et al., 2012, A.15)."""
    alpha = model.alpha / model.weight
    return alpha, (alpha * hdp.log_weights(guide.sticks.distribution()).exp()).clamp(min=1e-100)


def setting_of(model: FunctionalSystems) -> Setting:
    """What the model has learned that changes a subject's regression."""
    layer, offsets = (
        cast(EstimatedHRF, model.signal),
        None if model.differences is None else model.differences.offsets(),
    )
    return Setting(model.weight, offsets, layer.prior(layer.lags()) if layer.learns_hrf_prior else None)


def update_group(model: FunctionalSystems, total: SystemStatistics, category: Tensor | None) -> SystemsGuide:
    """q(v), q(u) and the profiles' factors, given q(c) as `category`."""
    tables = pad(total.tables, (0, model.max_systems - len(total.tables)))
    guide = total.profiles(model, hdp.update_sticks(tables, stick_prior(model, tables)), category)
    if category is not None:
        sticks = hdp.update_sticks(category.sum(0), _category_prior(model, category))
        guide = guide.replace(categories=CategoryFactors(sticks).replace(membership=category))
    return guide.replace(weight=model.weight)


def update_model(model: FunctionalSystems, total: SystemStatistics) -> FunctionalSystems:
    """The parameters of the priors over systems and HRFs, and the offsets."""
    tables = pad(total.tables, (0, model.max_systems - len(total.tables)))
    prior = hdp.fitted_prior(cast(StickBreaking, model.prior), tables, tables.new_tensor(model.gamma))
    if total.hrf_scatters:
        model = model.replace(signal=hrf.update_prior(cast(EstimatedHRF, model.signal), total.hrf_scatters))
    if model.differences is not None and total.offset_terms:
        model = model.replace(differences=update_offsets(model.differences, total.offset_terms))
    return model.replace(prior=prior)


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
    """How many systems there are up to the last whose profile has learned from any location."""
    prior = model.responses.profile_prior(guide.sticks.taken.new_tensor(model.profile_prior))
    learned = kl_divergence(guide.profile(), prior).sum(1)
    return max(torch.nonzero(learned > 1e-6).flatten().tolist(), default=0) + 1


def largest_first(labels: Tensor) -> Tensor:
    """The indicators of the labels that occur. (system, location)"""
    member = one_hot(labels).double().T
    return member[member.sum(1).argsort(descending=True, stable=True)[: len(labels.unique())]]


def stick_prior(model: FunctionalSystems, like: Tensor) -> Beta:
    """p(v), in the dtype of `like`."""
    return cast(StickBreaking, model.prior).stick_prior(model.max_systems, like.new_tensor(model.gamma))


def _category_prior(model: FunctionalSystems, category: Tensor) -> Beta:
    return DirichletProcess().stick_prior(len(category), category.new_tensor(model.chi))
