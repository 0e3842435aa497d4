"""Contrastive divergence for arrangements that tie locations together.

The fit of the arrangement's base comes first, and takes the restarts. Each pass then has a positive phase,
which takes moments under each subject's posterior, and a negative phase, which takes them under the prior.
"""

from collections.abc import Sequence
from typing import Any

from voxelzoo.guides.parcellation import ParcellationGuide
from voxelzoo.inference.parcellation import phases
from voxelzoo.inference.parcellation.engine import ParcellationEngine, ParcellationState
from voxelzoo.inference.parcellation.learning import PARAMETERISATIONS, Pace, learn, prior_moments
from voxelzoo.models import Parcellation
from voxelzoo.models.checks import require_choice, require_count
from voxelzoo.models.parcellation.coupled import N_CHAINS
from voxelzoo.models.parcellation.data import MapStudy

_CHAINED_SWEEPS, _PERSISTENT_SWEEPS = 2, 5


class ContrastiveEngine(ParcellationEngine):
    """The closed-form engine of a `Parcellation` with a Potts model or an RBM.

    Args:
        model: The model.
        study: The data.
        positive: How posteriors are found: by "mean-field", or by "gibbs" sampling. By default the
            responsibilities are mean field's, and a coupling between neighbours is learned from chains.
        negative: "cd" starts chains from each subject's posterior in every pass, which is CD-k.
            "persistent" keeps chains from pass to pass, which is stochastic maximum likelihood.
        sweeps: k, the Gibbs sweeps of each phase. By default 2, or 5 for persistent chains.
        chains: The number of persistent chains.
        parameterisation: Where a base that is learned takes its steps: in the "log" of π, in the
            "probability" π itself, or in the log with the last parcel as the fixed "reference".
    """

    local_step = staticmethod(phases.infer)
    measure = staticmethod(phases.measure)
    factors = staticmethod(phases.factors)

    def __init__(
        self,
        model: Parcellation,
        study: MapStudy,
        *,
        positive: str | None = None,
        negative: str = "cd",
        sweeps: int | None = None,
        chains: int = N_CHAINS,
        parameterisation: str = "log",
    ) -> None:
        if sweeps is None:
            sweeps = _PERSISTENT_SWEEPS if negative == "persistent" else _CHAINED_SWEEPS
        require_choice("positive", "mean-field" if positive is None else positive, ("mean-field", "gibbs"))
        require_choice("negative", negative, ("cd", "persistent"))
        require_choice("parameterisation", parameterisation, PARAMETERISATIONS)
        require_count("sweeps", sweeps)
        require_count("chains", chains)
        super().__init__(model, study)
        self.positive, self.persistent = positive, negative == "persistent"
        self.sweeps, self.n_chains, self.parameterisation = sweeps, chains, parameterisation

    @staticmethod
    def _arrangement_obstacles(arrangement: Any) -> list[str]:
        """Contrastive divergence restates the interaction, and learns a base only through its π."""
        base = arrangement.base
        own = base.overrides() if arrangement.base_is_learned and not base.closed_form else []
        return arrangement.overrides() + own + ParcellationEngine._arrangement_obstacles(base)

    def first_stage(self) -> ParcellationEngine:
        return ParcellationEngine(self.model.uncoupled(), self.study, self.subjects)

    def promote(self, state: ParcellationState) -> ParcellationState:
        arrangement: Any = self.model.arrangement
        if not arrangement.frozen:
            arrangement = arrangement.around(state.model.base).start(
                self.study.n_locations, self.model.n_parcels
            )
            arrangement = arrangement.replace(chains=arrangement.advanced(self.sweeps, self.n_chains))
        return self._pass(state.model.replace(arrangement=arrangement), state.guide)

    def share(self, model: Parcellation, guide: ParcellationGuide) -> phases.Phases:
        arrangement: Any = model.arrangement
        return phases.Phases(
            arrangement.replace(chains=None),
            arrangement.bias(),
            self.sources(model),
            gibbs=self.positive == "gibbs",
            chained=self.positive is None and arrangement.learns_from_chains,
            sweeps=self.sweeps,
            persistent=self.persistent,
        )

    def step(self, state: Any) -> ParcellationState:
        emissions, moves = self.update_emissions(state)
        arrangement, pace, n_subjects = state.model.arrangement, state.pace or Pace(), len(self.subjects)
        gradient = {name: total / n_subjects for name, total in state.statistics.moments.sums.items()}
        if not arrangement.is_learned:
            pace = Pace(drift=0.0)
        elif gradient:
            if self.persistent:
                arrangement = arrangement.replace(chains=arrangement.advanced(self.sweeps, self.n_chains))
                negative = prior_moments(arrangement, arrangement.chains)
                gradient = {name: positive - negative[name] for name, positive in gradient.items()}
            arrangement, pace = learn(
                arrangement, gradient, n_subjects, pace, self.parameterisation, self.persistent
            )
        model = state.model.with_emissions(emissions).replace(arrangement=arrangement)
        return self._pass(model, state.guide, state.locals).replace(moves=moves, pace=pace)

    def converged(self, state: Any, elbos: Sequence[float], tol: float) -> bool:
        """The ELBO leaves out log Z, so it says little. The smoothed steps must have died down instead."""
        if state.pace is None:
            return super().converged(state, elbos, tol)
        arrangement = state.model.arrangement
        noisy = self.positive == "gibbs" or (self.positive is None and arrangement.is_learned)
        settled = noisy or abs(elbos[-1] - elbos[-2]) < 100 * tol * state.statistics.size
        return settled and state.pace.drift < (4 if noisy else 2) * tol**0.5

    def _pass(
        self, model: Parcellation, guide: ParcellationGuide, before: Sequence | None = None
    ) -> ParcellationState:
        arrangement: Any = model.arrangement
        return self.sweep(phases.contrast if arrangement.is_learned else phases.infer, model, guide, before)
