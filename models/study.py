"""The tensor-only argument of every model and guide."""

from collections.abc import Iterator, Sequence
from dataclasses import KW_ONLY, field
from operator import methodcaller
from typing import Generic, Self, TypeVar

import torch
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


class Study(Record, Generic[S]):
    """A group of subjects, and the dtype in which Pyro programs and bulk arithmetic treat them.

    Attributes:
        blanks: The subjects without their values, if those can be made without reading any.
    """

    subjects: Sequence[S]
    _: KW_ONLY
    dtype: torch.dtype = torch.float32
    blanks: Sequence[S] = field(default=(), repr=False)

    def plate(self) -> Iterator[tuple[int, S]]:
        """Each subject with its index. Subjects are independent, given what was drawn before them."""
        for index in subject_plate(len(self.subjects)):
            yield index, self.subjects[index].to(self.dtype)

    def without_values(self) -> Self:
        """The same experiment with no measurements, on which a model simulates."""
        blanks = self.blanks or Lazy.map(methodcaller("without_values"), self.subjects)
        return self.replace(subjects=blanks, blanks=())


def subject_plate(n_subjects: int) -> Iterator[int]:
    """Each index, in a block of its own, so that every subject can reuse one enumeration dimension.

    It is no sequential `pyro.plate`, since autoguides refuse those.
    """
    for index in range(n_subjects):
        with MarkovMessenger(history=0):
            yield index
