"""Activation maps as tensors."""

import torch
from torch import Tensor

from voxelzoo.models.records import Record
from voxelzoo.models.study import Study, Subject


class Design(Record):
    """What each of a subject's maps measures.

    Attributes:
        matrix: X, which maps conditions to observations. (observation, condition)
        partition: Which independent repeat each observation belongs to, from 0. (observation,)
    """

    matrix: Tensor
    partition: Tensor

    @property
    def n_partitions(self) -> int:
        """The number of independent repeats."""
        return int(self.partition.max()) + 1

    def blocks(self) -> Tensor:
        """X for each partition, with the rows of the others set to 0. (partition, observation, condition)"""
        return self.matrix * self._rows().unsqueeze(-1)

    def split_missing(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """Zero what is missing from `values` (observation, location), and say what is present.

        A location is present in a partition if all of that partition's maps have it. The second result
        is (partition, location).
        """
        present = self._rows().to(values.dtype) @ (~values.isfinite()).to(values.dtype) == 0
        return values.where(present[self.partition], 0), present

    def _rows(self) -> Tensor:
        return self.partition == torch.arange(self.n_partitions, device=self.partition.device).unsqueeze(-1)


class SubjectMaps(Subject):
    """One subject's maps. `values` is (observation, location), with NaN where data is missing."""


class MapStudy(Study[SubjectMaps]):
    """Subjects who share their locations and their design."""

    design: Design
    n_locations: int
