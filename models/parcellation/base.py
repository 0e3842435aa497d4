"""What arrangements and emissions share, and the contract of an arrangement.

An arrangement knows nothing of emissions. It takes log likelihoods and gives back responsibilities,
both (parcel, location): with locations on the last axis, a softmax over parcels vectorises well.
"""

from dataclasses import field
from typing import ClassVar, Self

import pyro
import torch
from pyro.distributions import Categorical
from torch import Tensor

from voxelzoo.models.checks import InputError
from voxelzoo.models.parameters import in_program_dtype
from voxelzoo.models.parts import Part

AUTO = "auto"
"""The value of a setting that a fit chooses, by how well it predicts data that is held out."""

FLOOR = 1e-30
"""The probability of a label that is ruled out. It keeps logarithms finite."""


class Freezable(Part):
    """A part that a fit can leave as it is.

    Attributes:
        frozen: Whether to keep its parameters' values, as in `fit.model.emission.replace(frozen=True)`.
    """

    words: ClassVar[str] = ""
    """What a methods section calls it. A subclass does not inherit them."""

    frozen: bool = field(default=False, kw_only=True)


class Arrangement(Freezable):
    """A prior over the labels of all of a subject's locations.

    `start` and `atlas` define one whose locations ignore each other, and EM then takes gradient steps on
    it. One that overrides `sample` is fitted by SVI.
    """

    free_methods: ClassVar[tuple[str, ...]] = (
        "start",
        "copies",
        "anchors",
        "learns_places",
        "for_subjects",
        "without",
        "on_sample",
    )
    is_given: ClassVar[bool] = False
    """Whether its settings hold its probabilities, so that it can `start` before any fit."""

    @property
    def copies(self) -> int:
        """How many parcels start from the same profile."""
        return 1

    @property
    def anchors(self) -> bool:
        """Whether it tells the parcels apart before any fitting, so that the emissions start from it."""
        return self.frozen

    @property
    def learns_places(self) -> bool:
        """Whether a fit learns from the subjects where each parcel lies."""
        return not self.frozen

    @property
    def closed_form(self) -> bool:
        """Whether there is an `update` that was written for this `atlas` and these parameters."""
        return False

    def start(self, n_locations: int, n_parcels: int) -> Self:
        """A copy whose parameters have start values."""
        return self

    def for_subjects(self, n_subjects: int) -> Self:
        """A copy that knows the size of the group, if its penalty depends on that."""
        return self

    def on_sample(self, seeds: Tensor, size: int) -> tuple[Self, Tensor] | None:
        """A copy for about `size` locations that are spread like `seeds`, and their indices, if it can do."""
        return None

    def without(self, responsibility: Tensor, n_subjects: int) -> Self:
        """The fitted atlas with one subject's responsibilities (parcel, location) taken out, if it can."""
        return self

    def sample(self, j: int, locations: pyro.plate) -> Tensor:
        """The Pyro sites of subject `j`. Gives its labels."""
        prior = Categorical(logits=self.atlas().log())
        with locations:
            return pyro.sample(f"label_{j}", prior)

    def sample_group(self, n_subjects: int) -> None:
        """The Pyro factors that all subjects share."""
        pyro.factor("arrangement_penalty", in_program_dtype(self.log_penalty()))

    def log_penalty(self) -> Tensor:
        """A penalty on the parameters, at most 0, which the ELBO counts once. It adds to `log_prior`."""
        return torch.zeros(())

    def atlas(self) -> Tensor:
        """The marginal probability of each label. (location, parcel)"""
        raise InputError(f"{type(self).__name__} must define `atlas`, or its own `sample`.")
