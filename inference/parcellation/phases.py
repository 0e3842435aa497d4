"""The two phases of contrastive divergence for one subject: under its posterior, and under the prior.

Equations are those of the Diedrichsen lab's "Generative framework".
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from voxelzoo.guides.parcellation import HiddenFactors, LabelFactors
from voxelzoo.inference.parcellation.learning import prior_moments
from voxelzoo.inference.parcellation.passes import (
    LabelStatistics,
    ReducedMaps,
    Source,
    Tally,
    expected_less_log,
    observe,
)
from voxelzoo.inference.randomness import draw_seed, isolated
from voxelzoo.models.parcellation.coupled import Coupled, centred
from voxelzoo.models.parcellation.emissions import Sums
from voxelzoo.models.records import Record

MEAN_FIELD_SWEEPS = 10
"""Mean field starts afresh in every pass, so that no subject's responsibilities need be kept."""

_POSTERIOR_CHAINS, _POSTERIOR_SWEEPS = 4, 10
"""For responsibilities that are averages over chains."""

_ENOUGH_LOCATIONS, _MOST_CHAINS = 4000, 8
"""For learning alone, a subject has as many chains as it takes to hold that many locations."""

Beliefs = tuple[Tensor, Tensor]


class PosteriorChains(Record):
    """A subject's chains before and after a pass, and the seed that repeats it."""

    before: Tensor
    after: Tensor
    seed: int


class Phases(NamedTuple):
    """What a pass over a subject uses.

    Attributes:
        bias: η. (location, parcel)
        gibbs: Whether responsibilities come from Gibbs chains, and not from mean field.
        chained: Whether the positive phase does.
        sweeps: k, the Gibbs sweeps of a phase.
        persistent: Whether the negative phase is left to chains that all subjects share.
    """

    arrangement: Coupled
    bias: Tensor
    sources: list[Source]
    gibbs: bool
    chained: bool
    sweeps: int
    persistent: bool


def infer(shared: Phases, subject: ReducedMaps, local: Any) -> tuple[Any, LabelStatistics]:
    """The E-step, for a pass in which the arrangement is not learned."""
    own, summarise = _own_weights(shared, subject)
    local, beliefs = _posterior(shared, own, local)
    return local, _statistics(shared, subject, own, beliefs, summarise(beliefs[0].T))


def contrast(shared: Phases, subject: ReducedMaps, local: Any) -> tuple[Any, LabelStatistics]:
    """The E-step, with ⟨∇ log p̃⟩ under the posterior (eq. 16, 18), less the same after k sweeps without data.

    Mean field takes neighbours to be independent, so under heavy noise it finds them to agree far less often
    than they do. Chains do not. Their two phases share a start and random numbers, so most noise cancels.
    """
    arrangement, (own, summarise) = shared.arrangement, _own_weights(shared, subject)
    chains = local if isinstance(local, Tensor) else None
    local, beliefs = _posterior(shared, own, local)
    label, seed = beliefs[0], draw_seed()
    if shared.gibbs:
        chains, moments = local.after, arrangement.chain_moments(local.after)
    elif shared.chained:
        if chains is None:
            chains = arrangement.fresh_chains(label, min(-(-_ENOUGH_LOCATIONS // len(label)), _MOST_CHAINS))
        with isolated(seed):
            local, averages = arrangement.gibbs(centred(own), chains, shared.sweeps, average=_joint(shared))
        label, moments = label if averages is None else averages[0], arrangement.chain_moments(local)
    else:
        chains, moments = arrangement.fresh_chains(label, 2), arrangement.moments(*beliefs)
    statistics = _statistics(shared, subject, own, beliefs, summarise(label.T))
    if arrangement.base_is_learned:
        moments = moments | {"label": label.T.contiguous()}
    if not shared.persistent:
        with isolated(seed):
            negative = prior_moments(arrangement, arrangement.gibbs(shared.bias, chains, shared.sweeps)[0])
        moments = {name: positive - negative[name] for name, positive in moments.items()}
    return local, statistics.replace(moments=Tally(moments))


def measure(shared: Phases, subject: ReducedMaps, factors: LabelFactors) -> tuple[Any, LabelStatistics]:
    """Score a guide's factors as they are."""
    label, (own, summarise) = factors.membership.to(shared.bias), _own_weights(shared, subject)
    hidden = factors.hidden.to(label) if isinstance(factors, HiddenFactors) else label[:0]
    return factors, _statistics(shared, subject, own, (label, hidden), summarise(label.T))


def factors(shared: Phases, subject: ReducedMaps, local: Any) -> LabelFactors:
    """The guide's factors that a local state stands for."""
    if isinstance(local, LabelFactors):
        return local
    own = centred(_own_weights(shared, subject)[0])
    if isinstance(local, PosteriorChains):
        _, (label, hidden) = _sampled(shared.arrangement, own, local.before, local.seed)
    else:
        label, hidden = shared.arrangement.mean_field(own, MEAN_FIELD_SWEEPS)
    if not len(hidden):
        return LabelFactors().replace(membership=label)
    return HiddenFactors().replace(membership=label, hidden=hidden)


def _joint(shared: Phases) -> bool:
    return shared.arrangement.base_is_learned or shared.arrangement.learn_emission


def _own_weights(shared: Phases, subject: ReducedMaps) -> tuple[Tensor, Callable[[Tensor], Tally]]:
    """η + ℓ (location, parcel), and the function that gives the emissions' statistics."""
    log_likelihood, summarise = observe(shared.sources, subject)
    return log_likelihood.add_(shared.bias.T).T, summarise


def _posterior(shared: Phases, own: Tensor, local: Any) -> tuple[Any, Beliefs]:
    arrangement, own = shared.arrangement, centred(own)
    if shared.gibbs and isinstance(local, PosteriorChains):
        return _sampled(arrangement, own, local.after, draw_seed())
    beliefs = arrangement.mean_field(own, MEAN_FIELD_SWEEPS)
    if shared.gibbs:
        return _sampled(
            arrangement, own, arrangement.fresh_chains(beliefs[0], _POSTERIOR_CHAINS), draw_seed()
        )
    return None, beliefs


def _sampled(arrangement: Coupled, own: Tensor, before: Tensor, seed: int) -> tuple[PosteriorChains, Beliefs]:
    with isolated(seed):
        after, beliefs = arrangement.gibbs(own, before, _POSTERIOR_SWEEPS, average=True)
    assert beliefs is not None
    return PosteriorChains(before, after, seed), beliefs


def _statistics(
    shared: Phases, subject: ReducedMaps, own: Tensor, beliefs: Beliefs, emissions: Tally
) -> LabelStatistics:
    """The ELBO of factorised beliefs. The interaction is the sum of its parameters times their moments."""
    parameters, (label, hidden) = shared.arrangement.parameters(), beliefs
    moments: Sums = shared.arrangement.moments(label, hidden)
    interaction = sum(float((parameters[name] * moment).sum()) for name, moment in moments.items())
    elbo = expected_less_log(label, own) + expected_less_log(hidden, 0.0) + interaction
    return LabelStatistics(elbo, subject.size, torch.zeros(0), emissions)
