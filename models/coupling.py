"""Labels whose prior ties locations together, such as the collapsed HDP's.

Pyro can enumerate a label only if it does not affect its neighbours. So the labels' site carries the
part of the prior that is local, and the rest is one factor, of which each location takes an equal share.
When SVI enumerates the labels, it swaps that factor for its expectation under the guide.
"""

from typing import ClassVar, NamedTuple

import pyro
from pyro.distributions import TorchDistribution
from pyro.poutine.runtime import effectful
from torch import Tensor
from torch.nn.functional import one_hot


class CoupledLabels(TorchDistribution):
    """A joint prior over labels, with batch shape (..., location).

    `sample` draws all locations together. The joint log probability is the sum of `log_prob` over
    locations, plus `coupling`.
    """

    arg_constraints: ClassVar[dict] = {}

    def coupling(self, labels: Tensor) -> Tensor:
        """The term that ties locations together. Takes (..., location) and returns (..., 1)."""
        raise NotImplementedError

    def expected_coupling(self, responsibility: Tensor) -> Tensor:
        """The mean of `coupling` for independent labels with probabilities (..., location, label).

        It may be random, as long as its value and its gradient are unbiased.
        """
        raise NotImplementedError


def sample_coupled(name: str, prior: CoupledLabels, locations: pyro.plate) -> Tensor:
    """Sample the site `name` in the plate `locations`, and add the factor that couples it."""
    with locations:
        labels = pyro.sample(name, prior)
        pyro.factor(f"{name}_coupling", _coupling(name, prior, labels) / locations.size)
    return labels


def sample_belief(name: str, prior: TorchDistribution, units: pyro.plate, n_states: int) -> Tensor:
    """Sample categorical units that enter another site's coupling, which must be linear in each.

    Gives them one-hot (..., unit, state), or as the guide's probabilities when they are enumerated.
    """
    with units:
        return _coupling(name, _Indicators(n_states, units.size), pyro.sample(name, prior))


class _Indicators(NamedTuple):
    n_states: int
    n_units: int

    def coupling(self, labels: Tensor) -> Tensor:
        return one_hot(labels.expand(*labels.shape[:-1], self.n_units), self.n_states)

    def expected_coupling(self, responsibility: Tensor) -> Tensor:
        return responsibility


@effectful(type="coupling")
def _coupling(site: str, prior: CoupledLabels | _Indicators, labels: Tensor) -> Tensor:
    return prior.coupling(labels)
