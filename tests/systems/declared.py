"""Parts of functional systems as a researcher would declare them: public names only, a few lines each."""

import pyro
import torch
from pyro.distributions import Bernoulli, Beta, Normal, Poisson, constraints

from voxelzoo.models import ObservedActivations, Parameter, SignalLayer, StickBreaking, SystemPrior


class EvenShares(StickBreaking):
    """A prior with a parameter: every system takes about the same share of what is left."""

    share = Parameter(constraint=constraints.unit_interval, start=0.1)

    def sticks(self, k, gamma):
        return Beta(100 * self.share, 100 * (1 - self.share))


class Falling(SystemPrior):
    """A prior without sticks: log weights that fall along a line, with some scatter."""

    fall = Parameter(start=0.0)

    def weights(self, n_systems, gamma):
        logit = pyro.sample("logit", Normal(-self.fall * torch.arange(n_systems), 0.1).to_event(1))
        return logit.softmax(-1)


class Counts(SignalLayer):
    """Maps of counts, whose log likelihood is not linear in the activations."""

    gain = Parameter(constraint=constraints.positive, start=2.0)

    def observe(self, j, subject, regressors, activations):
        activation = pyro.sample(f"activation_{j}", activations)
        rate = 1 + self.gain * activation @ regressors.T
        pyro.sample(f"counts_{j}", Poisson(rate).to_event(1), obs=subject.by_location)


class Misread(ObservedActivations):
    """Binary maps, some of whose values are wrong."""

    error = Parameter(constraint=constraints.interval(0, 0.5), start=0.02)

    def observe(self, j, subject, regressors, activations):
        truth = pyro.sample(f"activation_{j}", activations) @ regressors.T
        reading = Bernoulli(self.error + (1 - 2 * self.error) * truth)
        pyro.sample(f"maps_{j}", reading.to_event(1), obs=subject.by_location)
