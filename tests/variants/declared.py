"""Variants as a researcher would declare them: public names only, and a few lines each."""

import pyro
import torch
from pyro.distributions import Bernoulli, Categorical, LogNormal, Normal, StudentT, constraints

from voxelzoo.guides import Guide
from voxelzoo.models import (
    TFA,
    Arrangement,
    Blob,
    FixedDesign,
    FunctionalSystems,
    Gaussian,
    Latent,
    Model,
    Parameter,
    Parcellation,
)


class Offset(Gaussian):
    """An emission with a latent site: each location has a baseline of its own."""

    baseline_sd = Parameter(constraint=constraints.positive, start=0.3)

    def distribution(self, label, design, subject):
        baseline = pyro.sample(f"baseline_{subject}", Normal(0.0, self.baseline_sd))
        mean = self.profile[label] @ design.matrix.T + baseline.unsqueeze(-1)
        return Normal(mean, self.noise_variance.sqrt())


class SharedNoise(Gaussian):
    """An emission with a latent variable that all subjects share."""

    noise = Latent(lambda self: LogNormal(0.0, 1.0))

    def distribution(self, label, design, subject):
        return Normal(self.profile[label] @ design.matrix.T, self.noise)


class Shrunk(Gaussian):
    """An emission with a prior."""

    def log_prior(self):
        return Normal(0.0, 0.05).log_prob(self.profile).sum()


class Gradient(Arrangement):
    """An arrangement with its own parameters: two parcels whose odds change along the locations."""

    slope = Parameter(start=0.0)

    def atlas(self):
        return (self.slope * torch.linspace(-1, 1, 200)[:, None] * torch.tensor([0.0, 1.0])).softmax(-1)


class Pulled(Parcellation):
    def forward(self, study):
        super().forward(study)
        pyro.factor("pull", -1e4 * (self.emission.profile**2).sum())


class Louder(FixedDesign):
    """A signal layer with a parameter of its own: each later condition's response is larger."""

    growth = Parameter(start=0.0)

    def regressors(self, j, subject):
        regressors = super().regressors(j, subject)
        return regressors * (self.growth * torch.linspace(-1, 1, regressors.shape[-1])).exp()


class Sparse(FunctionalSystems):
    def forward(self, study):
        profile = pyro.poutine.trace(super().forward).get_trace(study).nodes["profile"]["value"]
        pyro.factor("sparsity", -300 * profile.sum())


class Narrow(TFA):
    def forward(self, study):
        log_width = pyro.poutine.trace(super().forward).get_trace(study).nodes["log_width_0"]["value"]
        pyro.factor("narrow", -1e5 * ((log_width - 3) ** 2).sum())


class Robust(TFA):
    """A changed likelihood, written out in full."""

    degrees = Parameter(constraint=constraints.positive, start=15.0)

    def forward(self, study):
        (subject,) = (own.to(study.dtype) for own in study.subjects)
        centre, log_width = self.prior.distributions(self.degrees)
        with pyro.plate("sources_0", self.n_sources):
            place = pyro.sample("centre_0", centre.to_event(1)), pyro.sample("log_width_0", log_width)
        with subject.plate(0):
            weight = pyro.sample(
                "weight_0", Normal(torch.zeros(self.n_sources), self.weight_variance**0.5).to_event(1)
            )
            mean = weight @ self.shape.images(subject.coordinates, *place)
            noise = StudentT(self.degrees, mean, self.noise_variance.sqrt())
            pyro.sample("images_0", noise.to_event(1), obs=subject.values)


class Cauchy(Blob):
    def images(self, coordinates, centre, log_width):
        return 1 / (1 + (coordinates - centre[..., None, :]).square().sum(-1) / log_width.exp()[..., None])


class Means(Model):
    def forward(self, study):
        mean = pyro.sample("mean", Normal(torch.zeros(30), 1).to_event(1))
        for j, subject in study.plate():
            pyro.sample(f"maps_{j}", Normal(mean, torch.ones(4, 1)).to_event(2), obs=subject.values)


class MeansGuide(Guide):
    loc = Parameter(start=torch.zeros(30))
    scale = Parameter(constraint=constraints.positive, start=torch.ones(30))

    def forward(self, study):
        pyro.sample("mean", Normal(self.loc, self.scale).to_event(1))


def means_guide(study):
    scale = pyro.param("scale", torch.ones(30), constraints.positive)
    pyro.sample("mean", Normal(pyro.param("loc", torch.zeros(30)), scale).to_event(1))


class Outliers(Model):
    """A new model with discrete sites, and a parameter in Pyro's own style."""

    def forward(self, study):
        gap = pyro.param("gap", torch.tensor(1.0), constraints.positive)
        for j, subject in study.plate():
            with pyro.plate(f"locations_{j}", subject.n_locations):
                mean = gap * pyro.sample(f"outlier_{j}", Bernoulli(0.3))[..., None]
                maps = Normal(mean, torch.ones(subject.n_observations)).to_event(1)
                pyro.sample(f"maps_{j}", maps, obs=None if subject.values is None else subject.values.T)


class Chain(Arrangement):
    """Labels that affect their neighbours through a plain factor, which Pyro cannot enumerate."""

    def sample(self, j, locations):
        with locations:
            label = pyro.sample(f"label_{j}", Categorical(torch.ones(2)))
        pyro.factor(f"chain_{j}", (label[..., 1:] == label[..., :-1]).float().sum())
        return label
