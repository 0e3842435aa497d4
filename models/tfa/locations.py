"""Sums of axis-aligned Gaussians at a subject's locations, and the size of a share of those locations."""

import copy
import math
from typing import Self

import numpy as np
import torch
from torch import Tensor

_SMALLEST_EXPONENT = -20.0  # below this a source is 0 in effect, and products of it would be slow denormals
_BLOCK = 100_000  # values that stay in the cache
_PROBES = 40


def decay(exponent: Tensor) -> Tensor:
    """exp, kept clear of denormal numbers."""
    return exponent.clamp(min=_SMALLEST_EXPONENT).exp()


def reach(coordinates: Tensor, n_parts: int) -> float:
    """The radius of a ball, well inside the mask, that holds one in `n_parts` of all locations.

    It suits volumes, slices and surfaces alike, and does not depend on the order of the locations.
    """
    points = coordinates.cpu().double().numpy()
    fractions = np.arange(_PROBES) * (math.sqrt(5) - 1) / 2 % 1  # even, but in step with no grid
    probes = points[np.lexsort(points.round(3).T)[(fractions * len(points)).astype(int)]]
    distance = torch.cdist(torch.from_numpy(probes), torch.from_numpy(points)).numpy()
    distance[distance < 1e-5 * distance.max()] = distance.max()  # a place is not its own neighbour
    rank = max(len(points) // n_parts - 2, 0)
    return float(np.quantile(np.partition(distance, rank)[:, rank], 0.1))


def spacing(coordinates: Tensor) -> float:
    """The distance between neighbouring locations, taken as that of the sixth nearest."""
    return reach(coordinates, max(len(coordinates) // 7, 1))


class Locations:
    """Locations anywhere. `coordinates` is (location, axis).

    The methods take Gaussians height · exp(−Σ_axes sharpness (r − centre)²), of which each source is a sum.
    `height` is (term, source), `centre` (source, axis) and `sharpness` (term, source, axis).

    Attributes:
        weights: What each location counts for in sums. None is 1 for all.
    """

    weights: Tensor | None = None

    def __init__(self, coordinates: Tensor) -> None:
        self.coordinates = coordinates

    @staticmethod
    def of(coordinates: Tensor) -> "Locations":
        """A `Lattice` if these are many and fill much of an axis-aligned grid, or else plain locations."""
        if len(coordinates) > 1500 and coordinates.shape[1] > 1:
            lattice = Lattice(coordinates)
            if math.prod(lattice.shape) < 12 * len(coordinates):
                return lattice
        return Locations(coordinates)

    def weighted(self, weights: Tensor | None) -> Self:
        """The same locations, with their weights multiplied by some more."""
        if weights is None:
            return self
        other = copy.copy(self)
        other.weights = weights if self.weights is None else weights * self.weights
        return other

    def sum(self, values: Tensor) -> Tensor:
        """The weighted sum of `values` (..., location)."""
        return values.sum(-1) if self.weights is None else values @ self.weights

    def images(self, height: Tensor, centre: Tensor, sharpness: Tensor) -> Tensor:
        """Each source at each location. The exponents are a matrix product with (1, r, r²)."""
        constant = height.log() - (sharpness * centre**2).sum(-1)
        coefficients = torch.cat([constant.unsqueeze(-1), 2 * sharpness * centre, -sharpness], -1)
        points = self.coordinates.T
        return decay(coefficients @ torch.cat([torch.ones_like(points[:1]), points, points**2])).sum(0)

    def totals(self, height: Tensor, centre: Tensor, sharpness: Tensor) -> Tensor:
        """Each source's sum over the locations."""
        return self.sum(self.images(height, centre, sharpness))


class Lattice(Locations):
    """Locations on an axis-aligned grid, where a Gaussian is an outer product of one profile per axis."""

    def __init__(self, coordinates: Tensor) -> None:
        super().__init__(coordinates)
        self.ticks, self.place = [], torch.zeros_like(coordinates[:, 0], dtype=torch.long)
        for axis in coordinates.T:
            ticks, position = axis.round(decimals=9).unique(return_inverse=True)
            self.ticks.append(ticks)
            self.place = self.place * len(ticks) + position
        self.shape = [len(ticks) for ticks in self.ticks]

    def images(self, height: Tensor, centre: Tensor, sharpness: Tensor) -> Tensor:
        leading, last = self._profiles(height, centre, sharpness)
        size = _BLOCK // math.prod(self.shape) + 1
        blocks = zip(leading.permute(1, 2, 0).split(size), last.transpose(0, 1).split(size), strict=True)
        return torch.cat([(left @ right).flatten(1).index_select(1, self.place) for left, right in blocks])

    def totals(self, height: Tensor, centre: Tensor, sharpness: Tensor) -> Tensor:
        leading, last = self._profiles(height, centre, sharpness)
        weights = last.new_ones(len(self.place)) if self.weights is None else self.weights
        counts = last.new_zeros(math.prod(self.shape)).index_add(0, self.place, weights)
        counts = counts.reshape(-1, self.shape[-1])
        return (leading @ counts * last).sum((0, 2))

    def _profiles(self, height: Tensor, centre: Tensor, sharpness: Tensor) -> tuple[Tensor, Tensor]:
        """The Gaussians over all axes but the last, and over the last. Both are (term, source, place)."""
        *others, last = (
            decay(-sharpness[..., axis, None] * (ticks - centre[:, axis, None]) ** 2)
            for axis, ticks in enumerate(self.ticks)
        )
        leading = height.unsqueeze(-1)
        for profile in others:
            leading = (leading.unsqueeze(-1) * profile.unsqueeze(-2)).flatten(-2)
        return leading, last
