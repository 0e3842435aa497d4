"""The emission of the multi-session hierarchical Bayesian model (MS-HBM) of Kong et al. (2019)."""

from dataclasses import field
from typing import ClassVar, Self

import torch
from pyro.distributions import Distribution, constraints
from torch import Tensor
from torch.nn.functional import normalize

from voxelzoo.models import distributions
from voxelzoo.models.distributions.bessel import log_scaled_normaliser, mean_resultant, solve_concentration
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.parcellation.data import Design
from voxelzoo.models.parcellation.directions import VonMisesFisher, by_subject, unit_estimates
from voxelzoo.models.parcellation.emissions import Evidence, Linear, Sums

_LEAST_SCATTER = 1e-4
"""δ. Each profile adds −δ times its concentration to the log prior, which keeps that finite."""

_FIRST_COSINE = 0.9
_ROUNDS = 2


class HierarchicalVonMisesFisher(VonMisesFisher):
    """Each subject has its own profiles around the group's, and each partition its own around the subject's.

    For each parcel, with μ the group's `profile`:

        ψ ~ vMF(μ, ε) for a subject,  ν ~ vMF(ψ, σ) for a partition,  ŷ ~ vMF(ν, κ) for a location.

    ν is a point estimate, as in Kong et al. ψ is integrated out exactly, since a point estimate of it would
    double σ where there are two partitions. The likelihood's weight applies to the whole hierarchy, so it
    sets how far labels follow the data, and does not shrink the profiles.

    Attributes:
        measured: Which partitions each subject has. It comes from the data. (subject, partition)
        dataset_weight: The weight of its data set in a fusion.
    """

    words: ClassVar[str] = (
        "von Mises-Fisher scatter of unit-length vectors around a profile for each partition, which scatters "
        "around its subject's, and that around the group's (Kong et al., 2019)"
    )

    measured: Tensor | None = field(default=None, kw_only=True, repr=False)
    dataset_weight: float = field(default=1.0, kw_only=True, repr=False)

    session_profile = Parameter(
        "subject", "partition", "parcel", "feature", constraint=constraints.sphere, step=0.2
    )
    subject_concentration = Parameter("parcel", constraint=constraints.positive)
    session_concentration = Parameter("parcel", constraint=constraints.positive)

    def for_study(self, measured: Tensor, design: Design) -> Self:
        return self.replace(measured=measured, dataset_weight=design.weight)

    def bytes_per_location(self, n_conditions: int, n_partitions: int) -> int:
        return 4 * n_partitions * (n_conditions + 1)

    def start(self, profile: Tensor, spread: Tensor) -> Self:
        first = solve_concentration(profile.new_full((len(profile),), _FIRST_COSINE), profile.shape[-1])
        return (
            super().start(profile, spread).replace(subject_concentration=first, session_concentration=first)
        )

    def for_subjects(self, n_subjects: int) -> Self:
        n_partitions = 1 if self.measured is None else self.measured.shape[1]
        shared = self.profile.expand(n_subjects, n_partitions, -1, -1).clone()
        return super().for_subjects(n_subjects).replace(session_profile=shared)

    def drawn(self) -> Self:
        n_subjects, n_partitions = self.session_profile.shape[:2]
        subject = distributions.VonMisesFisher(self.profile, self.subject_concentration).sample((n_subjects,))
        session = distributions.VonMisesFisher(subject, self.session_concentration).sample((n_partitions,))
        return self.replace(session_profile=session.transpose(0, 1).contiguous())

    def distribution(self, label: Tensor, design: Design, subject: int) -> Distribution:
        kappa = self._kappa(label, subject)
        return distributions.VonMisesFisher(self.session_profile[subject].transpose(0, 1)[label], kappa)

    def log_prior(self) -> Tensor:
        """Σ log ∫ vMF(ψ | μ, ε) Π vMF(ν | ψ, σ) dψ = Σ log C(ε) + n log C(σ) − log C(‖εμ + σ Σν‖)"""
        epsilon, sigma = self.subject_concentration.double(), self.session_concentration.double()
        count, width = self._mask().sum(1), self.profile.shape[-1]

        def log_normaliser(concentration: Tensor) -> Tensor:
            return log_scaled_normaliser(concentration, width) - concentration

        above, below = (log_normaliser(own) - _LEAST_SCATTER * own for own in (epsilon, sigma))
        terms = above + count.unsqueeze(1) * below - log_normaliser(self._pull().norm(dim=-1))
        return self.power * self.dataset_weight * terms[count > 0].sum()

    def derived(self) -> dict[str, tuple[tuple[str, ...], Tensor]]:
        return {"subject_profile": (("subject", "parcel", "feature"), normalize(self._pull(), dim=-1))}

    def features(self, values: Tensor, design: Design) -> Tensor:
        """Each partition's direction, and whether there is one."""
        direction, present = unit_estimates(values, design)
        return torch.cat([direction, present.unsqueeze(1)], dim=1).flatten(0, 1)

    def evidence(self, design: Design) -> Evidence:
        """ℓ = Σ κ νᵀŷ + log C(κ), over a subject's partitions."""
        kappa = self._table()[:, :, None, None]
        slope = kappa * self.session_profile.transpose(1, 2)
        constant = log_scaled_normaliser(kappa, slope.shape[-1]) - kappa
        return Linear(torch.cat([slope, constant.expand(*slope.shape[:-1], 1)], dim=-1).flatten(2))

    def update(self, sums: Sums, design: Design) -> Self:
        """Up the hierarchy, a few times over. These are Kong et al.'s updates with E[ψ] in place of ψ."""
        total, emission = self._totals(sums), self
        for _ in range(_ROUNDS):
            emission = emission._with_sessions(total)._with_group()
        return emission._with_kappa(total)

    def update_subjects(self, sums: Sums) -> Self:
        emission = self._with_sessions(total := self._totals(sums))
        return emission._with_kappa(total) if "subject" in self.axes else emission

    def _with_sessions(self, total: Tensor) -> Self:
        """ν ∝ r + σ E[ψ], with r = κ Σ q ŷ.

        Under a large σ, ν and ψ hold each other in place and that step crawls. So it is also tried from
        ψ ∝ εμ + σ Σ r / ‖r + σ E[ψ]‖, which has the same fixed point, and the better of the two is kept.
        """
        data, sigma = self._table()[:, None, :, None] * total[..., :-1], self.session_concentration[:, None]
        prior = sigma * self._expected_subject().unsqueeze(1)
        length = (data + prior).norm(dim=-1, keepdim=True)
        ahead = self.subject_concentration[:, None] * self.profile + sigma * (data / length).sum(1, True)
        plain, leap = (
            self.replace(session_profile=normalize(data + own, dim=-1))
            for own in (prior, normalize(ahead, dim=-1) * prior.norm(dim=-1, keepdim=True))
        )
        better = (leap._session_objective(data) > plain._session_objective(data))[:, None, :, None]
        return self.replace(session_profile=leap.session_profile.where(better, plain.session_profile))

    def _session_objective(self, data: Tensor) -> Tensor:
        """The terms of the ELBO that depend on ν. (subject, parcel)"""
        length = self._pull().norm(dim=-1)
        return (
            (data * self.session_profile).sum((1, 3)) + length - log_scaled_normaliser(length, data.shape[-1])
        )

    def _with_group(self) -> Self:
        """μ ∝ Σ E[ψ]; A(ε) is the mean of μᵀE[ψ], and A(σ) that of νᵀE[ψ], each less δ."""
        mask, expected = self._mask(), self._expected_subject()
        mean, width = expected[mask.any(1)].mean(0), expected.shape[-1]
        cosine = torch.einsum("jp,jpkc,jkc->k", mask, self.session_profile.double(), expected) / mask.sum()
        return self.replace(
            profile=normalize(mean, dim=-1),
            subject_concentration=solve_concentration(mean.norm(dim=-1) - _LEAST_SCATTER, width),
            session_concentration=solve_concentration(cosine - _LEAST_SCATTER, width),
        )

    def _with_kappa(self, total: Tensor) -> Self:
        """A(κ) is the mean of q νᵀŷ over the directions that share κ."""
        shared = [
            axis for axis, name in enumerate(("subject", "partition", "parcel")) if name not in self.axes
        ]
        cosine, count = (
            (total[..., :-1] * self.session_profile).sum(-1).sum(shared),
            total[..., -1].sum(shared),
        )
        return self.replace(concentration=self._solved(cosine, count))

    def _pull(self) -> Tensor:
        """εμ + σ Σν, the natural parameter of ψ's posterior. (subject, parcel, feature)"""
        sessions = torch.einsum("jp,jpkc->jkc", self._mask(), self.session_profile.double())
        group = self.subject_concentration.unsqueeze(-1) * self.profile
        return group + self.session_concentration.unsqueeze(-1) * sessions

    def _expected_subject(self) -> Tensor:
        length = (pull := self._pull()).norm(dim=-1, keepdim=True)
        return pull * mean_resultant(length, pull.shape[-1]) / length

    def _mask(self) -> Tensor:
        everywhere = self.session_profile.new_ones(self.session_profile.shape[:2], dtype=torch.float64)
        return everywhere if self.measured is None else self.measured.to(everywhere)

    def _totals(self, sums: Sums) -> Tensor:
        """(subject, partition, parcel, feature + 1)"""
        n_subjects, n_partitions = self.session_profile.shape[:2]
        return by_subject(sums, n_subjects).unflatten(-1, (n_partitions, -1)).transpose(1, 2)
