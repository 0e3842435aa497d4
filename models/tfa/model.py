"""The topographic factor analysis model of Manning et al. (2014)."""

import math
from dataclasses import KW_ONLY, field
from typing import Self

import numpy as np
import pyro
import torch
from pyro.distributions import Normal, constraints
from scipy.spatial import KDTree
from torch import Tensor

from voxelzoo.models.checks import (
    InputError,
    require_choice,
    require_count,
    require_instance,
    require_positive,
)
from voxelzoo.models.parts import Model, Parameter
from voxelzoo.models.records import Record
from voxelzoo.models.tfa.data import ImageStudy
from voxelzoo.models.tfa.shapes import Blob, Shape


class SourcePrior(Record):
    """Normal priors on sources and weights. The fit scales what is left as None to the data.

    Attributes:
        centre_mean: In mm. By default the middle of the mask.
        centre_sd: In mm. By default the spread of the mask.
        log_width_mean: The log of mm². By default the sources just about tile the mask.
        weight_mean: In the units of the scaled data, as is `weight_sd`.
        weight_sd: By default such that the sources alone would give the data its variance.
    """

    _: KW_ONLY
    centre_mean: tuple[float, ...] | None = None
    centre_sd: float | None = None
    log_width_mean: float | None = None
    log_width_sd: float = 1.0
    weight_mean: float = 0.0
    weight_sd: float | None = None

    def __post_init__(self) -> None:
        for name, value in self.contents().items():
            if name.endswith("_sd") and value is not None:
                require_positive(name, value)

    def scaled_to(self, coordinates: Tensor, n_sources: int, spread: float = 1.0) -> Self:
        """A copy with every None filled in, for data whose root mean square is `spread`."""
        points = np.unique(coordinates.cpu().double().numpy(), axis=0)
        spacing = float(np.median(KDTree(points).query(points[:: len(points) // 500 + 1], k=2)[0][:, 1]))
        n_axes = int(np.linalg.matrix_rank(points - points.mean(0), tol=1e-3 * spacing * len(points) ** 0.5))
        share = spacing * (len(points) / n_sources) ** (1 / n_axes)  # the side of each source's cube
        relative_width = 0.25
        defaults = {
            "centre_mean": tuple(points.mean(0).tolist()),
            "centre_sd": math.sqrt(points.var(0).sum() / n_axes),
            "log_width_mean": math.log(relative_width * share**2),
            "weight_sd": spread * (math.pi * relative_width / 2) ** (-n_axes / 4),
        }
        if self.centre_mean is not None and len(self.centre_mean) != points.shape[1]:
            raise InputError(
                f"centre_mean has {len(self.centre_mean)} axes, the coordinates {points.shape[1]}."
            )
        return self.replace(
            **{name: value for name, value in defaults.items() if getattr(self, name) is None}
        )

    def distributions(self, like: Tensor) -> tuple[Normal, Normal, Normal]:
        """The priors of a centre, a log width and a weight, with the dtype and device of `like`."""
        return (
            Normal(like.new_tensor(self.centre_mean), self.centre_sd),
            Normal(like.new_tensor(self.log_width_mean), self.log_width_sd),
            Normal(like.new_tensor(self.weight_mean), self.weight_sd),
        )


class TFA(Model):
    """Every image is a weighted sum of the same spatial sources, plus white noise.

    Attributes:
        n_sources: K, the number of sources.
        shape: The spatial form of a source.
        prior: The priors of centres, log widths and weights.
        noise_sd: The noise's standard deviation in the data's units, or None to estimate it.
        scaling: "subject" removes each location's mean and divides all by one number. "location" z-scores
            each location, which flattens the sources. "none" leaves the data alone.
    """

    n_sources: int
    _: KW_ONLY
    shape: Shape = field(default_factory=Blob)
    prior: SourcePrior = field(default_factory=SourcePrior)
    noise_sd: float | None = None
    scaling: str = "subject"

    noise_variance = Parameter(constraint=constraints.positive)

    def __post_init__(self) -> None:
        require_count("The number of sources", self.n_sources)
        require_instance("shape", self.shape, Shape)
        require_instance("prior", self.prior, SourcePrior)
        require_choice("scaling", self.scaling, ("subject", "location", "none"))
        if self.noise_sd is not None:
            require_positive("noise_sd", self.noise_sd)

    def forward(self, study: ImageStudy) -> None:
        noise_variance = self.noise_variance if self.noise_sd is None else self.noise_variance.detach()
        centre_prior, log_width_prior, weight_prior = self.prior.distributions(noise_variance)
        for j, subject in study.plate():
            with pyro.plate(f"sources_{j}", self.n_sources, dim=-1):
                centre = pyro.sample(f"centre_{j}", centre_prior.to_event(1))
                log_width = pyro.sample(f"log_width_{j}", log_width_prior)
            sources = self.shape.images(subject.coordinates, centre, log_width)
            with pyro.plate(f"image_plate_{j}", subject.n_images, dim=-1):
                weight = pyro.sample(f"weight_{j}", weight_prior.expand([self.n_sources]).to_event(1))
                images = Normal(torch.matmul(weight, sources), noise_variance.sqrt())
                pyro.sample(f"images_{j}", images.to_event(1), obs=subject.values)
