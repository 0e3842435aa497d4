"""q = Π_subjects Π_nodes Categorical. The group's parameters are point estimates, on the model."""

import pyro
from pyro.distributions import Categorical, constraints

from voxelzoo.guides.base import Factors, Guide
from voxelzoo.models.parameters import Parameter


class LabelFactors(Factors):
    """One subject's responsibilities."""

    membership = Parameter("location", "parcel", constraint=constraints.simplex, step=5.0)

    def sample(self, j: int) -> None:
        membership = self.membership
        with pyro.plate(f"locations_{j}", len(membership), dim=-1):
            pyro.sample(f"label_{j}", Categorical(membership))


class HiddenFactors(LabelFactors):
    """One subject's responsibilities, and the states of an RBM's hidden units."""

    hidden = Parameter("unit", "state", constraint=constraints.simplex, step=5.0)

    def sample(self, j: int) -> None:
        hidden = self.hidden
        with pyro.plate(f"units_{j}", len(hidden), dim=-1):
            pyro.sample(f"hidden_{j}", Categorical(hidden))
        super().sample(j)


class ParcellationGuide(Guide[LabelFactors]):
    """The guide of `Parcellation`."""
