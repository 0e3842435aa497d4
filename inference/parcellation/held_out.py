"""Parts of a study to fit and to predict, and how well label probabilities predict maps."""

import math
from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from voxelzoo.inference.parcellation.passes import ReducedMaps, observe, reduce_maps, source_of
from voxelzoo.inference.starts import thin
from voxelzoo.inference.subjects import workers
from voxelzoo.models import Parcellation
from voxelzoo.models.lazy import Lazy, chosen
from voxelzoo.models.parcellation.data import MapStudy, SubjectMaps

BLOCKS = 8
"""A subject's locations are scored in this many stretches, whose spread gives a standard error."""
_LEAST = 1e-4
"""Each label keeps this share of an even probability, so that no single location can decide a score."""


def halves(study: MapStudy) -> tuple[MapStudy, MapStudy] | None:
    """The study with only its odd partitions, and with only its even ones, if some subject has both.

    A data set whose halves do not each measure every condition stays whole in the first.
    """
    second = []
    for design in study.designs:
        own = torch.arange(design.n_partitions) % 2 == 1
        sides = (design.matrix, design.matrix[own[design.partition]], design.matrix[~own[design.partition]])
        alike = design.own_rows() is not None or len({int(torch.linalg.matrix_rank(x)) for x in sides}) == 1
        second.append(own & alike)
    pairs = zip(study.measured, second, strict=True)
    if not any((has[:, own].any(1) & has[:, ~own].any(1)).any() for has, own in pairs):
        return None
    return _with_partitions(study, [~own for own in second]), _with_partitions(study, second)


def with_subjects(study: MapStudy, indices: Sequence[int]) -> MapStudy:
    """The study of some subjects, numbered afresh."""
    subjects = Lazy.map(_numbered, chosen(study.subjects, indices), range(len(indices)))
    measured = [own[list(indices)] for own in study.measured]
    return study.replace(subjects=subjects, blanks=(), measured=measured)


def on_locations(study: MapStudy, index: Tensor) -> MapStudy:
    """The study of some locations."""
    subjects = Lazy.map(partial(_at, index), study.subjects)
    probes = thin(torch.arange(len(index)), len(index if study.probes is None else study.probes))
    return study.replace(subjects=subjects, blanks=(), n_locations=len(index), probes=probes)


def evenly(count: int, at_most: int) -> list[int]:
    """Evenly spaced indices below `count`."""
    return [j * count // min(count, at_most) for j in range(min(count, at_most))]


def probed(study: MapStudy) -> MapStudy:
    """The study at its probes alone, which is small enough to hold here, wherever the subjects are read."""
    return study.replace(subjects=workers().map(partial(_at, study.probes), study.subjects), blanks=())


def reduced(model: Parcellation, study: MapStudy) -> list[ReducedMaps]:
    """Each subject's features."""
    return [reduce_maps(model, study, subject, for_starts=False) for subject in study.subjects]


def log_likelihoods(model: Parcellation, study: MapStudy, subjects: Sequence[ReducedMaps]) -> list[Tensor]:
    """Each subject's weighted log likelihoods (parcel, location), less that of its best parcel."""
    sources = [source_of(model, d, design) for d, design in enumerate(study.designs)]
    each = (observe(sources, subject)[0] for subject in subjects)
    return [(own - own.amax(0)).float() for own in each]


def information(memberships: Sequence[Tensor], evidence: Sequence[Tensor], weight: float = 1.0) -> Tensor:
    """How many nats the label probabilities q tell of a location's held-out data y, in blocks of locations.

    It is the mean of log p(y | location) − log p(y). Here p(y) is even over the data of all of the
    subject's locations, and p(y | location) = Σ_k q_k p(y | k), where p(y | k) shares each y out among the
    parcels by its likelihood, and is then normalised. So it is a proper score, with one scale for every
    emission, weight and number of parcels, and labels that tell nothing score 0 or less.

    Args:
        memberships: Each subject's q. (parcel, location)
        evidence: Each subject's `log_likelihoods` of the held-out data.
        weight: Their multiplier.
    """
    scores = []
    for membership, log_likelihood in zip(memberships, evidence, strict=True):
        if (seen := log_likelihood.amin(0) < 0).sum() >= BLOCKS:
            belief = membership[:, seen] * (1 - _LEAST) + _LEAST / len(membership)
            share = (weight * log_likelihood[:, seen]).clamp_(min=-40).exp_() * belief.mean(1, keepdim=True)
            share /= share.sum(0)
            gain = (belief * share / share.mean(1, keepdim=True)).sum(0).log()
            scores += [block.mean() for block in gain.tensor_split(BLOCKS)]
    return torch.stack(scores).double() if scores else torch.zeros(BLOCKS, dtype=torch.float64)


def best_information(memberships: Sequence[Tensor], evidence: Sequence[Tensor]) -> tuple[Tensor, float]:
    """`information` at the weight of the held-out likelihood that makes it highest, and that weight."""
    typical = float(torch.cat([own.mean(0) for own in evidence]).mean().neg()) or 1.0
    scores: dict[float, Tensor] = {}
    best: float = round(math.log2(4 / typical))
    for step in (1, 0.5, 0.25):
        while untried := [own for own in (best, best - step, best + step) if own not in scores]:
            scores |= {own: information(memberships, evidence, 2.0**own) for own in untried}
            leader = max(scores, key=lambda own: float(scores[own].mean()))
            if scores[leader].mean() > scores[best].mean() + 1e-5:
                best = leader
    return scores[best], 2.0**best


def standard_error(blocks: Tensor) -> float:
    """That of the mean of `information`, or of a difference between two."""
    return float(blocks.std() / math.sqrt(len(blocks)))


def _with_partitions(study: MapStudy, kept: list[Tensor]) -> MapStudy:
    rows = [own[design.partition] for own, design in zip(kept, study.designs, strict=True)]
    measured = [has & own for has, own in zip(study.measured, kept, strict=True)]
    return study.replace(subjects=Lazy.map(partial(_masked, rows), study.subjects), measured=measured)


def _masked(rows: list[Tensor], subject: SubjectMaps) -> SubjectMaps:
    assert subject.values is not None
    kept = torch.cat([rows[dataset] for dataset in subject.datasets])
    return subject.replace(values=subject.values.where(kept.unsqueeze(1), torch.nan))


def _numbered(subject: SubjectMaps, index: int) -> SubjectMaps:
    return subject.replace(index=index)


def _at(probes: Tensor | None, subject: SubjectMaps) -> SubjectMaps:
    assert subject.values is not None
    return subject.replace(values=subject.values[:, probes])
