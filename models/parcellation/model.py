"""The parcellation model."""

from collections.abc import Sequence
from dataclasses import field
from typing import Any, Self

import pyro
from pyro import poutine
from torch import Tensor

from voxelzoo.models.checks import InputError, require_count, require_instance, require_positive
from voxelzoo.models.parcellation.arrangements import Independent
from voxelzoo.models.parcellation.base import AUTO, Arrangement
from voxelzoo.models.parcellation.correlated import Correlated
from voxelzoo.models.parcellation.data import Design, MapStudy
from voxelzoo.models.parcellation.directions import VonMisesFisher
from voxelzoo.models.parcellation.emissions import Emission
from voxelzoo.models.parcellation.pooled import Pooled
from voxelzoo.models.parts import Part, unlearned
from voxelzoo.models.program import Model


class Parcellation(Model):
    """Each subject's locations get labels from a shared arrangement, and data from a shared emission.

    Attributes:
        n_parcels: K, the number of labels, or a list from which a fit takes the one that predicts best.
        arrangement: The prior over a subject's labels.
        emission: The likelihood of a location's data given its label. For several data sets it is a list
            with one for each, or a single one of which each gets its own copy.
        candidates: The numbers of parcels to choose from, if `n_parcels` was a list.
        rival: An emission that a fit takes in place of `emission`, if it predicts held-out partitions
            clearly better. It is tried with one data set of up to 100 conditions.
        choice: In a fitted model, what was tried for the settings that were left to the data.
    """

    n_parcels: int
    arrangement: Arrangement = field(default_factory=Independent)
    emission: Emission | list[Emission] = field(default_factory=VonMisesFisher)
    candidates: list[int] = field(default_factory=list, kw_only=True)
    rival: Emission | None = field(default=None, kw_only=True)
    choice: dict[str, Any] | None = field(default=None, kw_only=True, repr=False)

    @classmethod
    def recommended(
        cls,
        n_parcels: int | Sequence[int],
        arrangement: Arrangement | None = None,
        emission: Emission | list[Emission] | None = None,
    ) -> Self:
        """The model for real scans: a `Pooled` atlas, and a weight on the likelihood, both set from the data.

        Args:
            n_parcels: Their number, or several to choose from.
            arrangement: One to use as it is, in place of `Pooled()`, such as `Potts(base=Pooled())`.
            emission: One or a list, whose weight is left to the data if it is 1. By default
                `VonMisesFisher()`, with `Correlated()` as its rival.
        """
        model = cls(n_parcels, arrangement or Pooled(), emission or VonMisesFisher())  # type: ignore[arg-type]
        model.rival = None if emission else Correlated(likelihood_weight=AUTO)
        return model.with_emissions(
            [own.replace(likelihood_weight=AUTO) if own.power == 1 else own for own in model.emissions]
        )

    def __post_init__(self) -> None:
        sizes: Any = self.n_parcels
        sizes = list(sizes) if isinstance(sizes, list | tuple | range) and len(sizes) else [sizes]
        for size in sizes:
            require_count("The number of parcels", size)
        self.n_parcels = max(sizes)
        if len(set(sizes)) > 1:
            self.candidates = sorted(set(map(int, sizes)))
        require_instance("arrangement", self.arrangement, Arrangement)
        for emission in self.emissions + ([] if self.rival is None else [self.rival]):
            require_instance("emission", emission, Emission)
            if emission.likelihood_weight != AUTO:
                require_positive(f'likelihood_weight, unless it is "{AUTO}",', emission.likelihood_weight)
        if self.candidates and (self.base.anchors or any(own.anchors for own in self.emissions)):
            raise InputError("An atlas, a frozen part or maps of labels fix the number of parcels. Give one.")

    @property
    def normalised(self) -> bool:
        return self.base is self.arrangement

    @property
    def base(self) -> Independent:
        """The arrangement without its coupling, if it has any."""
        return getattr(self.arrangement, "base", self.arrangement)  # type: ignore[arg-type]

    @property
    def base_is_fixed(self) -> bool:
        """Whether a fit leaves the `base` as it is."""
        return self.base.frozen or self.arrangement.frozen

    @property
    def emissions(self) -> list[Emission]:
        """The emission of each data set."""
        return list(self.emission) if isinstance(self.emission, list | tuple) else [self.emission]

    def learns(self, dataset: int) -> bool:
        """Whether steps on this model change a data set's emission."""
        return not self.emissions[dataset].frozen and getattr(self.arrangement, "learn_emission", True)

    def is_fixed(self, part: Part) -> bool:
        if part is self.base and not getattr(self.arrangement, "base_is_learned", True):
            return True
        datasets = [dataset for dataset, own in enumerate(self.emissions) if own is part]
        return not self.learns(datasets[0]) if datasets else super().is_fixed(part)

    def with_base(self, base: Independent) -> Self:
        """A copy with another `base`."""
        return self.replace(arrangement=base if self.normalised else self.arrangement.replace(base=base))

    def uncoupled(self) -> Self:
        """A copy whose arrangement is the `base`."""
        return self.replace(arrangement=self.base.replace(frozen=self.base_is_fixed))

    def with_emissions(self, emissions: Sequence[Emission]) -> Self:
        """A copy with other `emissions`."""
        return self.replace(emission=emissions[0] if len(emissions) == 1 else list(emissions))

    def for_study(self, study: MapStudy) -> Self:
        """A copy whose parts know the study's subjects and partitions."""
        each = zip(self.emissions, study.measured, study.designs, strict=True)
        model = self.with_emissions([own.for_study(measured, design) for own, measured, design in each])
        return model.with_base(self.base.for_subjects(len(study.measured[0])))

    def for_new(self, study: MapStudy) -> Self:
        """A fitted model, with start values for what each of some other subjects has for itself."""
        model = self.for_study(study)
        return model.with_emissions([own.for_subjects(len(study.subjects)) for own in model.emissions])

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
        with poutine.scale(scale=design.weight * emission.power):
            pyro.sample(f"{self.site(dataset)}_{j}", likelihood.to_event(1), obs=observed)
