"""Arrangements: priors over one subject's labels.

An arrangement knows nothing of emissions. It takes log likelihoods and gives back responsibilities,
both (parcel, location): with locations on the last axis, a softmax over parcels vectorises well.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Self

import pyro
import torch
from pyro.distributions import Categorical
from torch import Tensor
from torch.distributions import constraints

from voxelzoo.models.checks import require_positive
from voxelzoo.models.parts import Parameter, Part

Inference = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Takes log likelihoods, which it may overwrite. Gives responsibilities and the subject's ELBO."""


class Arrangement(Part):
    """A prior over the labels of all of a subject's locations."""

    def start(self, n_locations: int, n_parcels: int) -> Self:
        """A copy whose parameters have start values."""
        raise NotImplementedError

    def sample(self, name: str, locations: pyro.plate) -> Tensor:
        """The Pyro site `name`: one subject's labels."""
        raise NotImplementedError

    def log_penalty(self) -> Tensor:
        """A log prior on the parameters, at most 0, which the ELBO counts once."""
        raise NotImplementedError

    def atlas(self) -> Tensor:
        """The marginal probability of each label. (location, parcel)"""
        raise NotImplementedError

    def inference(self) -> Inference:
        """The E-step, with whatever is the same for all subjects worked out once."""
        raise NotImplementedError

    def expected_log_prob(self, responsibility: Tensor) -> Tensor:
        """The mean log prior of labels drawn from `responsibility`."""
        raise NotImplementedError

    def update(self, total: Tensor) -> Self:
        """The M-step, from responsibilities summed over subjects."""
        raise NotImplementedError


class Independent(Arrangement):
    """Each location has its own label probabilities π, and ignores its neighbours.

    Attributes:
        pseudocount: How many imaginary subjects, spread evenly over the parcels, each location starts
            with. It keeps π above 0, so that a new subject can differ from all earlier ones.
    """

    pseudocount: float = 1.0

    probability = Parameter("location", "parcel", constraint=constraints.simplex)

    def __post_init__(self) -> None:
        require_positive("pseudocount", self.pseudocount)

    def start(self, n_locations: int, n_parcels: int) -> Self:
        return self.replace(probability=torch.full((n_parcels, n_locations), 1 / n_parcels).float().T)

    def sample(self, name: str, locations: pyro.plate) -> Tensor:
        prior = Categorical(self.probability)
        with locations:
            return pyro.sample(name, prior)

    def log_penalty(self) -> Tensor:
        """The log density of the pseudocount's Dirichlet prior, relative to its peak."""
        n_parcels = self.probability.shape[-1]
        return (self.probability * n_parcels).log().sum().double() * (self.pseudocount / n_parcels)

    def atlas(self) -> Tensor:
        return self.probability

    def inference(self) -> Inference:
        return partial(_posterior, self.probability.T.log2().contiguous())

    def expected_log_prob(self, responsibility: Tensor) -> Tensor:
        return torch.xlogy(responsibility, self.probability.T).sum(dtype=torch.float64)

    def update(self, total: Tensor) -> Self:
        """π ∝ Σ_subjects q + pseudocount/K"""
        count = total + self.pseudocount / len(total)
        return self.replace(probability=count.div_(count.sum(0)).T)


def _posterior(log2_prior: Tensor, log_likelihood: Tensor) -> tuple[Tensor, Tensor]:
    """q = softmax(ℓ + log π), whose ELBO is the log of the normaliser. Base 2 is the faster on CPUs."""
    logits = torch.add(log2_prior, log_likelihood, alpha=1 / math.log(2), out=log_likelihood)
    peak = logits.amax(0)
    weight = logits.sub_(peak).clamp_(min=-70).exp2_()  # the clamp keeps slow denormal floats away
    total = weight.sum(0)
    return weight.div_(total), total.log2_().add_(peak).sum(dtype=torch.float64) * math.log(2)
