"""The tensor-only argument of every model and guide."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext
from dataclasses import KW_ONLY, field
from operator import methodcaller
from typing import Generic, Self, TypeVar

import torch
from pyro import poutine
from pyro.poutine.markov_messenger import MarkovMessenger
from torch import Tensor

from voxelzoo.models.lazy import Lazy
from voxelzoo.models.records import Record


class Subject(Record):
    """One subject's data. Without `values` it still describes the experiment, and can be simulated."""

    values: Tensor | None

    def without_values(self) -> Self:
        """The same experiment with no measurements."""
        return self.replace(values=None)


class SubjectValues(Subject):
    """A subject of a model that belongs to no family. `values` is (observation, location)."""

    n_observations: int
    n_locations: int


S = TypeVar("S", bound=Subject)


class Batch(Record):
    """The part of a study that one step of SVI sees.

    Attributes:
        subjects: The indices of its subjects.
        columns: For every subject, the locations that its values have been cut down to. None is all.
        sizes: How many locations every subject has in all.
    """

    subjects: list[int]
    columns: list[Tensor] | None
    sizes: list[int]

    def location_weight(self, j: int) -> float:
        """How many of subject j's locations each one in the batch stands for."""
        return 1.0 if self.columns is None else self.sizes[j] / len(self.columns[j])


class Study(Record, Generic[S]):
    """A group of subjects, and the dtype in which Pyro programs and bulk arithmetic treat them.

    Attributes:
        blanks: The subjects without their values, if those can be made without reading any.
        batch: The part of it that programs are to score, if not all.
    """

    subjects: Sequence[S]
    _: KW_ONLY
    dtype: torch.dtype = torch.float32
    blanks: Sequence[S] = field(default=(), repr=False)
    batch: Batch | None = field(default=None, repr=False)

    def indices(self) -> Sequence[int]:
        """The subjects to score."""
        return range(len(self.subjects)) if self.batch is None else self.batch.subjects

    def each(self) -> Iterator[int]:
        """Each of `indices` in a block of its own, so that every subject can reuse one enumeration dimension.

        It is no sequential `pyro.plate`, since autoguides refuse those.
        """
        weight = len(self.subjects) / max(len(self.indices()), 1)
        for index in self.indices():
            with MarkovMessenger(history=0), nullcontext() if weight == 1 else poutine.scale(scale=weight):
                yield index

    def plate(self) -> Iterator[tuple[int, S]]:
        """Each subject with its index. Subjects are independent, given what was drawn before them."""
        for index in self.each():
            yield index, self.subjects[index].to(self.dtype)

    def without_values(self) -> Self:
        """The same experiment with no measurements, on which a model simulates."""
        blanks = self.blanks or Lazy.map(methodcaller("without_values"), self.subjects)
        return self.replace(subjects=blanks, blanks=())
