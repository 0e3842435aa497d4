"""Activation maps as tensors."""

from dataclasses import field

import torch
from torch import Tensor

from voxelzoo.models.records import Record
from voxelzoo.models.study import Study, Subject


class Design(Record):
    """What each of a subject's maps in one data set measures.

    Attributes:
        matrix: X, which maps conditions to observations. (observation, condition)
        partition: Which independent repeat each observation belongs to, from 0. (observation,)
        weight: The multiplier of the data set's log likelihood.
    """

    matrix: Tensor
    partition: Tensor
    weight: float = 1.0

    @property
    def n_partitions(self) -> int:
        """The number of independent repeats."""
        return int(self.partition.max()) + 1

    def blocks(self) -> Tensor:
        """X for each partition, with the rows of the others set to 0. (partition, observation, condition)"""
        return self.matrix * self._rows().unsqueeze(-1)

    def own_rows(self) -> Tensor | None:
        """The map of each (partition, condition), if each has exactly one, so that nothing need be solved."""
        (row, condition), size = self.matrix.nonzero().T, self.matrix.shape[1]
        cell = self.partition[row] * size + condition
        plain = (
            len(self.matrix)
            == len(row.unique())
            == len(row)
            == len(cell.unique())
            == self.n_partitions * size
        )
        return (
            cell.argsort().reshape(-1, size) if plain and (self.matrix[row, condition] == 1).all() else None
        )

    def by_partition(self, values: Tensor) -> Tensor:
        """Sums (partition, ...) of values (observation, ...)."""
        return values.new_zeros(self.n_partitions, *values.shape[1:]).index_add_(0, self.partition, values)

    def present(self, values: Tensor) -> Tensor:
        """Where all of a partition's maps (observation, location) have data. (partition, location)"""
        # A sum of zeros stays 0, unless one of them came from NaN or infinity.
        return self.by_partition(values * 0) == 0

    def split_missing(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """`values` with 0 for the partitions that are not `present`, and where they are."""
        present = self.present(values)
        return values.where(present[self.partition], 0), present

    def estimates(self, values: Tensor) -> Tensor:
        """The mean of the partitions' estimates, and NaN where none is present. (condition, location)"""
        values, present = self.split_missing(values.double())
        if (rows := self.own_rows()) is not None:
            return values[rows].sum(0) / present.sum(0)
        blocks = self.blocks().double()
        measured = blocks.any(1).double().T @ present.double()
        total = torch.linalg.pinv(blocks).sum(0) @ values
        return (total / measured.clamp(min=1)).where(present.any(0), torch.nan)

    def _rows(self) -> Tensor:
        return self.partition == torch.arange(self.n_partitions, device=self.partition.device).unsqueeze(-1)


class SubjectMaps(Subject):
    """One subject's maps.

    Attributes:
        values: The maps of all of its data sets, with NaN where data is missing. (observation, location)
        index: Its place in the study.
        datasets: The data sets that it takes part in.
    """

    index: int
    datasets: tuple[int, ...] = (0,)


class MapStudy(Study[SubjectMaps]):
    """Subjects who share their locations, and the design of each data set.

    Attributes:
        probes: An even sample of the locations that have data, from which starts are made.
        measured: For each data set, the partitions in which each subject has data. (subject, partition)
    """

    designs: list[Design]
    n_locations: int
    probes: Tensor | None = None
    measured: list[Tensor] = field(default_factory=list)

    def pieces(self, subject: SubjectMaps) -> dict[int, Tensor | None]:
        """A subject's maps (observation, location) in each of its data sets."""
        if subject.values is None:
            return dict.fromkeys(subject.datasets)
        sizes = [len(self.designs[dataset].matrix) for dataset in subject.datasets]
        return dict(zip(subject.datasets, subject.values.split(sizes), strict=True))
