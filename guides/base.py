"""What all guides share: group factors on the guide itself, and one part for each subject."""

from collections.abc import Sequence
from typing import Any, Generic, TypeVar

from voxelzoo.models.checks import InputError
from voxelzoo.models.parts import Part, Program
from voxelzoo.models.study import Study, subject_plate


class Factors(Part):
    """One subject's share of a guide."""

    def sample(self, j: int) -> Any:
        """The Pyro sites of subject `j`."""
        raise NotImplementedError


F = TypeVar("F", bound=Factors)


class Guide(Program, Generic[F]):
    """A factorised posterior.

    Attributes:
        subjects: Each subject's factors. They may be recomputed or read from disk on each access, until
            the guide is first run as a Pyro program; from then on it holds them.
    """

    subjects: Sequence[F] = ()

    def sample_group(self) -> None:
        """The Pyro sites that all subjects share, if there are any."""

    def forward(self, study: Study) -> None:
        self.sample_group()
        for j in subject_plate(len(self.subjects)):
            self.subjects[j].sample(j)

    def __call__(self, study: Study) -> None:
        if isinstance(study, Study) and len(study.subjects) != len(self.subjects):
            raise InputError(f"The guide has {len(self.subjects)} subjects, the study {len(study.subjects)}.")
        self.subjects = list(self.subjects)
        super().__call__(study)
