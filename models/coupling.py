"""Labels whose prior ties locations together, such as the collapsed HDP's.

Pyro can enumerate a label only if it does not affect its neighbours. So the labels' site carries the
part of the prior that is local, and the rest is one factor, of which each location takes an equal share.
When SVI enumerates the labels, it swaps that factor for its expectation under the guide.
"""

from abc import abstractmethod
from typing import ClassVar, NamedTuple

import pyro
from pyro import poutine
from pyro.distributions import TorchDistribution
from pyro.poutine.runtime import effectful
from torch import Tensor
from torch.nn.functional import one_hot

from voxelzoo.models.checks import InputError


class CoupledLabels(TorchDistribution):
    """A joint prior over labels, with batch shape (..., location).

    `sample` draws all locations together. The joint log probability is the sum of `log_prob` over
    locations, plus `coupling`.
    """

    arg_constraints: ClassVar[dict] = {}

    @abstractmethod
    def coupling(self, labels: Tensor) -> Tensor:
        """The term that ties locations together. Takes (..., location) and returns (..., 1)."""

    @abstractmethod
    def expected_coupling(self, responsibility: Tensor) -> Tensor:
        """The mean of `coupling` for independent labels with probabilities (..., location, label).

        It may be random, as long as its value and its gradient are unbiased.
        """


def sample_coupled(name: str, prior: CoupledLabels, locations: pyro.plate) -> Tensor:
    """Sample the site `name` in the plate `locations`, and add the factor that couples it."""
    with locations:
        labels, enumerated = _sample(name, prior)
        pyro.factor(f"{name}_coupling", _coupling(name, prior, labels, enumerated) / locations.size)
    return labels


def sample_belief(name: str, prior: TorchDistribution, units: pyro.plate, n_states: int) -> Tensor:
    """Sample categorical units that enter another site's coupling, which must be linear in each.

    Gives them one-hot (..., unit, state), or as the guide's probabilities when they are enumerated.
    """
    with units:
        return _coupling(name, _Indicators(n_states, units.size), *_sample(name, prior))


class _Indicators(NamedTuple):
    n_states: int
    n_units: int

    def coupling(self, labels: Tensor) -> Tensor:
        return one_hot(labels.expand(*labels.shape[:-1], self.n_units), self.n_states)

    def expected_coupling(self, responsibility: Tensor) -> Tensor:
        return responsibility


def _sample(name: str, prior: TorchDistribution) -> tuple[Tensor, bool]:
    """A site's value, and whether Pyro has enumerated it."""
    with poutine.trace() as tracer:
        labels = pyro.sample(name, prior)
    return labels, "_enumerate_dim" in tracer.trace.nodes[name]["infer"]


@effectful(type="coupling")
def _coupling(site: str, prior: CoupledLabels | _Indicators, labels: Tensor, enumerated: bool) -> Tensor:
    if enumerated:
        raise InputError(
            f"Pyro cannot enumerate {site!r}, since its labels affect each other. Use Trace_ELBO, or "
            'vz.fit(model, data, "svi"), which takes the expectation of their coupling.'
        )
    return prior.coupling(labels)
