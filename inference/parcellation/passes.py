"""What a pass over one subject reads and reports, whatever the arrangement."""

from collections.abc import Callable, Sequence
from dataclasses import field
from typing import NamedTuple, Self

import torch
from torch import Tensor

from voxelzoo.inference.parcellation.gradient import Autograd
from voxelzoo.inference.subjects import Statistics
from voxelzoo.models import Parcellation
from voxelzoo.models.parcellation.data import Design, MapStudy, SubjectMaps
from voxelzoo.models.parcellation.emissions import Evidence, Sums
from voxelzoo.models.records import Record


class ReducedMaps(NamedTuple):
    """One subject, by data set.

    Attributes:
        features: The emission's, or the maps themselves if it has none. (feature, location)
        estimates: For starts, with NaN where missing. (probe, condition)
        size: The number of values.
    """

    number: int
    features: dict[int, Tensor]
    estimates: dict[int, Tensor]
    size: int


class Tally(Record):
    """Named sums, which add name by name."""

    sums: Sums = field(default_factory=dict)

    def __add__(self, other: Self) -> "Tally":
        both = {name: own + other.sums[name] for name, own in self.sums.items() if name in other.sums}
        return Tally(self.sums | other.sums | both)

    def of(self, part: int | str) -> Sums:
        """The sums of one part. An emission goes by its data set."""
        prefix = f"{part}:"
        return {name.removeprefix(prefix): own for name, own in self.sums.items() if name.startswith(prefix)}


class LabelStatistics(Statistics):
    """Responsibilities (parcel, location), the emissions' statistics, and the moments of an interaction."""

    responsibility: Tensor
    emissions: Tally
    moments: Tally = field(default_factory=Tally)


class Source(NamedTuple):
    """A data set's evidence, and the weight of its log likelihood."""

    evidence: Evidence
    weight: float


def reduce_maps(
    model: Parcellation, study: MapStudy, subject: SubjectMaps, for_starts: bool = True
) -> ReducedMaps:
    """Reduce a subject to what passes need, and starts if asked."""
    features, estimates, size = {}, {}, 0
    for dataset, maps in study.pieces(subject).items():
        assert maps is not None
        emission, design, values = model.emissions[dataset], study.designs[dataset], maps.to(study.dtype)
        features[dataset] = emission.features(values, design) if emission.closed_form else values
        if for_starts:
            estimates[dataset] = emission.estimates(values[:, study.probes], design).T.float()
        size += values.numel() - int(values.isnan().count_nonzero())
    return ReducedMaps(subject.index, features, estimates, size)


def source_of(model: Parcellation, dataset: int, design: Design) -> Source:
    """The source of one data set."""
    emission = model.emissions[dataset]
    evidence = (
        emission.evidence(design) if emission.closed_form else Autograd(emission, design, model.n_parcels)
    )
    return Source(evidence, design.weight * emission.power)


def observe(sources: Sequence[Source], subject: ReducedMaps) -> tuple[Tensor, Callable[[Tensor], Tally]]:
    """The subject's log likelihoods (parcel, location), and what turns responsibilities into statistics."""
    terms, summaries = [], {}
    for dataset, features in subject.features.items():
        evidence, weight = sources[dataset]
        log_likelihood, summaries[dataset] = evidence(features, subject.number)
        terms.append(log_likelihood if weight == 1 else weight * log_likelihood)

    def summarise(responsibility: Tensor) -> Tally:
        return Tally(
            {
                f"{d}:{name}": own
                for d, sums in summaries.items()
                for name, own in sums(responsibility).items()
            }
        )

    return sum(terms[1:], terms[0]), summarise


def expected_less_log(belief: Tensor, log_weight: Tensor | float) -> float:
    """Σ q (log weight − log q)"""
    return float((belief * (log_weight - belief.clamp(min=1e-30).log())).sum(dtype=torch.float64))
