"""A coarse copy of all subjects' images on one grid of cells, in which to look for sources."""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple, Self

import torch
from torch import Tensor

from voxelzoo.inference.tfa.state import ReducedImages
from voxelzoo.models.tfa.locations import reach

_CELLS_PER_SOURCE = 20
_FEWEST_CELLS = 200
_ROWS = 600


class Cells(NamedTuple):
    """Cubes of `side` mm, shifted by the fraction `phase` (axis,). A subject may send `rows` images."""

    side: float
    phase: Tensor
    rows: int

    @classmethod
    def drawn(cls, sides: Sequence[float], axes: int, n_sources: int) -> Self:
        """Cells at a random phase, given the side that each subject asks for."""
        rows = max(_ROWS, 4 * n_sources) // len(sides)
        return cls(fmean(sides), torch.rand(axes, dtype=torch.float64), max(rows, 2))

    def corners(self, coordinates: Tensor) -> Tensor:
        """The number along each axis of the cell that each of some places is in. (place, axis)"""
        return (coordinates / self.side + self.phase.to(coordinates)).floor().long()

    def group(self, coordinates: Tensor) -> tuple[Tensor, Tensor]:
        """The cell of each of some places, with the cells in use counted from 0, and each cell's size."""
        corner = self.corners(coordinates)
        corner -= corner.amin(0)
        number = corner[:, 0]
        for along in corner.T[1:]:
            number = number * (along.max() + 1) + along
        return number.unique(return_inverse=True, return_counts=True)[1:]


class Sketch(NamedTuple):
    """Images summed within cells, and scaled so that white noise keeps its variance.

    Attributes:
        coordinates: The mean of each cell's locations. (cell, axis)
        counts: How many locations each cell has. (cell,)
        values: Images, or their leading principal components if there are many. (row, cell)
    """

    coordinates: Tensor
    counts: Tensor
    values: Tensor


def cell_side(n_sources: int, subject: ReducedImages) -> float:
    """The side of a cube that cuts each source's share of the mask into enough cells."""
    coordinates = subject.locations.coordinates
    n_cells = min(max(_CELLS_PER_SOURCE * n_sources, _FEWEST_CELLS), 2 * len(coordinates))
    return 1.6 * reach(coordinates, n_sources) * (n_sources / n_cells) ** (1 / coordinates.shape[1])


def sketched(cells: Cells, subject: ReducedImages, explained: tuple[Tensor, Tensor] | None = None) -> Sketch:
    """One subject's sketch, less the product of `explained`: weights (image, source) and source images."""
    coordinates = subject.locations.coordinates
    cell, counts = cells.group(coordinates)
    weights = subject.locations.weights

    def total(own: Tensor) -> Tensor:
        return summed(own if weights is None else own * weights.to(own), cell)

    counts, values = counts if weights is None else summed(weights, cell), total(subject.values)
    if explained is not None:
        values -= explained[0].to(values) @ total(explained[1])
    values /= counts.sqrt()
    if len(values) > cells.rows:
        values = _leading_rows(values, cells.rows)
    return Sketch((total(coordinates.T) / counts).T, counts, values)


def pooled(cells: Cells, sketches: Sequence[Sketch]) -> Sketch:
    """All subjects' rows, on the cells that any of them has. A subject is 0 where it has no data."""
    if len(sketches) == 1:
        return sketches[0]
    coordinates = torch.cat([sketch.coordinates for sketch in sketches])
    cell, sharers = cells.group(coordinates)
    own_cells = cell.split([len(sketch.counts) for sketch in sketches])
    rows = [summed(sketch.values, own, len(sharers)) for sketch, own in zip(sketches, own_cells, strict=True)]
    counts = summed(torch.cat([sketch.counts for sketch in sketches]), cell)
    return Sketch((summed(coordinates.T, cell) / sharers).T, counts / len(sketches), torch.cat(rows))


def summed(values: Tensor, cell: Tensor, n_cells: int | None = None) -> Tensor:
    """Sums of `values` (..., place) within each cell."""
    total = values.new_zeros(*values.shape[:-1], n_cells or int(cell.max()) + 1)
    return total.scatter_add_(-1, cell.expand_as(values), values)


def _leading_rows(values: Tensor, n_rows: int) -> Tensor:
    """Rows whose Gram matrix over cells is as near as can be to that of `values`."""
    if len(values) <= values.shape[1]:
        return torch.linalg.eigh((values @ values.T).double())[1][:, -n_rows:].T.to(values) @ values
    variance, directions = torch.linalg.eigh((values.T @ values).double())
    return (directions * variance.clamp(min=0).sqrt()).T[-n_rows:].to(values)
