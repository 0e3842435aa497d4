"""The prior of the weights of topographic factor analysis: how a subject's images relate to each other."""

from typing import Self

import numpy as np
import torch
from pyro.distributions import Distribution, Normal, constraints
from torch import Tensor

from voxelzoo.models.distributions.autoregressive import Autoregressive
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.parts import Part
from voxelzoo.models.tfa.data import SubjectImages

_STRONGEST_LINK = 0.999


class Weights(Part):
    """Independent normal weights, as in Manning et al. (2014), eq. S1.

    Override `distribution` for any other prior, or `means` or `links` for another normal one. A `Parameter`
    may have the axes "subject", "condition" and "source", and is then given those sizes.
    """

    def distribution(self, mean: Tensor, sd: Tensor, subject: SubjectImages, j: int) -> Distribution:
        """The prior of all weights of subject `j`. `mean` (image, source) and `sd` are the plain prior's."""
        mean, links = self.means(mean, subject, j), self.links(subject, j)
        return Normal(mean, sd) if links is None else Autoregressive(mean, sd, links)

    def means(self, mean: Tensor, subject: SubjectImages, j: int) -> Tensor:
        """The weights' means. (image, source)"""
        return mean

    def links(self, subject: SubjectImages, j: int) -> Tensor | None:
        """Each image's correlation with the one before it (image,), or None if images are independent."""
        return None

    def updated(self, deviation: Tensor, variance: Tensor, scale: float, subject: SubjectImages) -> Self:
        """One subject's part with its best parameters.

        Args:
            deviation: The means of q(w), less the plain prior's. (image, source)
            variance: The variances of q(w).
            scale: The prior variance of a weight.
            subject: The subject, which is the part's subject 0.
        """
        return self

    def estimates(self) -> dict[str, tuple[tuple[str, ...], Tensor, int]]:
        """What a posterior shows of the part: each variable's axes, values, and power of the data's unit."""
        return {}

    @property
    def exchangeable(self) -> bool:
        """Whether all images have the paper's prior, so that their weights can be drawn in a plate."""
        return all(
            getattr(type(self), name) is getattr(Weights, name) for name in ("distribution", "means", "links")
        )


class AutoregressiveWeights(Weights):
    """Within a run, each source's weights are an AR(1) process. Each subject has its own autocorrelation."""

    autocorrelation = Parameter("subject", constraint=constraints.interval(-1.0, 1.0), start=0.5)

    def links(self, subject: SubjectImages, j: int) -> Tensor:
        assert subject.follows is not None
        return self.autocorrelation[j] * subject.follows

    def updated(self, deviation: Tensor, variance: Tensor, scale: float, subject: SubjectImages) -> Self:
        """φ is a root of n s² φ(1 − φ²) + (1 + φ²) Σ⟨xy⟩ − φ Σ⟨x² + y²⟩, over the n successive pairs x, y.

        That is the slope of ⟨log p(w)⟩, which takes the place of the second term of eq. S1.
        """
        assert subject.follows is not None
        squares, later = deviation**2 + variance, subject.follows
        if not (pairs := deviation[later].numel()):
            return self
        cross = float((deviation * deviation.roll(1, 0))[later].mean()) / scale
        total = float((squares + squares.roll(1, 0))[later].sum()) / pairs / scale
        roots = np.roots([-1, cross, 1 - total, cross]).real.clip(-_STRONGEST_LINK, _STRONGEST_LINK)
        cost = np.log1p(-(roots**2)) + (total - 2 * roots * cross) / (1 - roots**2)
        return self.replace(autocorrelation=deviation.new_tensor([roots[cost.argmin()]]))

    def estimates(self) -> dict[str, tuple[tuple[str, ...], Tensor, int]]:
        return {"autocorrelation": (("subject",), self.autocorrelation, 0)}


class ConditionWeights(Weights):
    """Each subject has a mean weight for every condition and source. The images need `conditions`."""

    condition_effect = Parameter("subject", "condition", "source", step=1.0, start=0.0)

    def means(self, mean: Tensor, subject: SubjectImages, j: int) -> Tensor:
        return mean + self._indicator(subject).to(mean) @ self.condition_effect[j]

    def updated(self, deviation: Tensor, variance: Tensor, scale: float, subject: SubjectImages) -> Self:
        """An effect is the mean of ⟨w⟩ − μ_w over its images, which maximises the second term of eq. S1."""
        indicator = self._indicator(subject).to(deviation).T
        effect = indicator @ deviation / indicator.sum(1, keepdim=True).clamp(min=1)
        return self.replace(condition_effect=effect.unsqueeze(0))

    def estimates(self) -> dict[str, tuple[tuple[str, ...], Tensor, int]]:
        effect = self.condition_effect
        seen = effect.any(-1, keepdim=True)  # nothing moves the effects of a condition that a subject lacks
        return {"condition_effect": (("subject", "condition", "source"), effect.where(seen, torch.nan), 1)}

    def _indicator(self, subject: SubjectImages) -> Tensor:
        """(image, condition)"""
        assert subject.condition is not None
        conditions = torch.arange(self.condition_effect.shape[1], device=subject.condition.device)
        return subject.condition.unsqueeze(-1) == conditions
