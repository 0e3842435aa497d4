"""An independent normal for every weight, coordinate and log width, as in Manning et al. (2014), eq. S2."""

import pyro
from pyro.distributions import Normal
from torch import Tensor

from voxelzoo.guides.base import Factors, Guide
from voxelzoo.models.parts import Parameter


class SourceFactors(Factors):
    """One subject's sources and weights. Each has a mean and a log precision."""

    centre_mean = Parameter("source", "axis", step=3.0)
    centre_log_precision = Parameter("source", "axis", step=2.0)
    log_width_mean = Parameter("source", step=0.5)
    log_width_log_precision = Parameter("source", step=2.0)
    weight_mean = Parameter("image", "source")
    weight_log_precision = Parameter("image", "source", step=2.0)

    def centre(self) -> Normal:
        """q(μ). (source, axis)"""
        return _normal(self.centre_mean, self.centre_log_precision)

    def log_width(self) -> Normal:
        """q(λ). (source,)"""
        return _normal(self.log_width_mean, self.log_width_log_precision)

    def weight(self) -> Normal:
        """q(w). (image, source)"""
        return _normal(self.weight_mean, self.weight_log_precision)

    def sample(self, j: int) -> None:
        weight = self.weight()
        n_images, n_sources = weight.batch_shape
        with pyro.plate(f"sources_{j}", n_sources, dim=-1):
            pyro.sample(f"centre_{j}", self.centre().to_event(1))
            pyro.sample(f"log_width_{j}", self.log_width())
        with pyro.plate(f"image_plate_{j}", n_images, dim=-1):
            pyro.sample(f"weight_{j}", weight.to_event(1))


class TFAGuide(Guide[SourceFactors]):
    """The guide of `TFA`."""


def _normal(mean: Tensor, log_precision: Tensor) -> Normal:
    return Normal(mean, (-log_precision / 2).exp(), validate_args=False)
