"""The parcellation model."""

from dataclasses import field

import pyro

from voxelzoo.models.checks import require_count, require_instance
from voxelzoo.models.parcellation.arrangements import Arrangement, Independent
from voxelzoo.models.parcellation.data import MapStudy
from voxelzoo.models.parcellation.emissions import Emission, VonMisesFisher
from voxelzoo.models.parts import Model


class Parcellation(Model):
    """Each subject's locations get labels from a shared arrangement, and data from a shared emission.

    Attributes:
        n_parcels: K, the number of labels.
        arrangement: The prior over a subject's labels.
        emission: The likelihood of a location's data given its label.
    """

    n_parcels: int
    arrangement: Arrangement = field(default_factory=Independent)
    emission: Emission = field(default_factory=VonMisesFisher)

    def __post_init__(self) -> None:
        require_count("The number of parcels", self.n_parcels)
        require_instance("arrangement", self.arrangement, Arrangement)
        require_instance("emission", self.emission, Emission)

    def forward(self, study: MapStudy) -> None:
        design = study.design.to(study.dtype)
        pyro.factor("arrangement_penalty", self.arrangement.log_penalty().to(study.dtype))
        for j, subject in study.plate():
            locations = pyro.plate(f"locations_{j}", study.n_locations, dim=-1)
            label = self.arrangement.sample(f"label_{j}", locations)
            likelihood, observed = self.emission.distribution(label, design), None
            if subject.values is not None:
                observed, present = self.emission.observations(subject.values, design)
                likelihood = likelihood.mask(present)
            with locations:
                pyro.sample(f"maps_{j}", likelihood.to_event(1), obs=observed)
