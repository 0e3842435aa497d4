"""Collapsed variational Bayes: the order of the updates, and the two that join the layers."""

from typing import NamedTuple

import torch
from pyro.distributions import Beta
from torch import Tensor
from torch.distributions import kl_divergence

from voxelzoo.guides.systems import SignalFactors, SystemFactors, SystemsGuide
from voxelzoo.inference.closed_form import ClosedForm, State
from voxelzoo.inference.engine import Settings
from voxelzoo.inference.subjects import Statistics
from voxelzoo.inference.systems import hdp, signal
from voxelzoo.inference.systems.signal import ReducedRuns, Regression
from voxelzoo.inference.systems.start import start_profiles, start_signal
from voxelzoo.models import EstimatedHRF, FunctionalSystems
from voxelzoo.models.systems.data import RunStudy, SubjectRuns

VBState = State[FunctionalSystems, SystemsGuide]


class Shared(NamedTuple):
    """The group's expectations: w (system,), and ⟨log φ⟩ and ⟨log(1 − φ)⟩ (system, condition)."""

    alpha: float
    weight: Tensor
    log_active: Tensor
    log_inactive: Tensor

    def evidence(self, activation: Tensor) -> Tensor:
        """⟨log p(x | z, φ)⟩. (system, location)"""
        return (self.log_active - self.log_inactive) @ activation + self.log_inactive.sum(1, keepdim=True)


class SystemStatistics(Statistics):
    """Each system's expected tables, locations, and active locations for each condition."""

    tables: Tensor
    members: Tensor
    active: Tensor


class SystemsEngine(ClosedForm[FunctionalSystems, SystemsGuide]):
    """The closed-form engine of `FunctionalSystems`."""

    defaults = Settings(restarts=3, max_iter=500, tol=1e-7)

    @staticmethod
    def reduce(model: FunctionalSystems, study: RunStudy, subject: SubjectRuns) -> ReducedRuns:
        assert isinstance(model.signal, EstimatedHRF)
        return signal.reduce_runs(model.signal, subject, study.dtype)

    def start(self, restart: int) -> VBState:
        """Restarts seed different numbers of systems, since coordinate ascent cannot merge them."""
        n_systems = self.model.max_systems
        seeds = start_profiles(self.subjects, min(n_systems, (8, 12, 5, 20, 30)[restart % 5]))
        profile = torch.cat([seeds, seeds.new_full((n_systems - len(seeds), seeds.shape[1]), 0.5)])
        tables = 10 * (torch.arange(n_systems) < len(seeds)).to(profile)
        members = tables.unsqueeze(-1) * 5
        return self.extend(self.model, self._guide(tables, members * profile, members * (1 - profile)))

    def extend(self, model: FunctionalSystems, guide: SystemsGuide) -> VBState:
        return self.sweep(_first_step, model, guide)

    def share(self, model: FunctionalSystems, guide: SystemsGuide) -> Shared:
        log_active, log_inactive = (log.to(self.study.dtype) for log in hdp.expected_logs(guide.profile()))
        return Shared(model.alpha, hdp.prior_weight(guide.stick(), model.alpha), log_active, log_inactive)

    @staticmethod
    def local_step(
        shared: Shared, subject: ReducedRuns, local: SystemFactors
    ) -> tuple[SystemFactors, Statistics]:
        membership, activation = local.membership.T, local.activation.T
        q = signal.update_nuisance(subject, local.signal, activation)
        q = signal.update_hrf(subject, q, activation)
        regression = signal.regression(subject, q)
        activation = update_activation(shared, membership, activation, q, regression)
        moments = regression.along(activation)
        q = signal.update_noise(subject, signal.update_amplitude(subject, q, *moments), *moments)
        membership = hdp.update_membership(
            membership, shared.evidence(activation), shared.weight, shared.alpha
        )
        factors = SystemFactors(q).replace(membership=membership.T, activation=activation.T)
        return factors, _statistics(shared, subject, factors, moments)

    @staticmethod
    def measure(
        shared: Shared, subject: ReducedRuns, factors: SystemFactors
    ) -> tuple[SystemFactors, Statistics]:
        moments = signal.regression(subject, factors.signal).along(factors.activation.T)
        return factors, _statistics(shared, subject, factors, moments)

    def global_step(self, state: VBState) -> tuple[FunctionalSystems, SystemsGuide]:
        total = state.statistics
        inactive = (total.members.unsqueeze(-1) - total.active).clamp(min=0)
        return state.model, self._guide(total.tables, total.active, inactive)

    def group_elbo(self, model: FunctionalSystems, guide: SystemsGuide) -> float:
        stick_prior = Beta(*guide.stick_taken.new_tensor([1, model.gamma]))
        profile_prior = Beta(*guide.stick_taken.new_tensor(model.profile_prior))
        return -float(
            kl_divergence(guide.stick(), stick_prior).sum()
            + kl_divergence(guide.profile(), profile_prior).sum()
        )

    def _guide(self, tables: Tensor, active: Tensor, inactive: Tensor) -> SystemsGuide:
        """q(v) from table counts, and q(φ) = Beta(ω1 + active, ω2 + inactive)."""
        taken, left = hdp.update_sticks(tables, self.model.gamma)
        prior_active, prior_inactive = self.model.profile_prior
        return SystemsGuide().replace(
            stick_taken=taken,
            stick_left=left,
            profile_active=prior_active + active,
            profile_inactive=prior_inactive + inactive,
        )


def update_activation(
    shared: Shared, membership: Tensor, activation: Tensor, q: SignalFactors, regression: Regression
) -> Tensor:
    """logit q(x_s) = ⟨logit φ_zs⟩ + ⟨λ⟩⟨a⟩ r_s − ½⟨λ⟩⟨a²⟩(G_ss + 2 Σ_{s'≠s} G_ss' ⟨x_s'⟩)

    Conditions take turns, since they compete for the same signal. All locations move at once.
    """
    gain, square_gain = signal.gains(q)
    own = regression.gram.diagonal()
    alone = (gain * regression.projection - torch.outer(own / 2, square_gain)).to(activation)
    alone += (shared.log_active - shared.log_inactive).T @ membership
    overlap, square_gain = (regression.gram - own.diag()).to(activation), square_gain.to(activation)
    activation = activation.clone(memory_format=torch.contiguous_format)
    for s in range(len(activation)):
        activation[s] = (alone[s] - square_gain * (overlap[s] @ activation)).clamp_(min=-40).sigmoid_()
    return activation


def _first_step(shared: Shared, runs: ReducedRuns, local: None) -> tuple[SystemFactors, Statistics]:
    q, activation = start_signal(runs)
    membership = hdp.normalised(
        shared.evidence(activation) + shared.weight.log().to(activation).unsqueeze(-1)
    )
    return SystemsEngine.measure(
        shared, runs, SystemFactors(q).replace(membership=membership.T, activation=activation.T)
    )


def _statistics(
    shared: Shared, runs: ReducedRuns, factors: SystemFactors, moments: tuple[Tensor, Tensor]
) -> SystemStatistics:
    membership, activation = factors.membership.T, factors.activation.T
    elbo = (
        hdp.label_elbo(membership, shared.evidence(activation), shared.weight, shared.alpha)
        + (torch.special.entr(activation) + torch.special.entr(1 - activation)).sum(dtype=torch.float64)
        + signal.signal_elbo(runs, factors.signal, *moments)
    )
    return SystemStatistics(
        elbo=float(elbo),
        size=runs.n_times * membership.shape[1],
        tables=hdp.tables(membership, shared.weight),
        members=membership.sum(1, dtype=torch.float64),
        active=membership.double() @ activation.double().T,
    )
