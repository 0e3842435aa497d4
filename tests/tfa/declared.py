"""Parts of TFA as a researcher would declare them: public names only, and a few lines each."""

import pyro
import torch
from pyro.distributions import Laplace, LogNormal, Normal, StudentT, constraints

from voxelzoo.models import Blob, Latent, Noise, Parameter, Shape, SourcePrior, Weights


class HeavyTails(Noise):
    degrees = Parameter(constraint=constraints.positive, start=15.0)

    def distribution(self, mean, sd, j):
        return StudentT(self.degrees, mean, sd)


class Falling(Noise):
    """The noise grows or falls along x, as it does with the distance from a coil."""

    growth = Parameter(start=0.0, step=0.1)

    def relative_sd(self, coordinates, j):
        return (self.growth * (coordinates[:, 0] - coordinates[:, 0].mean())).exp()


class Trend(Weights):
    """The weights' mean rises over a run, at a rate for each subject."""

    rise = Parameter("subject", start=0.0, step=1.0)

    def means(self, mean, subject, j):
        return mean + self.rise[j] * torch.linspace(-1, 1, subject.n_images)[:, None]


class OwnScales(Weights):
    """A latent site: each source has a scale of its own."""

    def distribution(self, mean, sd, subject, j):
        scale = pyro.sample(f"scale_{j}", LogNormal(torch.zeros_like(mean[0]), 1).to_event(1))
        return Laplace(mean, sd * scale)


class LearnedWidths(SourcePrior):
    """The sources have much the same width, which is learned."""

    typical = Parameter(start=5.0, step=0.5)

    def distributions(self, like):
        return Normal(like.new_full((3,), 7.5), 4.0), Normal(self.typical, 0.1)


class Plateau(Shape):
    """A power of 1 is a Gaussian blob. A higher one has a flatter top and steeper sides."""

    power = Parameter(constraint=constraints.positive, start=1.0)

    def images(self, coordinates, centre, log_width):
        distance = (coordinates - centre[..., None, :]).square().sum(-1) / log_width.exp()[..., None]
        return (-((distance + 1e-6) ** self.power).clamp(max=20)).exp()


class OwnMoments(Blob):
    def moments(self, locations, mean, sd):
        images = self.at(locations.coordinates, mean)
        return images, images.square().sum(-1)


class Lifted(Blob):
    """A source stands on a floor, which is a `pyro.param`, and its height is a `Latent`."""

    height = Latent(lambda self: LogNormal(0.0, 1.0))

    def images(self, coordinates, centre, log_width):
        floor = pyro.param("floor", torch.tensor(0.0))
        return floor + self.height * super().images(coordinates, centre, log_width)
