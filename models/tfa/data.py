"""Brain images and their coordinates as tensors."""

from collections.abc import Sequence
from dataclasses import KW_ONLY, field
from typing import Self

import pyro
from torch import Tensor

from voxelzoo.models.study import Study, Subject


class SubjectImages(Subject):
    """One subject's images, or a batch of them.

    Attributes:
        values: (image, location)
        coordinates: (location, axis) in mm.
        n_images: How many images the subject has in all.
        rows: Which images a batch holds.
        location_weight: How many of the subject's locations each location of a batch stands for.
        columns: Which locations a batch holds.
        mask: For a batch, the coordinates of all locations.
        follows: For each of all images, whether it is the next in its run after the one before it.
        condition: For each of all images, the index of its condition, or −1 if that is unknown.
        fitted_at: For new images of a fitted subject, each location's index among the fit's.
    """

    coordinates: Tensor
    n_images: int
    rows: Tensor | None = None
    location_weight: float = 1.0
    columns: Tensor | None = None
    mask: Tensor | None = None
    follows: Tensor | None = None
    condition: Tensor | None = None
    fitted_at: Tensor | None = None

    def batch(self, rows: Tensor, columns: Tensor) -> Self:
        """Some images at some locations. If they are random, the batch's log density is unbiased."""
        assert self.values is not None
        return self.replace(
            values=self.values[rows.unsqueeze(-1), columns],
            coordinates=self.coordinates[columns],
            rows=rows,
            columns=columns,
            mask=self.coordinates,
            location_weight=len(self.coordinates) / len(columns),
        )

    def plate(self, j: int) -> pyro.plate:
        """The plate over the images of subject `j`. It gives the indices of those at hand."""
        return pyro.plate(f"image_plate_{j}", self.n_images, subsample=self.rows, dim=-1)


class ImageStudy(Study[SubjectImages]):
    """Subjects whose coordinates are in one space.

    Attributes:
        hierarchical: Whether the subjects' sources lie around a template.
        joint_weights: Whether a subject's weights are one event, and not in a plate over its images.
        fitted: For images that come after a fit, each subject's index in that fit, or None if it is new.
        example: One of the first subject's images, and its index, for showing without reading them all.
    """

    _: KW_ONLY
    hierarchical: bool = False
    joint_weights: bool = False
    fitted: Sequence[int | None] = field(default=(), repr=False)
    example: tuple[Tensor, int] | None = field(default=None, repr=False)

    def without_values(self) -> Self:
        return super().without_values().replace(example=None)
