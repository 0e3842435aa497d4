"""An HRF prior whose smoothness is learned."""

from typing import ClassVar

import torch
from pyro.distributions import MultivariateNormal, Normal, constraints
from torch import Tensor

from voxelzoo.models.parameters import Parameter
from voxelzoo.models.systems.signal import EstimatedHRF

_TYPICAL_LENGTH = 0.25
"""In log time. The canonical HRF and its delayed copies change on this scale: 2.5 s at the peak."""

_SHORTEST_LENGTH = 0.15
"""Blood flow does not change faster, so anything that does belongs to the rough part."""

_LARGEST_SD = 0.25
"""An HRF that is 2 s late departs from the canonical one by about this much. More would fit noise."""


class SmoothHRF(EstimatedHRF):
    """An HRF for each subject that departs smoothly from the canonical one, by a Gaussian process.

    The process runs in log(t + 5 s), so that the tail is smoother than the rise. Noise that many locations
    share does not average out of the response that fits them best, so that response also has a rough part,
    independent between knots. The posterior reports the HRF without it. The sizes of both parts and the
    smooth one's length scale are learned from all subjects.

    Attributes:
        stiffness: 1/√stiffness is the prior median of the smooth part's SD.
    """

    learns_hrf_prior: ClassVar[bool] = True

    hrf_spread = Parameter(constraint=constraints.interval(0, _LARGEST_SD), start=0.1)
    hrf_length = Parameter(constraint=constraints.greater_than(_SHORTEST_LENGTH), start=_TYPICAL_LENGTH)
    hrf_roughness = Parameter(constraint=constraints.interval(0, _LARGEST_SD), start=0.03)

    def log_prior(self) -> Tensor:
        """Of the parameters' logarithms. Physiology limits the length scale far more than the sizes."""
        logs = torch.stack([self.hrf_spread, self.hrf_length, self.hrf_roughness]).log()
        median = logs.new_tensor([self.stiffness**-0.5, _TYPICAL_LENGTH, 0.03])
        return Normal(median.log(), logs.new_tensor([1, 0.25, 1])).log_prob(logs).sum()

    def prior(self, like: Tensor) -> MultivariateNormal:
        root = torch.linalg.cholesky(self._covariances()[1])
        return MultivariateNormal(self.canonical().to(like), scale_tril=root.to(like))

    def reported(self, hrf: MultivariateNormal) -> tuple[Tensor, Tensor]:
        (smooth, whole), canonical = self._covariances(), self.canonical()
        share = torch.linalg.solve(whole, smooth).T
        covariance = smooth - share @ smooth + share @ hrf.covariance_matrix.double() @ share.T
        return canonical + share @ (hrf.mean - canonical), covariance.diagonal().sqrt()

    def _covariances(self) -> tuple[Tensor, Tensor]:
        """Of the smooth part, and of both parts together. (lag, lag)"""
        time = (self.lags().to(self.hrf_length.device) + 5).log() / self.hrf_length
        smooth = self.hrf_spread**2 * (-((time - time.unsqueeze(-1)) ** 2) / 2).exp()
        return smooth, smooth + (self.hrf_roughness**2 * torch.ones_like(time)).diag()
