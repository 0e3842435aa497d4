"""Source shapes: the image that a centre and a width make."""

import math

import numpy as np
import torch
from torch import Tensor

from voxelzoo.models.parts import Part

_SMALLEST_EXPONENT = -30.0  # below this a source is 0 in effect, and its square would be a slow denormal
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(5)


class Shape(Part):
    """The spatial form of a source. Coordinates are (location, axis), centres (..., source, axis)."""

    def images(self, coordinates: Tensor, centre: Tensor, log_width: Tensor) -> Tensor:
        """F. (..., source, location)"""
        raise NotImplementedError

    def moments(
        self,
        coordinates: Tensor,
        centre: Tensor,
        centre_variance: Tensor,
        log_width: Tensor,
        log_width_sd: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """⟨F⟩ (source, location) and Σ_locations ⟨F²⟩ (source,), for normal centres and log widths."""
        raise NotImplementedError

    def slopes(self, coordinates: Tensor, centre: Tensor, log_width: Tensor) -> Tensor:
        """∂ log F by each coordinate of the centre, then by the log width. (source, parameter, location)"""
        raise NotImplementedError


class Blob(Shape):
    """F = exp(−‖r − centre‖² / width). The width is in mm², and is twice the blob's variance."""

    def images(self, coordinates: Tensor, centre: Tensor, log_width: Tensor) -> Tensor:
        distance = (coordinates.T - centre.unsqueeze(-1)).square().sum(-2)
        return (-distance / log_width.exp().unsqueeze(-1)).clamp(min=_SMALLEST_EXPONENT).exp()

    def moments(
        self,
        coordinates: Tensor,
        centre: Tensor,
        centre_variance: Tensor,
        log_width: Tensor,
        log_width_sd: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """The centre integrates out exactly, and the log width by Gauss-Hermite quadrature."""
        weight = centre.new_tensor(_WEIGHTS / math.sqrt(2 * math.pi))
        width = (log_width + log_width_sd * centre.new_tensor(_NODES).unsqueeze(-1)).exp()
        both = _smoothed(coordinates, centre, centre_variance, torch.stack([width, width / 2]).unsqueeze(-1))
        mean, square = both.unbind()
        return torch.tensordot(weight, mean, dims=1), weight @ square.sum(-1)

    def slopes(self, coordinates: Tensor, centre: Tensor, log_width: Tensor) -> Tensor:
        offset = coordinates.T - centre.unsqueeze(-1)
        return (
            torch.cat([2 * offset, offset.square().sum(1, keepdim=True)], 1) / log_width.exp()[:, None, None]
        )


def _smoothed(coordinates: Tensor, centre: Tensor, variance: Tensor, width: Tensor) -> Tensor:
    """Π_axes (1 + 2s²/b)^(−½) exp(−(r − m)²/(b + 2s²)), its exponent a matrix product with (1, r, r²)."""
    sharpness = 1 / (width + 2 * variance)
    constant = ((width * sharpness).log() / 2 - sharpness * centre**2).sum(-1, keepdim=True)
    coefficients = torch.cat([constant, 2 * sharpness * centre, -sharpness], -1)
    powers = torch.cat([torch.ones_like(coordinates[:, :1]), coordinates, coordinates**2], -1)
    return (coefficients @ powers.T).clamp(min=_SMALLEST_EXPONENT).exp()
