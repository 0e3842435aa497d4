"""Differences between subjects that are not to become systems."""

from dataclasses import field

from pyro.distributions import Normal
from pyro.poutine.messenger import Messenger
from torch import Tensor

from voxelzoo.models.checks import require_positive
from voxelzoo.models.parameters import Parameter
from voxelzoo.models.parts import Part


class SubjectDifferences(Part):
    """Each subject adds an offset of its own to all profiles, and its locations count as fewer witnesses.

    The locations of one subject share noise and quirks, so they say less about the group than as many
    independent ones would. Their log density is therefore multiplied by a weight. The number of systems, and
    the certainty of their profiles, then answer to the subjects and not to the number of voxels. With a
    weight below 1, the closed-form engine also dissolves any system that comes to rest on one subject.

    Attributes:
        offset_sd: The prior SD of an offset, where a full activation is 1. 0 leaves offsets out. They need a
            signal layer that is a regression.
        weight: The share of an independent witness that a location counts for. By default it is 1 over the
            design effect: how many times more the subjects' profiles vary than their locations explain.
        estimate: The weight that a fit has estimated.
        balanced: Whether the offsets sum to 0, so that the profiles are the average subject's. Those of new
            subjects do not.
    """

    offset_sd: float = 0.5
    weight: float | None = None
    estimate: float = field(default=1.0, repr=False, kw_only=True)
    balanced: bool = field(default=True, repr=False, kw_only=True)

    offset = Parameter("subject", "condition", step=0.1)

    def __post_init__(self) -> None:
        require_positive("offset_sd", self.offset_sd, or_zero=True)
        if self.weight is not None:
            require_positive("weight", self.weight, at_most=1)

    def offsets(self) -> Tensor | None:
        """δ (subject, condition), once a fit has given them values."""
        if not self.parameters():
            return None
        return self.offset - self.offset.mean(0) if self.balanced else self.offset

    def log_prior(self) -> Tensor | None:
        return Normal(0.0, self.offset_sd).log_prob(self.offset).sum() if self.parameters() else None


class WeighLocations(Messenger):
    """Multiplies the log density of every site in a plate over locations, in a model or a guide."""

    def __init__(self, weight: float) -> None:
        super().__init__()
        self.weight = weight

    def _pyro_sample(self, msg: dict) -> None:
        if self.weight != 1 and any(plate.name.startswith("locations_") for plate in msg["cond_indep_stack"]):
            msg["scale"] = msg["scale"] * self.weight
