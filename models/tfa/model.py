"""The topographic factor analysis model of Manning et al. (2014), for one subject or around a template."""

import math
from dataclasses import KW_ONLY, field

import pyro
from pyro import poutine
from pyro.distributions import Normal, constraints
from torch import Tensor

from voxelzoo.models.checks import require_choice, require_count, require_instance, require_positive
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.program import Model
from voxelzoo.models.tfa.data import ImageStudy
from voxelzoo.models.tfa.prior import SourcePrior
from voxelzoo.models.tfa.shapes import Blob, Shape

_MOST_JITTER = 0.5
"""The largest estimate of an SD around the template: of log widths, and of centres in roots of a width."""


class TFA(Model):
    """Every image of a subject is a weighted sum of the same spatial sources, plus white noise.

    With several subjects the model is hierarchical: each subject's sources lie around those of a template.

    Attributes:
        n_sources: K, the number of sources.
        shape: The spatial form of a source.
        prior: The priors of weights, and of centres and log widths: the template's, if there is one.
        noise_sd: The noise's standard deviation in the data's units, or None to estimate each subject's.
        centre_jitter: The SD in mm of a subject's centres around the template's, or None to estimate it.
        log_width_jitter: The same for log widths.
        scaling: "subject" removes each location's mean in each run, and divides all by one number.
            "location" z-scores each location, which flattens the sources. "none" leaves the data alone.
    """

    n_sources: int
    _: KW_ONLY
    shape: Shape = field(default_factory=Blob)
    prior: SourcePrior = field(default_factory=SourcePrior)
    noise_sd: float | None = None
    centre_jitter: float | None = None
    log_width_jitter: float | None = None
    scaling: str = "subject"

    noise_variance = Parameter("subject", constraint=constraints.positive)
    weight_variance = Parameter("subject", constraint=constraints.positive)
    centre_variance = Parameter(constraint=constraints.positive)
    log_width_variance = Parameter(constraint=constraints.positive)

    def __post_init__(self) -> None:
        require_count("The number of sources", self.n_sources)
        require_instance("shape", self.shape, Shape)
        require_instance("prior", self.prior, SourcePrior)
        require_choice("scaling", self.scaling, ("subject", "location", "none"))
        for name in ("noise_sd", "centre_jitter", "log_width_jitter"):
            if getattr(self, name) is not None:
                require_positive(name, getattr(self, name))

    def jitter_variances(self) -> tuple[Tensor, Tensor]:
        """The variances of a subject's centres and log widths around the template's.

        Estimates have a ceiling. Real images would otherwise lead each subject's sources so far apart that
        they no longer overlap with the template's.
        """
        assert self.prior.log_width_mean is not None
        ceiling = _MOST_JITTER**2
        centre, log_width = self.centre_variance, self.log_width_variance
        return (
            centre.detach()
            if self.centre_jitter
            else centre.clamp(max=ceiling * math.exp(self.prior.log_width_mean)),
            log_width.detach() if self.log_width_jitter else log_width.clamp(max=ceiling),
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
            with subject.plate(j):
                weight_prior = Normal(self.prior.weight_mean, weight_sd[j]).expand([self.n_sources])
                weight = pyro.sample(f"weight_{j}", weight_prior.to_event(1))
                with poutine.scale(scale=subject.location_weight):
                    images = Normal(weight @ sources, noise_sd[j]).to_event(1)
                    pyro.sample(f"images_{j}", images, obs=subject.values)

    def _sources(
        self, study: ImageStudy, j: int | None, centre: Normal, log_width: Normal
    ) -> tuple[Tensor, Tensor]:
        widths = self.shape.widths(centre.batch_shape[-1])
        log_width = log_width if log_width.batch_shape else log_width.expand(widths)
        return sample_sources(study, j, self.n_sources, centre.to_event(1), log_width.to_event(len(widths)))


def sample_sources(
    study: ImageStudy, j: int | None, n_sources: int, centre: Normal, log_width: Normal
) -> tuple[Tensor, Tensor]:
    """The sites of the centres and log widths of subject `j`, or of the template if that is None."""
    name = "{}" if j is None else f"subject_{{}}_{j}" if study.hierarchical else f"{{}}_{j}"
    with pyro.plate(name.format("sources"), n_sources, dim=-1):
        return pyro.sample(name.format("centre"), centre), pyro.sample(name.format("log_width"), log_width)
