"""q(u) = Π_subjects Π_locations Categorical(u). The group's parameters are point estimates, on the model."""

import pyro
from pyro.distributions import Categorical, constraints

from voxelzoo.guides.base import Factors, Guide
from voxelzoo.models.parts import Parameter


class LabelFactors(Factors):
    """One subject's responsibilities."""

    membership = Parameter("location", "parcel", constraint=constraints.simplex, step=5.0)

    def sample(self, j: int) -> None:
        membership = self.membership
        with pyro.plate(f"locations_{j}", len(membership), dim=-1):
            pyro.sample(f"label_{j}", Categorical(membership))


class ParcellationGuide(Guide[LabelFactors]):
    """The guide of `Parcellation`."""
