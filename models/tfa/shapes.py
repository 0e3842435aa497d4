"""Source shapes: the image that a centre and a width make."""

import math
from abc import abstractmethod
from functools import cache
from typing import ClassVar

import torch
from torch import Tensor

from voxelzoo.models.parts import Part
from voxelzoo.models.tfa.locations import Locations, decay


class Shape(Part):
    """The spatial form of a source. A new shape needs only `images`; overriding the rest makes it fast.

    Coordinates are (location, axis). A source's *parameters* are its centre's coordinates followed by its
    log widths. A width is in mm², so that a source falls off over a distance of about its square root.
    """

    free_methods: ClassVar[tuple[str, ...]] = ("images", "widths", "moments", "derivatives")

    @abstractmethod
    def images(self, coordinates: Tensor, centre: Tensor, log_width: Tensor) -> Tensor:
        """F (..., source, location), of centres (..., source, axis) and log widths (..., source, *widths)."""

    def widths(self, n_axes: int) -> tuple[int, ...]:
        """The shape of one source's log width: `()`, or `(n_axes,)` for a width along each axis."""
        return ()

    @property
    def weighs_locations(self) -> bool:
        """Whether `moments` is the library's, which is known to sum with `Locations.sum`."""
        return type(self).moments.__module__.startswith("voxelzoo.")

    def split(self, parameters: Tensor, n_axes: int) -> tuple[Tensor, Tensor]:
        """The centres and log widths in `parameters` (..., source, parameter)."""
        log_width = parameters[..., n_axes:].reshape(*parameters.shape[:-1], *self.widths(n_axes))
        return parameters[..., :n_axes], log_width

    def at(self, coordinates: Tensor, parameters: Tensor) -> Tensor:
        """`images`, of `parameters` (..., source, parameter)."""
        return self.images(coordinates, *self.split(parameters, coordinates.shape[1]))

    def moments(self, locations: Locations, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        """⟨F⟩ (source, location) and Σ⟨F²⟩ (source,), under normal parameters. Σ is `locations.sum`."""
        nodes, weights = (tensor.to(mean) for tensor in _cubature(mean.shape[1]))
        images = self.at(locations.coordinates, mean + sd * nodes)
        return (weights.unsqueeze(-1) * images).sum(0), (weights * locations.sum(images.square())).sum(0)

    def derivatives(self, coordinates: Tensor, parameters: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        """∂F (source, parameter, location) and Σ_locations pull · ∂²F (source, parameter, parameter).

        Both are by a source's own parameters. They only steer the search, so they need not be exact.
        """
        step = 0.03
        shifts = step * torch.eye(parameters.shape[1]).to(parameters).unsqueeze(1)
        shifted = torch.stack([parameters + shifts, parameters - shifts]).detach().requires_grad_()
        with torch.enable_grad():
            images = self.at(coordinates, shifted)
            (slopes,) = torch.autograd.grad((images * pull).sum(), shifted)
        first, second = (
            (pair[0] - pair[1]).transpose(0, 1) / (2 * step) for pair in (images.detach(), slopes)
        )
        return first, (second + second.mT) / 2


class _Gaussian(Shape):
    """F = exp(−Σ_axes (r − centre)² / width), with one width for all axes or one for each."""

    def __init_subclass__(cls) -> None:
        """The exact moments and derivatives hold only for these images, so others get the general ones."""
        for name in ("moments", "derivatives") if cls.images is not _Gaussian.images else ():
            if getattr(cls, name) is getattr(_Gaussian, name):
                setattr(cls, name, getattr(Shape, name))
        super().__init_subclass__()

    def images(self, coordinates: Tensor, centre: Tensor, log_width: Tensor) -> Tensor:
        by_axis = log_width if self.widths(coordinates.shape[1]) else log_width.unsqueeze(-1)
        offset = coordinates.T.contiguous() - centre.unsqueeze(-1)
        return decay((offset.square() * -(-by_axis).exp().unsqueeze(-1)).sum(-2))

    def moments(self, locations: Locations, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
        """Log widths integrate out by cubature, and each coordinate μ ~ Normal(m, s²) exactly:

        ⟨exp(−(r − μ)²/b)⟩ = (1 + 2s²/b)^(−½) exp(−(r − m)²/(b + 2s²)). F² is F with half the width b.
        """
        n_axes = locations.coordinates.shape[1]
        nodes, weights = (tensor.to(mean) for tensor in _cubature(mean.shape[1] - n_axes))
        width = (mean[:, n_axes:] + sd[:, n_axes:] * nodes).exp()
        width = torch.stack([width, width / 2])
        sharpness = 1 / (width + 2 * sd[:, :n_axes] ** 2)
        height, centre = weights * ((width * sharpness).log().sum(-1) / 2).exp(), mean[:, :n_axes]
        return (
            locations.images(height[0], centre, sharpness[0]),
            locations.totals(height[1], centre, sharpness[1]),
        )

    def derivatives(self, coordinates: Tensor, parameters: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
        """With s = ∂ log F, ∂F = F s and ∂²F = F (s sᵀ + ∂s)."""
        n_axes = coordinates.shape[1]
        sharpness = (-parameters[:, n_axes:]).exp()
        offset = coordinates.T.contiguous() - parameters[:, :n_axes, None]
        by_centre = offset * sharpness.unsqueeze(-1)
        by_axis = offset.mul_(by_centre)
        distance, each = by_axis.sum(1, keepdim=True), self.widths(n_axes)
        slopes, images = torch.cat([by_centre.mul_(2), by_axis if each else distance], 1), decay(-distance)
        pulled = images * pull.unsqueeze(1)
        first, total = (slopes @ pulled.mT).squeeze(-1), pulled.sum(-1)
        diagonal = torch.cat([(2 * total * sharpness).expand(-1, n_axes), first[:, n_axes:]], 1)
        second = (slopes * pulled) @ slopes.mT - diagonal.diag_embed()
        mixed = first[:, :n_axes].diag_embed() if each else first[:, :n_axes, None]
        second[:, :n_axes, n_axes:] -= mixed
        second[:, n_axes:, :n_axes] -= mixed.mT
        return slopes.mul_(images), second


class Blob(_Gaussian):
    """F = exp(−‖r − centre‖² / width). The width is in mm², and is twice the blob's variance."""


class Ellipsoid(_Gaussian):
    """F = exp(−Σ_axes (r − centre)² / width), with a width in mm² along each axis."""

    def widths(self, n_axes: int) -> tuple[int, ...]:
        return (n_axes,)


@cache
def _cubature(n_dimensions: int) -> tuple[Tensor, Tensor]:
    """Nodes (node, 1, dimension) and positive weights (node, 1) that integrate cubics of a standard normal.

    In one dimension this is the Gauss-Hermite rule of three nodes, which is exact up to degree 5.
    """
    squared_radius = max(n_dimensions, 3)
    axes = math.sqrt(squared_radius) * torch.eye(n_dimensions, dtype=torch.float64)
    nodes = torch.cat([axes, -axes, 0 * axes[:1]])
    weights = nodes.new_tensor(
        [0.5 / squared_radius] * 2 * n_dimensions + [1 - n_dimensions / squared_radius]
    )
    return nodes[weights > 0].unsqueeze(1), weights[weights > 0].unsqueeze(1)
