"""The noise of topographic factor analysis: how images scatter around their weighted sums of sources."""

import pyro
from pyro.distributions import Distribution, Gamma, Normal
from torch import Tensor

from voxelzoo.models.checks import require_positive
from voxelzoo.models.parts import Part


class Noise(Part):
    """Independent normal noise with one variance for each subject, as in Manning et al. (2014), eq. S1.

    Override `distribution` for another likelihood, and `relative_sd` for noise that differs over space.
    """

    def distribution(self, mean: Tensor, sd: Tensor, j: int) -> Distribution:
        """The distribution of the values of subject `j`, given `mean` (..., image, location) and `sd`."""
        return Normal(mean, sd)

    def relative_sd(self, coordinates: Tensor, j: int) -> Tensor | None:
        """Each location's SD as a multiple of the subject's, or None if all are alike. It may draw sites."""
        if (prior := self.precision_prior(coordinates)) is None:
            return None
        return pyro.sample(f"noise_precision_{j}", prior.expand([len(coordinates)]).to_event(1)).rsqrt()

    def precision_prior(self, like: Tensor) -> Gamma | None:
        """The prior of a location's relative precision, if each has its own."""
        return None


class LocationNoise(Noise):
    """Each location has its own variance σ²/ρ, with ρ ~ Gamma(a, a). Noisy locations then count for less.

    Attributes:
        concentration: a. The prior weighs as much as 2a images.
    """

    concentration: float = 2.0

    def __post_init__(self) -> None:
        require_positive("concentration", self.concentration)

    def precision_prior(self, like: Tensor) -> Gamma:
        return Gamma(like.new_tensor(self.concentration), self.concentration)
