"""An independent normal for every weight, coordinate and log width, as in Manning et al. (2014), eq. S2."""

import pyro
from pyro.distributions import Gamma, Normal
from torch import Tensor

from voxelzoo.guides.base import Factors, Guide
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.study import Study
from voxelzoo.models.tfa.data import ImageStudy
from voxelzoo.models.tfa.model import sample_sources


class SourceFactors(Factors):
    """The centres and log widths of a set of sources. Each has a mean and a log precision."""

    centre_mean = Parameter("source", "axis", step=3.0)
    centre_log_precision = Parameter("source", "axis", step=2.0)
    log_width_mean = Parameter("source", step=0.5)
    log_width_log_precision = Parameter("source", step=2.0)

    def centre(self) -> Normal:
        """q(μ). (source, axis)"""
        return _normal(self.centre_mean, self.centre_log_precision)

    def log_width(self) -> Normal:
        """q(λ). (source,), or (source, axis) for a shape with a width along each axis."""
        return _normal(self.log_width_mean, self.log_width_log_precision)

    def sample_sources(self, study: ImageStudy, j: int | None) -> None:
        """The sites of these sources, as those of subject `j`, or of the template if that is None."""
        centre, log_width = self.centre(), self.log_width()
        log_width = log_width.to_event(len(log_width.batch_shape) - 1)
        sample_sources(study, j, centre.batch_shape[0], centre.to_event(1), log_width)


class PrecisionFactors(Factors):
    """A gamma factor for the noise's relative precision at each location."""

    log_mean = Parameter("location", step=1.0)
    log_concentration = Parameter("location", step=2.0)

    def precision(self) -> Gamma:
        """q(ρ). (location,)"""
        rate = (self.log_concentration - self.log_mean).exp()
        return Gamma(self.log_concentration.exp(), rate, validate_args=False)

    def at(self, locations: Tensor | None) -> "PrecisionFactors":
        """The factors of some locations, or of all."""
        return self if locations is None else self.map(lambda values: values[locations])


class ImageFactors(SourceFactors):
    """One subject's sources, their weights in each image, and any precisions of its locations' noise."""

    noise: PrecisionFactors | None = None

    weight_mean = Parameter("image", "source")
    weight_log_precision = Parameter("image", "source", step=2.0)

    def weight(self, rows: Tensor | slice = slice(None)) -> Normal:
        """q(w) of some images, or of all. (image, source)"""
        return _normal(self.weight_mean[rows], self.weight_log_precision[rows])


class TFAGuide(Guide[ImageFactors]):
    """The guide of `TFA`. Drawing from it is Algorithm S1 of the paper's supplement.

    Attributes:
        template: The factors of the template, if the study is hierarchical.
    """

    template: SourceFactors | None = None

    def forward(self, study: Study) -> None:
        assert isinstance(study, ImageStudy)
        if self.template is not None:
            self.template.sample_sources(study, None)
        for j, subject in enumerate(study.without_values().subjects):
            q = self.subjects[j]
            q.sample_sources(study, j)
            if q.noise is not None:
                pyro.sample(f"noise_precision_{j}", q.noise.precision().to_event(1))
            if study.joint_weights:
                pyro.sample(f"weight_{j}", q.weight().to_event(2))
                continue
            with subject.plate(j) as rows:
                pyro.sample(f"weight_{j}", q.weight(rows).to_event(1))


def _normal(mean: Tensor, log_precision: Tensor) -> Normal:
    return Normal(mean, (-log_precision / 2).exp(), validate_args=False)
