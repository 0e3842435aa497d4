"""The topographic factor analysis model of Manning et al. (2014), for one subject or around a template."""

import math
from dataclasses import KW_ONLY, field
from typing import Any, Self

import pyro
from pyro import poutine
from pyro.distributions import Distribution, Normal, constraints
from torch import Tensor

from voxelzoo.models.checks import (
    require_choice,
    require_count,
    require_instance,
    require_positive,
)
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.program import Model
from voxelzoo.models.tfa.data import ImageStudy, SubjectImages
from voxelzoo.models.tfa.noise import Noise
from voxelzoo.models.tfa.prior import SourcePrior
from voxelzoo.models.tfa.shapes import Blob, Shape
from voxelzoo.models.tfa.weights import Weights

_MOST_JITTER = 0.5
"""The largest estimate of an SD around the template: of log widths, and of centres in roots of a width."""

_HIGH_PASS = 1 / 128


class TFA(Model):
    """Every image of a subject is a weighted sum of the same spatial sources, plus noise.

    With several subjects the model is hierarchical: each subject's sources lie around those of a template.

    Attributes:
        n_sources: K, the number of sources.
        shape: The spatial form of a source.
        prior: The priors of weights, and of centres and log widths: the template's, if there is one.
        noise: How images scatter around their sums of sources.
        weights: How the weights of a subject's images relate to each other.
        noise_sd: The noise's standard deviation in the data's units, or None to estimate each subject's.
        centre_jitter: The SD in mm of a subject's centres around the template's, or None to estimate it.
        log_width_jitter: The same for log widths.
        scaling: "subject" removes each location's mean in each run, and divides all by one number.
            "location" z-scores each location, which flattens the sources. "none" leaves the data alone.
        high_pass: Regress a quadratic trend, and cosines up to this frequency in Hz, out of each run. Runs
            without a TR may be maps, and lose these only if they plainly drift. None removes no drift.
        remove_confounds: Whether to regress the images' confounds out of each run.
        tie_strays: Whether to tie subjects' centres to the template, and keep that within the mask, if a
            trial shows that they would drift apart. It does nothing if `centre_jitter` is given.
        tied: Whether a fit has done so.
    """

    n_sources: int
    _: KW_ONLY
    shape: Shape = field(default_factory=Blob)
    prior: SourcePrior = field(default_factory=SourcePrior)
    noise: Noise = field(default_factory=Noise)
    weights: Weights = field(default_factory=Weights)
    noise_sd: float | None = None
    centre_jitter: float | None = None
    log_width_jitter: float | None = None
    scaling: str = "subject"
    high_pass: float | None = None
    remove_confounds: bool = False
    tie_strays: bool = False
    tied: bool = field(default=False, repr=False)

    noise_variance = Parameter("subject", constraint=constraints.positive)
    weight_variance = Parameter("subject", constraint=constraints.positive)
    centre_variance = Parameter(constraint=constraints.positive)
    log_width_variance = Parameter(constraint=constraints.positive)

    def __post_init__(self) -> None:
        require_count("The number of sources", self.n_sources)
        require_instance("shape", self.shape, Shape)
        require_instance("prior", self.prior, SourcePrior)
        require_instance("noise", self.noise, Noise)
        require_instance("weights", self.weights, Weights)
        require_choice("scaling", self.scaling, ("subject", "location", "none"))
        for name in ("noise_sd", "centre_jitter", "log_width_jitter"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))
        require_instance("remove_confounds", self.remove_confounds, bool)
        require_instance("tie_strays", self.tie_strays, bool)
        if self.high_pass is not None:
            require_positive("high_pass", self.high_pass, or_zero=True)

    @classmethod
    def recommended(cls, n_sources: int, **settings: Any) -> Self:
        """For real scans: runs lose their drift and confounds, and subjects keep to the template."""
        usual: dict[str, Any] = {"high_pass": _HIGH_PASS, "remove_confounds": True, "tie_strays": True}
        return cls(n_sources, **usual | settings)

    def centre_ceiling(self) -> float:
        """The largest estimate of the variance of a subject's centres around the template's."""
        assert self.prior.log_width_mean is not None
        return _MOST_JITTER**2 * math.exp(self.prior.log_width_mean)

    def jitter_variances(self) -> tuple[Tensor, Tensor]:
        """The variances of a subject's centres and log widths around the template's.

        Estimates have a ceiling. Real images would otherwise lead each subject's sources so far apart that
        they no longer overlap with the template's.
        """
        centre, log_width = self.centre_variance, self.log_width_variance
        return (
            centre.detach() if self.centre_jitter or self.tied else centre.clamp(max=self.centre_ceiling()),
            log_width.detach() if self.log_width_jitter else log_width.clamp(max=_MOST_JITTER**2),
        )

    def forward(self, study: ImageStudy) -> None:
        noise_sd = (self.noise_variance.detach() if self.noise_sd else self.noise_variance).sqrt()
        weight_sd = (self.weight_variance.detach() if self.prior.weight_sd else self.weight_variance).sqrt()
        centre_prior, log_width_prior = self.prior.distributions(noise_sd)
        if study.hierarchical:
            centre, log_width = self._sources(study, None, centre_prior, log_width_prior)
            centre_sd, log_width_sd = (variance.sqrt() for variance in self.jitter_variances())
            centre_prior, log_width_prior = Normal(centre, centre_sd), Normal(log_width, log_width_sd)
        for j, given in enumerate(study.subjects):  # autoguides refuse a sequential plate
            subject = given.to(study.dtype)
            centre, log_width = self._sources(study, j, centre_prior, log_width_prior)
            sources = self.shape.images(subject.coordinates, centre, log_width)
            sd = noise_sd[j] * self._relative_sd(subject, j)
            weight = self._joint_weights(subject, j, weight_sd[j]) if study.joint_weights else None
            with subject.plate(j):
                if weight is None:
                    prior = Normal(self.prior.weight_mean, weight_sd[j]).expand([self.n_sources])
                    weight = pyro.sample(f"weight_{j}", prior.to_event(1))
                with poutine.scale(scale=subject.location_weight):
                    images = _with_event_axes(self.noise.distribution(weight @ sources, sd, j), 1)
                    pyro.sample(f"images_{j}", images, obs=subject.values)

    def _sources(
        self, study: ImageStudy, j: int | None, centre: Distribution, log_width: Distribution
    ) -> tuple[Tensor, Tensor]:
        widths = self.shape.widths(centre.shape()[-1])
        log_width = log_width if log_width.shape() else log_width.expand(widths)
        priors = _with_event_axes(centre, 1), _with_event_axes(log_width, len(widths))
        return sample_sources(study, j, self.n_sources, *priors)

    def _relative_sd(self, subject: SubjectImages, j: int) -> Tensor | float:
        sd = self.noise.relative_sd(subject.coordinates if subject.mask is None else subject.mask, j)
        return 1.0 if sd is None else sd if subject.columns is None else sd[..., subject.columns]

    def _joint_weights(self, subject: SubjectImages, j: int, sd: Tensor) -> Tensor:
        """All of a subject's weights are drawn at once. Gives those of the images at hand."""
        mean = sd.new_full((subject.n_images, self.n_sources), self.prior.weight_mean)
        prior = _with_event_axes(self.weights.distribution(mean, sd, subject, j), 2)
        weight = pyro.sample(f"weight_{j}", prior)
        weight = weight.squeeze(-3) if weight.dim() > 2 else weight  # the plate's axis, among particles
        return weight if subject.rows is None else weight[..., subject.rows, :]


def _with_event_axes(distribution: Distribution, count: int) -> Distribution:
    return distribution.to_event(count - distribution.event_dim)


def sample_sources(
    study: ImageStudy, j: int | None, n_sources: int, centre: Distribution, log_width: Distribution
) -> tuple[Tensor, Tensor]:
    """The sites of the centres and log widths of subject `j`, or of the template if that is None."""
    name = "{}" if j is None else f"subject_{{}}_{j}" if study.hierarchical else f"{{}}_{j}"
    with pyro.plate(name.format("sources"), n_sources, dim=-1):
        return pyro.sample(name.format("centre"), centre), pyro.sample(name.format("log_width"), log_width)
