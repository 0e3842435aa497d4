"""What the subjects report to the group, and what follows from it for binary responses."""

from dataclasses import field
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from voxelzoo.guides.systems import StickFactors, SystemsGuide
from voxelzoo.inference.subjects import Statistics
from voxelzoo.inference.systems import hdp
from voxelzoo.models import FunctionalSystems
from voxelzoo.models.systems.urn import log_rising


class SystemStatistics(Statistics):
    """Expected counts for each system in use, in which a location counts for the model's weight.

    Its methods are all that the global step and the moves know of binary responses.

    Attributes:
        tables: (system,)
        members: Its locations. (system,)
        active: Those of them that a condition activates. (system, condition)
        by_subject: Each subject's members.
        offset_terms: Each subject's, if the model has offsets.
        hrf_scatters: Each subject's, if the HRF's prior is learned.
    """

    tables: Tensor
    members: Tensor
    active: Tensor
    by_subject: list[Tensor] = field(default_factory=list, kw_only=True)
    offset_terms: list[tuple[Tensor, Tensor]] = field(default_factory=list, kw_only=True)
    hrf_scatters: list[Tensor] = field(default_factory=list, kw_only=True)

    def inactive(self) -> Tensor:
        """The locations that a condition does not activate. (system, condition)"""
        return (self.members.unsqueeze(-1) - self.active).clamp(min=0)

    def regrouped(self, origin: Tensor) -> Self:
        """Those of new systems, which take the shares `origin` (new system, old system) of the old."""
        return self.replace(
            tables=origin @ self.tables, members=origin @ self.members, active=origin @ self.active
        )

    def profiles(
        self, model: FunctionalSystems, sticks: StickFactors, category: Tensor | None
    ) -> SystemsGuide:
        """A guide with q(φ) = Beta(ω1 + active, ω2 + inactive), given q(c) as `category`.

        Lashkari et al. (2012), Table A.1; with categories, the supplement's 48 and 49.
        """
        unused, counts = model.max_systems - len(self.members), (self.active, self.inactive())
        active, inactive = (
            prior + pad(count if category is None else count @ category, (0, 0, 0, unused))
            for prior, count in zip(model.profile_prior, counts, strict=True)
        )
        return SystemsGuide(sticks=sticks).replace(profile_active=active, profile_inactive=inactive)

    def update_categories(self, guide: SystemsGuide) -> Tensor:
        """log q(c_s = l) ∝ ⟨log sticks(u)_l⟩ + Σ_k active_ks ⟨log φ_kl⟩ + inactive_ks ⟨log(1 − φ_kl)⟩

        The supplement to Lashkari et al. (2012), 50.
        """
        assert guide.categories is not None
        log_active, log_inactive = (log[: len(self.members)] for log in hdp.expected_logs(guide.profile()))
        evidence = log_active.T @ self.active + log_inactive.T @ self.inactive()
        prior = hdp.log_weights(guide.categories.sticks.distribution())
        return hdp.normalised(evidence + prior.unsqueeze(-1)).T

    def by_condition(self, model: FunctionalSystems) -> Tensor:
        """Sums that add over the conditions of a category. (condition, system, 2)"""
        return torch.stack([self.active.T, self.inactive().T], -1)

    @staticmethod
    def evidence(model: FunctionalSystems, sums: Tensor) -> Tensor:
        """The log evidence of such sums (..., 2), with the profile's entry integrated out."""
        prior, counts = sums.new_tensor(model.profile_prior), sums.clamp(min=0)
        return log_rising(prior, counts).sum(-1) - log_rising(prior.sum(), counts.sum(-1))

    @staticmethod
    def standardised(sums: Tensor) -> Tensor:
        """The profiles behind such sums, in units of their noise. (condition, system)"""
        return sums[..., 0].sqrt().atan2(sums[..., 1].sqrt()) * sums.sum(-1).sqrt()

    def main_axes(self, model: FunctionalSystems, scatter: Tensor) -> tuple[Tensor, Tensor]:
        """Each system's excess of variance along its main axis, and how `active` differs in a half there.

        The model takes a system's activations to be uncorrelated.
        """
        n = self.members.clamp(min=1)
        mean = self.active / n.unsqueeze(-1)
        covariance = scatter / n[:, None, None] - mean.unsqueeze(-1) * mean.unsqueeze(-2)
        sd = covariance.diagonal(0, 1, 2).clamp(min=1e-4).sqrt()
        values, axes = torch.linalg.eigh(covariance / (sd.unsqueeze(-1) * sd.unsqueeze(-2)))
        excess = self.beyond_chance(model, values[:, -1])
        # Noisy data shrinks the means of x towards the profile, by the share of its variance that they have.
        shrinkage = (sd**2 / (mean * (1 - mean)).clamp(min=1e-4)).clamp(0.2, 1)
        room = torch.minimum(mean, 1 - mean).clamp(min=0)
        offset = (sd * axes[..., -1] * excess.sqrt().unsqueeze(-1) / shrinkage).clamp(-room, room)
        return excess, offset * n.unsqueeze(-1) / 2

    def beyond_chance(self, model: FunctionalSystems, variance: Tensor) -> Tensor:
        """By how much each system's largest variance exceeds that of as many independent unit variables."""
        n_locations = (self.members / model.weight).clamp(min=1)
        return (variance - (1 + (self.active.shape[1] / n_locations).sqrt()) ** 2).clamp(min=0)
