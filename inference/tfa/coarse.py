"""Large images averaged within small cells, on which most of a fit is done at a fraction of the cost.

If the sources were constant within each cell, the ELBO of these averages would be that of the images.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, TypeVar

from voxelzoo.inference.subjects import Subjects
from voxelzoo.inference.tfa.sketch import Cells, summed
from voxelzoo.inference.tfa.state import ReducedImages
from voxelzoo.models.tfa.locations import Locations, spacing

T = TypeVar("T")

_CELLS_PER_SOURCE = 300
_FEWEST_CELLS = 8000


def coarsened(subject: ReducedImages, n_sources: int) -> ReducedImages | None:
    """The averages within cells of a few locations along each axis, unless too few cells would be left."""
    coordinates = subject.locations.coordinates
    spare = len(coordinates) / max(_CELLS_PER_SOURCE * n_sources, _FEWEST_CELLS)
    if (across := int(spare ** (1 / coordinates.shape[1]))) < 2:
        return None
    step, origin = spacing(coordinates), coordinates.amin(0)
    cells = Cells(across * step, coordinates.new_tensor(0.5 / across), 0)
    cell, counts = cells.group(coordinates - origin)
    corners = summed(cells.corners(coordinates - origin).T, cell).T // counts.unsqueeze(1)
    middles = origin + step * (across * corners.double() + (across - 1) / 2)  # a lattice, whatever the grid
    locations = Locations.of(middles).weighted(counts.double())
    values, energy = summed(subject.values, cell).div_(counts), summed(subject.energy, cell) / counts
    return ReducedImages(values, locations, energy, subject.design)


def is_large(subject: ReducedImages) -> bool:
    """Whether a subject has a coarse copy."""
    return subject.coarse is not None


class CoarseSubjects(Subjects[ReducedImages]):
    """The coarse copies of some subjects, wherever those are kept. A small subject stands for itself."""

    def __init__(self, subjects: Subjects[ReducedImages]) -> None:
        self.fine = subjects

    def __len__(self) -> int:
        return len(self.fine)

    def gather(self, function: Callable[..., T], *states: Sequence) -> list[T]:
        return self.fine.gather(partial(_coarsely, function), *states)

    def lazily(self, function: Callable[..., T], *states: Sequence) -> Sequence[T]:
        return self.fine.lazily(partial(_coarsely, function), *states)

    def sweep(self, step: Callable, before: Sequence) -> tuple[Sequence, Any]:
        return self.fine.sweep(partial(_coarsely, step), before)


def _coarsely(function: Callable[..., T], subject: ReducedImages, *states: Any) -> T:
    return function(subject.coarse or subject, *states)
