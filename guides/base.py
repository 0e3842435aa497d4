"""What all guides share: group factors on the guide itself, and one part for each subject."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any, Generic, Self, TypeVar

from pyro import poutine

from voxelzoo.guides.completion import Completion
from voxelzoo.models.checks import InputError
from voxelzoo.models.parameters import Running
from voxelzoo.models.parts import Part
from voxelzoo.models.program import Program
from voxelzoo.models.study import Study


class Factors(Part):
    """One subject's share of a guide."""

    def sample(self, j: int) -> Any:
        """The Pyro sites of subject `j`, if it has any that the guide does not draw itself."""


F = TypeVar("F", bound=Factors)


class Guide(Program, Generic[F]):
    """A factorised posterior.

    Attributes:
        subjects: Each subject's factors. They may be recomputed or read from disk on each access, until
            the guide is first run as a Pyro program; from then on it holds them.
        completion: The factors that SVI added, for a model with other sites or from a user's own guide.
    """

    subjects: Sequence[F] = ()
    completion: Completion | None = field(default=None, kw_only=True, repr=False)

    def sample_group(self) -> None:
        """The Pyro sites that all subjects share, if there are any."""

    def forward(self, study: Study) -> None:
        self.sample_group()
        for j in study.each() if self.subjects else ():
            self.subjects[j].sample(j)

    def by_hand(self) -> Self:
        """The guide without its completion."""
        return self.replace(completion=None, stored=None)

    def only_completion(self, study: Study) -> None:
        """Run the completion's sites alone."""
        _Completing(self.completion, stored=self.stored)(study)

    def _run(self, study: Study, program: Running) -> None:
        if self.completion is None:
            return self.forward(study)
        with self.completion.around(study):
            return self.forward(study)

    def __call__(self, study: Study) -> None:
        if isinstance(study, Study) and len(self.subjects) not in (0, len(study.subjects)):
            raise InputError(f"The guide has {len(self.subjects)} subjects, the study {len(study.subjects)}.")
        with poutine.block():  # computing the factors may run parts of the model
            self.subjects = list(self.subjects)
        super().__call__(study)


class _Completing(Program):
    completion: Completion | None

    def forward(self, study: Study) -> None:
        if self.completion is not None:
            self.completion.sample(study)
