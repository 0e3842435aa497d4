"""Discrete draws that carry a gradient."""

from collections.abc import Sequence

from pyro.distributions import Bernoulli, OneHotCategorical
from torch import Tensor
from torch.nn.functional import softplus


class StraightThroughBernoulli(Bernoulli):
    """A Bernoulli whose draws are exactly 0 or 1, with the gradient of their probability.

    If the model's log density is linear in each draw, its slope is f(1) − f(0). The gradient of the ELBO
    is then unbiased, and as quiet as if each draw had been enumerated with the others held fixed.
    """

    has_rsample = True

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.sample(sample_shape) + (self.probs - self.probs.detach())

    def log_prob(self, value: Tensor) -> Tensor:
        # The path through the draw already gives the entropy's gradient; the score would only add noise.
        logits = self.logits.detach()
        return value * logits - softplus(logits)


class StraightThroughOneHot(OneHotCategorical):
    """The same for a one-hot choice, in whose entries the model's log density must be linear."""

    has_rsample = True

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.sample(sample_shape) + (self.probs - self.probs.detach())

    def log_prob(self, value: Tensor) -> Tensor:
        return (value * self.logits.detach()).sum(-1)
