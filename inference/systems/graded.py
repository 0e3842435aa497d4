"""The local step for graded responses, where a location's activations are its system's profile μ."""

from typing import NamedTuple

import torch
from torch import Tensor

from voxelzoo.guides.systems_subjects import GradedFactors, SignalFactors
from voxelzoo.inference.systems import hdp, hrf, signal
from voxelzoo.inference.systems.graded_group import GradedGroup, GradedStatistics
from voxelzoo.inference.systems.local import Regrouping, signal_terms
from voxelzoo.inference.systems.moves import SystemMoments, moments_of
from voxelzoo.inference.systems.reduced import ReducedSeries
from voxelzoo.inference.systems.start import first_signal, least_squares
from voxelzoo.models.records import Record


class GradedLocal(Record):
    """The factors of the subject with this `index`. `membership` is q(z). (system, location)"""

    signal: SignalFactors
    membership: Tensor
    index: int = 0


class Mixture(NamedTuple):
    """The moments of x = μ_z under q(z) q(μ).

    Attributes:
        mean: (condition, location)
        second: ⟨μμᵀ⟩. (system, condition, condition)
    """

    membership: Tensor
    mean: Tensor
    second: Tensor

    @classmethod
    def of(cls, group: GradedGroup, membership: Tensor) -> "Mixture":
        """Those of the systems in use."""
        used = slice(len(membership))
        return cls(membership, group.profile[used].T.to(membership) @ membership, group.second[used])

    def pairs(self, weight: Tensor) -> Tensor:
        """Σ_locations weight · ⟨x xᵀ⟩. (condition, condition)"""
        return torch.tensordot((self.membership @ weight).to(self.second), self.second, 1)

    def response(self, regression: signal.Regression) -> signal.Response:
        """The moments of each location's response."""
        square = _powers(regression, self.second).to(self.membership) @ self.membership
        return signal.response(regression, self.mean, square)


def local_step(
    group: GradedGroup,
    subject: ReducedSeries,
    local: GradedLocal,
    pace: float = 1,
    change: Regrouping | None = None,
) -> tuple[GradedLocal, GradedStatistics]:
    """Update h, then z, then a, e and λ. q(z) moves the fraction `pace` of the way."""
    series, q, membership = group.setting.applied(subject, local.index), local.signal, local.membership
    if change is not None:
        membership = change.origin.to(membership) @ membership
    elif series.hrf_prior is not None:
        q = hrf.update_scale(series, hrf.update_hrf(series, q, Mixture.of(group, membership)))
    regression = signal.regression(series, q.hrf)
    membership = membership.lerp(update_membership(group, series, q, regression, membership), pace)
    mixture = Mixture.of(group, membership)
    response = mixture.response(regression)
    q = signal.update_noise(series, signal.update_amplitude(series, q, response), response)
    return GradedLocal(q, membership, local.index), _statistics(
        group, series, q, regression, mixture, response
    )


def update_membership(
    group: GradedGroup, series: ReducedSeries, q: SignalFactors, regression: signal.Regression, old: Tensor
) -> Tensor:
    """log q(z = k) ∝ ⟨log p(z | rest)⟩ + ⟨μ_k⟩ᵀ pull − ½ Σ_sessions ⟨λ⟩⟨a²⟩ tr(G ⟨μ_k μ_kᵀ⟩)

    It is A.26 of Lashkari et al. (2012), with the regression's likelihood in place of the activations'.
    """
    used, gain = slice(len(old)), signal.gains(q)[1].to(old)
    evidence = group.profile[used].to(old) @ signal.pull(series, q, regression)
    evidence.addmm_(_powers(regression, group.second[used]).T.to(old), gain, alpha=-0.5)
    return hdp.normalised(evidence + hdp.label_prior(old, group.weight[used]))


def first_step(
    change: Regrouping, group: GradedGroup, subject: ReducedSeries, index: int
) -> tuple[GradedLocal, GradedStatistics]:
    """A subject's factors from least squares, with its locations assigned to the group's systems."""
    regression, coefficient, amplitude = least_squares(subject, signed=True)
    x = coefficient / amplitude.mean(0).to(coefficient)
    response = signal.response(regression, x, ((regression.gram.to(x) @ x) * x).sum(1))
    local = GradedLocal(first_signal(subject, amplitude, response), torch.ones_like(x[:1]), index)
    return local_step(group, subject, local, change=change)


def measure(group: GradedGroup, subject: ReducedSeries, local: GradedLocal) -> GradedStatistics:
    """The statistics of any factors."""
    series, mixture = group.setting.applied(subject, local.index), Mixture.of(group, local.membership)
    regression = signal.regression(series, local.signal.hrf)
    return _statistics(group, series, local.signal, regression, mixture, mixture.response(regression))


def moments(group: GradedGroup, subject: ReducedSeries, local: GradedLocal) -> tuple[None, SystemMoments]:
    """Those of each location's score: the slope of its log likelihood in its system's profile."""
    series, q = group.setting.applied(subject, local.index), local.signal
    regression, scores = signal.regression(series, q.hrf), []
    pull, gain = signal.pull(series, q, regression).T.contiguous(), signal.gains(q)[1].T
    for share, profile in zip(local.membership, group.profile, strict=False):
        likely = (share > 1e-3).nonzero()[:, 0]
        scores.append((share[likely], pull[likely] - (gain[likely] @ (regression.gram @ profile)).to(pull)))
    return None, moments_of(local.membership, scores, group.setting.weight)


def to_factors(local: GradedLocal) -> GradedFactors:
    """The guide's factors that a local state stands for."""
    return GradedFactors(local.signal).replace(membership=local.membership.T)


def _powers(regression: signal.Regression, second: Tensor) -> Tensor:
    """tr(G ⟨μμᵀ⟩). (session, system)"""
    return regression.gram.flatten(1) @ second.flatten(1).T


def _statistics(
    group: GradedGroup,
    series: ReducedSeries,
    q: SignalFactors,
    regression: signal.Regression,
    mixture: Mixture,
    response: signal.Response,
) -> GradedStatistics:
    membership, scale = mixture.membership, group.setting.weight
    counts, weight, n_locations = hdp.counts(membership), group.weight[: len(membership)], membership.shape[1]
    labels = hdp.expected_log_prior(counts, weight, group.alpha, n_locations) + hdp.entropy(membership)
    pull, gain = signal.pull(series, q, regression), signal.gains(q)[1].to(membership)
    members = membership.sum(1, dtype=torch.float64)
    return GradedStatistics(
        float(scale * labels + signal.signal_elbo(series, q, response)),
        round(scale * int(series.n_times.sum()) * n_locations),
        scale * hdp.tables(counts, weight),
        scale * members,
        scale * (membership @ pull.T).double(),
        scale * torch.tensordot((membership @ gain.T).double(), regression.gram, 1),
        by_subject=[members],
        **signal_terms(group.setting, series, q, regression, mixture.mean),
    )
