"""Contrastive divergence for arrangements that tie locations together.

The fit of the arrangement's base comes first, and takes the restarts. Each pass then has a positive phase,
which takes moments under each subject's posterior, and a negative phase, which takes them under the prior.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from voxelzoo.guides.parcellation import HiddenFactors, LabelFactors, ParcellationGuide
from voxelzoo.inference.parcellation.engine import ParcellationEngine, ParcellationState
from voxelzoo.inference.parcellation.learning import PARAMETERISATIONS, Pace, learn, prior_moments
from voxelzoo.inference.parcellation.passes import (
    LabelStatistics,
    ReducedMaps,
    Source,
    Tally,
    expected_less_log,
    observe,
)
from voxelzoo.inference.randomness import draw_seed, isolated
from voxelzoo.models import Parcellation
from voxelzoo.models.checks import require_choice, require_count
from voxelzoo.models.parcellation.coupled import N_CHAINS, Coupled, centred
from voxelzoo.models.parcellation.data import MapStudy
from voxelzoo.models.parcellation.emissions import Sums
from voxelzoo.models.records import Record

MEAN_FIELD_SWEEPS = 10
"""Mean field starts afresh in every pass, so that no subject's responsibilities need be kept."""

_POSTERIOR_CHAINS, _POSTERIOR_SWEEPS = 4, 10


class PosteriorChains(Record):
    """A subject's chains before and after a pass, and the seed that repeats it."""

    before: Tensor
    after: Tensor
    seed: int


class Phases(NamedTuple):
    """What a pass over a subject uses. `bias` is (location, parcel), and `k` is 0 for persistent chains."""

    arrangement: Coupled
    bias: Tensor
    sources: list[Source]
    gibbs: bool
    k: int


class ContrastiveEngine(ParcellationEngine):
    """The closed-form engine of a `Parcellation` with a Potts model or an RBM.

    Args:
        model: The model.
        study: The data.
        positive: How posteriors are found: by "mean-field", or by "gibbs" sampling.
        negative: "cd" starts chains from each subject's posterior in every pass, which is CD-k.
            "persistent" keeps chains from pass to pass, which is stochastic maximum likelihood.
        sweeps: k, the Gibbs sweeps of each negative phase.
        chains: The number of persistent chains.
        parameterisation: Where a base that is learned takes its steps: in the "log" of π, in the
            "probability" π itself, or in the log with the last parcel as the fixed "reference".
    """

    def __init__(
        self,
        model: Parcellation,
        study: MapStudy,
        *,
        positive: str = "mean-field",
        negative: str = "cd",
        sweeps: int = 1,
        chains: int = N_CHAINS,
        parameterisation: str = "log",
    ) -> None:
        require_choice("positive", positive, ("mean-field", "gibbs"))
        require_choice("negative", negative, ("cd", "persistent"))
        require_choice("parameterisation", parameterisation, PARAMETERISATIONS)
        require_count("sweeps", sweeps)
        require_count("chains", chains)
        super().__init__(model, study)
        self.gibbs, self.persistent = positive == "gibbs", negative == "persistent"
        self.sweeps, self.n_chains, self.parameterisation = sweeps, chains, parameterisation

    @staticmethod
    def _arrangement_obstacles(arrangement: Any) -> list[str]:
        """Contrastive divergence restates the interaction, and learns a base only through its π."""
        base = arrangement.base
        own = base.overrides() if arrangement.base_is_learned and not base.closed_form else []
        return arrangement.overrides() + own + ParcellationEngine._arrangement_obstacles(base)

    def first_stage(self) -> ParcellationEngine:
        base = self.model.base.replace(frozen=True) if self.model.arrangement.frozen else self.model.base
        return ParcellationEngine(self.model.replace(arrangement=base), self.study, self.subjects)

    def promote(self, state: ParcellationState) -> ParcellationState:
        arrangement: Any = self.model.arrangement
        if not arrangement.frozen:
            arrangement = arrangement.around(state.model.base).start(
                self.study.n_locations, self.model.n_parcels
            )
            arrangement = arrangement.replace(chains=arrangement.advanced(self.sweeps, self.n_chains))
        return self.sweep(self.local_step, state.model.replace(arrangement=arrangement), state.guide)

    def share(self, model: Parcellation, guide: ParcellationGuide) -> Phases:
        arrangement: Any = model.arrangement
        k = 0 if self.persistent or arrangement.frozen else self.sweeps
        return Phases(
            arrangement.replace(chains=None), arrangement.bias(), self.sources(model), self.gibbs, k
        )

    @staticmethod
    def local_step(shared: Phases, subject: ReducedMaps, local: Any) -> tuple[Any, LabelStatistics]:
        arrangement, (own, summarise) = shared.arrangement, _own_weights(shared, subject)
        if shared.gibbs:
            before = local.after if isinstance(local, PosteriorChains) else None
            local, (label, hidden), moments = _sample_posterior(arrangement, own, before, draw_seed())
        else:
            local, (label, hidden) = None, arrangement.mean_field(centred(own), MEAN_FIELD_SWEEPS)
            moments = arrangement.moments(label, hidden)
        statistics = _statistics(
            shared, subject, own, summarise, label, hidden, None if shared.gibbs else moments
        )
        if arrangement.base_is_learned:
            moments = moments | {"label": label.T.contiguous()}
        if shared.k:
            chains = local.after if shared.gibbs else arrangement.fresh_chains(label, 2)
            negative = prior_moments(arrangement, arrangement.gibbs(shared.bias, chains, shared.k)[0])
            moments = {name: positive - negative[name] for name, positive in moments.items()}
        return local, statistics.replace(moments=Tally(moments))

    @staticmethod
    def measure(shared: Phases, subject: ReducedMaps, factors: LabelFactors) -> tuple[Any, LabelStatistics]:
        label = factors.membership.to(shared.bias)
        hidden = factors.hidden.to(label) if isinstance(factors, HiddenFactors) else label[:0]
        return factors, _statistics(shared, subject, *_own_weights(shared, subject), label, hidden, None)

    @staticmethod
    def factors(shared: Phases, subject: ReducedMaps, local: Any) -> LabelFactors:
        if isinstance(local, LabelFactors):
            return local
        own, _ = _own_weights(shared, subject)
        if local is None:
            label, hidden = shared.arrangement.mean_field(centred(own), MEAN_FIELD_SWEEPS)
        else:
            _, (label, hidden), _ = _sample_posterior(shared.arrangement, own, local.before, local.seed)
        if not len(hidden):
            return LabelFactors().replace(membership=label)
        return HiddenFactors().replace(membership=label, hidden=hidden)

    def step(self, state: Any) -> ParcellationState:
        emissions, moves = self.update_emissions(state)
        arrangement, pace, n_subjects = state.model.arrangement, state.pace or Pace(), len(self.subjects)
        gradient = {name: total / n_subjects for name, total in state.statistics.moments.sums.items()}
        if arrangement.frozen:
            pace = Pace(drift=0.0)
        elif gradient:
            arrangement = arrangement.replace(
                chains=arrangement.advanced(self.sweeps if self.persistent else 0)
            )
            if self.persistent:
                negative = prior_moments(arrangement, arrangement.chains)
                gradient = {name: positive - negative[name] for name, positive in gradient.items()}
            arrangement, pace = learn(arrangement, gradient, n_subjects, pace, self.parameterisation)
        model = state.model.with_emissions(emissions).replace(arrangement=arrangement)
        return self.sweep(self.local_step, model, state.guide, state.locals).replace(moves=moves, pace=pace)

    def converged(self, state: Any, elbos: Sequence[float], tol: float) -> bool:
        """The ELBO leaves out log Z, so it says little. The smoothed steps must have died down instead."""
        if state.pace is None:
            return super().converged(state, elbos, tol)
        settled = abs(elbos[-1] - elbos[-2]) < (
            100 * tol * state.statistics.size if not self.gibbs else float("inf")
        )
        return settled and state.pace.drift < 2 * tol**0.5


def _own_weights(shared: Phases, subject: ReducedMaps) -> tuple[Tensor, Any]:
    """η + ℓ (location, parcel), and the function that gives the emissions' statistics."""
    log_likelihood, summarise = observe(shared.sources, subject)
    return log_likelihood.add_(shared.bias.T).T, summarise


def _sample_posterior(
    arrangement: Coupled, own: Tensor, before: Tensor | None, seed: int
) -> tuple[PosteriorChains, Any, Sums]:
    own = centred(own)
    if before is None:
        before = arrangement.fresh_chains(
            arrangement.mean_field(own, MEAN_FIELD_SWEEPS)[0], _POSTERIOR_CHAINS
        )
    with isolated(seed):
        after, beliefs = arrangement.gibbs(own, before, _POSTERIOR_SWEEPS, average=True)
    return PosteriorChains(before, after, seed), beliefs, arrangement.chain_moments(after)


def _statistics(
    shared: Phases,
    subject: ReducedMaps,
    own: Tensor,
    summarise: Any,
    label: Tensor,
    hidden: Tensor,
    moments: Sums | None,
) -> LabelStatistics:
    """The ELBO of factorised beliefs. The interaction is the sum of its parameters times their moments."""
    parameters = shared.arrangement.parameters()
    moments = moments or shared.arrangement.moments(label, hidden)
    interaction = sum(float((parameters[name] * moment).sum()) for name, moment in moments.items())
    elbo = expected_less_log(label, own) + expected_less_log(hidden, 0.0) + interaction
    return LabelStatistics(elbo, subject.size, torch.zeros(0), summarise(label.T))
