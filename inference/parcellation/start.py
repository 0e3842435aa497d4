"""Rough parcel profiles to start EM from."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from voxelzoo.inference.starts import kmeans, subsample
from voxelzoo.inference.subjects import Statistics, Subjects
from voxelzoo.models.parcellation.data import Design

_POINTS_PER_PARCEL = 100


class Sample(Statistics):
    """Sums over subjects at a few locations.

    Attributes:
        total: Of condition estimates. (location, condition)
        count: Of the subjects who have each location. (location,)
        rows: Some of each subject's own estimates. Lists add by joining.
    """

    total: Tensor
    count: Tensor
    rows: list[Tensor]


def start_profiles(subjects: Subjects, design: Design, n_parcels: int, pooled: bool) -> tuple[Tensor, Tensor]:
    """k-means centres (parcel, condition), and the spread of single subjects' estimates around them.

    The group's mean maps have the least noise, but blur parcels whose place differs between subjects. With
    `pooled`, the subjects' own estimates are clustered instead.
    """
    n_points = max(_POINTS_PER_PARCEL * n_parcels, 1000)
    seen = subjects.gather(_seen)
    locations = subsample(torch.stack(seen).any(0).nonzero().squeeze(-1), n_points)
    shares = [subsample(own.nonzero().squeeze(-1), n_points // len(seen) + 1) for own in seen]
    _, sample = subjects.sweep(partial(_sample, design, locations), shares)
    rows = torch.cat(sample.rows)
    profile = kmeans(rows if pooled else sample.total / sample.count.unsqueeze(-1), n_parcels)
    variance = torch.cdist(rows, profile).amin(1).square().mean() / rows.shape[1]
    return profile, variance.clamp(min=1e-4 * rows.var()).sqrt()


def _seen(subject: Any) -> Tensor:
    return subject.seen


def _sample(design: Design, locations: Tensor, subject: Any, share: Tensor) -> tuple[None, Sample]:
    seen = subject.seen[locations]
    total = _estimates(subject.values[:, locations], design)
    return None, Sample(0.0, 0, total, seen.long(), [_estimates(subject.values[:, share], design)])


def _estimates(values: Tensor, design: Design) -> Tensor:
    """The mean of the condition estimates of the partitions present, or 0. (location, condition)"""
    values, present = design.split_missing(values.double())
    return ((torch.linalg.pinv(design.blocks().double()).sum(0) @ values) / present.sum(0).clamp(min=1)).T
