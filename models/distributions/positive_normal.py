"""The normal distribution truncated to positive values.

Everything is written in the standardised bound c = −loc/scale, and in the excess d = value/scale over
it. The textbook formulas cancel when c is large, so that side has its own.
"""

import math
from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution, constraints
from torch import Tensor
from torch.distributions.utils import broadcast_all, lazy_property
from torch.special import erfcx, log_ndtr, ndtr, ndtri

_LOG_SQRT_2PI = math.log(2 * math.pi) / 2
_FAR = 30.0


class PositiveNormal(TorchDistribution):
    """Normal(loc, scale) given that the value is positive, with reparameterised samples.

    `loc` and `scale` belong to the normal before truncation. `loc` may be many scales below 0.
    """

    arg_constraints: ClassVar[dict] = {"loc": constraints.real, "scale": constraints.positive}
    support = constraints.nonnegative
    has_rsample = True

    def __init__(self, loc: Tensor | float, scale: Tensor | float, validate_args: bool | None = None) -> None:
        self.loc, self.scale = broadcast_all(loc, scale)
        super().__init__(self.loc.shape, validate_args=validate_args)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "PositiveNormal":
        return PositiveNormal(
            self.loc.expand(batch_shape), self.scale.expand(batch_shape), self._validate_args
        )

    @lazy_property
    def _bound(self) -> Tensor:
        return -self.loc.double() / self.scale.double()

    @lazy_property
    def _moments(self) -> tuple[Tensor, Tensor]:
        return _excess_moments(self._bound)

    @lazy_property
    def mean(self) -> Tensor:
        return self.scale * self._moments[0].to(self.scale.dtype)

    @lazy_property
    def variance(self) -> Tensor:
        return self.scale**2 * self._moments[1].to(self.scale.dtype)

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        density = _log_density(self._bound, value.double() / self.scale).to(self.scale.dtype)
        return torch.where(value < 0, -math.inf, density - self.scale.log())

    def entropy(self) -> Tensor:
        return -self.expected_log_prob(self.mean, self.variance)

    def expected_log_prob(self, mean: Tensor, variance: Tensor) -> Tensor:
        """The mean of `log_prob` over any positive variable with these two moments."""
        return self.log_prob(mean) - variance / (2 * self.scale**2)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        bound = self._bound.expand(self.shape(torch.Size(sample_shape)))
        with torch.no_grad():
            survival = torch.rand_like(bound).clamp(min=1e-17)
            far = bound.clamp(min=5)
            by_tail = -2 * survival.log() / (far + (far**2 - 2 * survival.log()).sqrt())
            excess = torch.where(bound < 5, -ndtri(survival * ndtr(-bound)) - bound, by_tail).clamp(min=0)
            for _ in range(3):
                excess = _newton_step(bound, excess, survival)
        # One more step, from the root, has the gradient of the implicit function.
        excess = _newton_step(bound, excess, survival).to(self.scale.dtype)
        return (self.scale * excess).clamp(min=torch.finfo(excess.dtype).tiny)


def _newton_step(bound: Tensor, excess: Tensor, survival: Tensor) -> Tensor:
    """Move `excess` towards the point where P(d > excess) equals `survival`."""
    log_hazard = _log_hazard(bound + excess)
    log_survival = _log_density(bound, excess) - log_hazard
    return excess + (log_survival - survival.log()) / log_hazard.detach().exp()


def _log_density(bound: Tensor, excess: Tensor) -> Tensor:
    above, below = bound.clamp(min=0), bound.clamp(max=0)
    in_tail = _log_hazard(above) - excess * (above + excess / 2)
    in_bulk = -((below + excess) ** 2) / 2 - _LOG_SQRT_2PI - log_ndtr(-below)
    return torch.where(bound > 0, in_tail, in_bulk)


def _log_hazard(bound: Tensor) -> Tensor:
    """The log of the standard normal's density over its upper tail."""
    below, middle, far = bound.clamp(max=-1), bound.clamp(-1, _FAR), bound.clamp(min=_FAR)
    result = math.log(2 / math.pi) / 2 - erfcx(middle / math.sqrt(2)).log()
    if (bound < -1).any():
        result = torch.where(bound < -1, -(below**2) / 2 - _LOG_SQRT_2PI - log_ndtr(-below), result)
    if (bound > _FAR).any():
        result = torch.where(bound > _FAR, (far + 1 / (far + _fraction(far))).log(), result)
    return result


def _excess_moments(bound: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and variance of the excess."""
    hazard = math.sqrt(2 / math.pi) / erfcx(bound.clamp(min=-20) / math.sqrt(2))
    mean, variance = hazard - bound, 1 - hazard * (hazard - bound)
    if (bound > _FAR).any():
        far = bound.clamp(min=_FAR)
        fraction = _fraction(far)
        mean = torch.where(bound > _FAR, 1 / (far + fraction), mean)
        variance = torch.where(bound > _FAR, mean * (fraction - mean), variance)
    return mean, variance


def _fraction(bound: Tensor) -> Tensor:
    """2/(c + 3/(c + ...)), the rest of Laplace's continued fraction for the hazard."""
    result = torch.zeros_like(bound)
    for numerator in range(9, 1, -1):
        result = numerator / (bound + result)
    return result
