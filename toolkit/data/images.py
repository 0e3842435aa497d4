"""Brain images with coordinates."""

from collections.abc import Sequence
from typing import Any

from voxelzoo.data.base import Data, end_to_end, space_at
from voxelzoo.models.checks import InputError


class Images(Data):
    """Brain images with the coordinates of their locations.

    Args:
        values: One subject's images (image, location), or a list with an item per subject: its images, or
            a list of runs of them.
        coordinates: (location, axis) in mm: one array for all subjects, or one for each.
        subjects: The subjects' labels.
        space: Where the locations are, in place of `coordinates`.

    Attributes:
        values: Each subject's images, with its runs joined.
        run_lengths: The number of images in each run of each subject.
    """

    def __init__(
        self, values: Any, coordinates: Any = None, *, subjects: Sequence | None = None, space: Any = None
    ) -> None:
        super().__init__()
        blocks, owned = self._group(values, subjects, space if coordinates is None else space_at(coordinates))
        self.values = end_to_end(blocks, owned)
        self.run_lengths = [[len(blocks[index]) for index in own] for own in owned]
        for label, own in zip(self.subjects, self.spaces, strict=True):
            if own.coordinates is None:
                raise InputError(
                    f"Subject {label}: the locations have no coordinates, and sources need them. "
                    "Data on vertices needs its surfaces (--mesh)."
                )

    def facts(self, j: int) -> dict[str, Any]:
        return {"runs": len(self.run_lengths[j]), "images": sum(self.run_lengths[j])}
