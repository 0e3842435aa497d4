"""A stationary first-order autoregressive process."""

from typing import ClassVar

import torch
from pyro.distributions import Normal, TorchDistribution, constraints
from torch import Tensor


class Autoregressive(TorchDistribution):
    """Series (time, series) in which x_t − m_t = link_t (x_{t−1} − m_{t−1}) + sd √(1 − link_t²) ε_t.

    Every value has the SD `sd`. `link` is (time,), and is 0 at the first time and after any break.
    """

    arg_constraints: ClassVar[dict[str, constraints.Constraint]] = {}
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(self, mean: Tensor, sd: Tensor, link: Tensor) -> None:
        self.loc, self.link = mean, link.unsqueeze(-1)
        self.innovation = Normal(torch.zeros_like(mean), sd * (1 - self.link**2).sqrt())
        super().__init__(event_shape=mean.shape)

    @property
    def mean(self) -> Tensor:
        return self.loc

    def rsample(self, sample_shape: tuple[int, ...] = ()) -> Tensor:
        steps = list(self.innovation.rsample(sample_shape).unbind(-2))
        for t in range(1, len(steps)):
            steps[t] = steps[t] + self.link[t] * steps[t - 1]
        return self.loc + torch.stack(steps, -2)

    def log_prob(self, value: Tensor) -> Tensor:
        deviation = value - self.loc
        return self.innovation.log_prob(deviation - self.link * deviation.roll(1, -2)).sum((-2, -1))
