"""The parcellation model."""

from collections.abc import Sequence
from dataclasses import field
from typing import Self

import pyro
from pyro import poutine
from torch import Tensor

from voxelzoo.models.checks import require_count, require_instance
from voxelzoo.models.parcellation.arrangements import Arrangement, Independent
from voxelzoo.models.parcellation.coupled import Coupled
from voxelzoo.models.parcellation.data import Design, MapStudy
from voxelzoo.models.parcellation.directions import VonMisesFisher
from voxelzoo.models.parcellation.emissions import Emission
from voxelzoo.models.parts import Part, unlearned
from voxelzoo.models.program import Model


class Parcellation(Model):
    """Each subject's locations get labels from a shared arrangement, and data from a shared emission.

    Attributes:
        n_parcels: K, the number of labels.
        arrangement: The prior over a subject's labels.
        emission: The likelihood of a location's data given its label. For several data sets it is a list
            with one for each, or a single one of which each gets its own copy.
    """

    n_parcels: int
    arrangement: Arrangement = field(default_factory=Independent)
    emission: Emission | list[Emission] = field(default_factory=VonMisesFisher)

    def __post_init__(self) -> None:
        require_count("The number of parcels", self.n_parcels)
        require_instance("arrangement", self.arrangement, Arrangement)
        for emission in self.emissions:
            require_instance("emission", emission, Emission)

    @property
    def normalised(self) -> bool:
        return not isinstance(self.arrangement, Coupled)

    @property
    def base(self) -> Independent:
        """The arrangement without its coupling, if it has any."""
        return getattr(self.arrangement, "base", self.arrangement)  # type: ignore[arg-type]

    @property
    def emissions(self) -> list[Emission]:
        """The emission of each data set."""
        return list(self.emission) if isinstance(self.emission, list | tuple) else [self.emission]

    def learns(self, dataset: int) -> bool:
        """Whether steps on this model change a data set's emission."""
        return not self.emissions[dataset].frozen and getattr(self.arrangement, "learn_emission", True)

    def is_fixed(self, part: Part) -> bool:
        datasets = [dataset for dataset, own in enumerate(self.emissions) if own is part]
        return not self.learns(datasets[0]) if datasets else super().is_fixed(part)

    def with_base(self, base: Independent) -> Self:
        """A copy with another `base`."""
        return self.replace(arrangement=base if self.normalised else self.arrangement.replace(base=base))

    def with_emissions(self, emissions: Sequence[Emission]) -> Self:
        """A copy with other `emissions`."""
        return self.replace(emission=emissions[0] if len(emissions) == 1 else list(emissions))

    def site(self, dataset: int) -> str:
        """The name of a data set's Pyro sites, without the subject's number."""
        return "maps" if len(self.emissions) == 1 else f"maps{dataset + 1}"

    def forward(self, study: MapStudy) -> None:
        designs = [design.to(study.dtype) for design in study.designs]
        with unlearned(self.arrangement.frozen):
            self.arrangement.sample_group(len(study.subjects))
        for j, subject in study.plate():
            locations = pyro.plate(f"locations_{j}", study.n_locations, dim=-1)
            with unlearned(self.arrangement.frozen):
                label = self.arrangement.sample(j, locations)
            for dataset, values in study.pieces(subject).items():
                with locations:
                    self._emit(dataset, designs[dataset], j, label, values)

    def _emit(self, dataset: int, design: Design, j: int, label: Tensor, values: Tensor | None) -> None:
        emission, observed = self.emissions[dataset], None
        with unlearned(not self.learns(dataset)):
            likelihood = emission.distribution(label, design, j)
        if values is not None:
            observed, present = emission.observations(values, design)
            likelihood = likelihood.mask(present)
        with poutine.scale(scale=design.weight):
            pyro.sample(f"{self.site(dataset)}_{j}", likelihood.to_event(1), obs=observed)
