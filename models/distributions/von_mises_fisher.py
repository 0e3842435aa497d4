"""The von Mises-Fisher distribution on the unit sphere in any dimension."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import Beta, TorchDistribution, constraints
from torch import Tensor
from torch.nn.functional import normalize

from voxelzoo.models.checks import InputError
from voxelzoo.models.distributions.bessel import log_scaled_normaliser, mean_resultant


class VonMisesFisher(TorchDistribution):
    """Unit vectors y with density C_M(κ) exp(κ μᵀy), with respect to the sphere's surface.

    Args:
        loc: The mean direction μ, of unit length. (..., M), with M ≥ 2.
        concentration: κ ≥ 0. (...)
    """

    arg_constraints: ClassVar[dict] = {"loc": constraints.sphere, "concentration": constraints.nonnegative}
    support = constraints.sphere

    def __init__(self, loc: Tensor, concentration: Tensor | float, validate_args: bool | None = None) -> None:
        if loc.ndim == 0 or loc.shape[-1] < 2:
            raise InputError(f"A direction needs at least 2 dimensions, got shape {tuple(loc.shape)}.")
        self.loc = loc
        self.concentration = torch.as_tensor(concentration, dtype=loc.dtype, device=loc.device)
        batch_shape = torch.broadcast_shapes(loc.shape[:-1], self.concentration.shape)
        super().__init__(batch_shape, loc.shape[-1:], validate_args)

    def expand(self, batch_shape: Sequence[int], _instance: Any = None) -> "VonMisesFisher":
        # The parameters keep their shapes, so that each normaliser is computed once.
        expanded = VonMisesFisher(self.loc, self.concentration, validate_args=False)
        expanded._batch_shape, expanded._validate_args = torch.Size(batch_shape), self._validate_args
        return expanded

    @property
    def mean(self) -> Tensor:
        length = mean_resultant(self.concentration, self.event_shape[0])
        return (length.unsqueeze(-1) * self.loc).expand(self.shape())

    def log_prob(self, value: Tensor) -> Tensor:
        if self._validate_args:
            self._validate_sample(value)
        # On the sphere 1 − μᵀy = ‖y − μ‖²/2, which keeps its digits when κ is large.
        versine = _squared_distance(value, self.loc) / 2
        result = log_scaled_normaliser(self.concentration, self.event_shape[0]) - self.concentration * versine
        return result.expand(torch.broadcast_shapes(result.shape, self.batch_shape))

    def entropy(self) -> Tensor:
        kappa, dimension = self.concentration.double(), self.event_shape[0]
        entropy = kappa * (1 - mean_resultant(kappa, dimension)) - log_scaled_normaliser(kappa, dimension)
        return entropy.to(self.loc.dtype).expand(self.batch_shape)

    @torch.no_grad()
    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        shape = self.shape(torch.Size(sample_shape))
        loc = normalize(self.loc.double(), dim=-1).expand(shape)
        versine = _sample_versine(self.concentration.double().expand(shape[:-1]), shape[-1]).unsqueeze(-1)
        noise = torch.randn_like(loc)
        tangent = normalize(noise - (noise * loc).sum(-1, keepdim=True) * loc, dim=-1)
        draw = (1 - versine) * loc + (versine * (2 - versine)).sqrt() * tangent
        return normalize(draw, dim=-1).to(self.loc.dtype)


def _squared_distance(first: Tensor, second: Tensor) -> Tensor:
    """If each vector meets many others, a matrix product in float64 spares the array of all differences."""
    if torch.broadcast_shapes(first.shape, second.shape).numel() < 2 * max(first.numel(), second.numel()):
        return (first - second).square().sum(-1)
    a, b = first.double(), second.double()
    return (a.square().sum(-1) + b.square().sum(-1) - 2 * torch.einsum("...m,...m->...", a, b)).to(
        second.dtype
    )


def _sample_versine(concentration: Tensor, dimension: int) -> Tensor:
    """Draw 1 − μᵀy by Wood's (1994) rejection sampler, arranged so that nothing cancels for large κ."""
    kappa, freedom = concentration.reshape(-1), dimension - 1
    result = torch.full_like(kappa, torch.nan)
    pending = kappa.isfinite().nonzero().squeeze(-1)
    while len(pending):
        k = kappa[pending]
        b = freedom / (2 * k + (4 * k**2 + freedom**2).sqrt())
        half = torch.full_like(k, freedom / 2)
        z = Beta(half, half).sample()
        versine, at_mode = 2 * b * z / (1 - (1 - b) * z), 2 * b / (1 + b)
        ratio = (at_mode + versine * (1 - at_mode)) / (at_mode * (2 - at_mode))
        accepted = k * (at_mode - versine) + freedom * ratio.log() >= torch.rand_like(k).log()
        result[pending[accepted]] = versine[accepted]
        pending = pending[~accepted]
    return result.reshape(concentration.shape)
