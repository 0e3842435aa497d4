"""Rough parcel profiles to start EM from. None of it depends on the order of the subjects, or on units."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from voxelzoo.inference.parcellation.passes import ReducedMaps, Tally
from voxelzoo.inference.randomness import isolated
from voxelzoo.inference.starts import kmeans, subsample, ward
from voxelzoo.inference.subjects import Statistics, Subjects

_POINTS_PER_PARCEL = 60


class ProbeSums(Statistics):
    """Weighted sums of estimates with their weights, and some single estimates. Lists add by joining."""

    totals: Tally
    rows: list[Tensor]


class Probed(NamedTuple):
    """Estimates with the conditions of all data sets side by side, and NaN where missing.

    Attributes:
        means: Over subjects, for each probe or for each parcel.
        rows: Those of single subjects at single locations.
        widths: The number of conditions in each data set.
    """

    means: Tensor
    rows: Tensor
    widths: list[int]

    def starts(self, centres: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each data set's profiles (parcel, condition), and the spread of single estimates around them."""
        result = []
        for profile, rows in zip(centres.split(self.widths, 1), self.rows.split(self.widths, 1), strict=True):
            rows = rows[~rows.isnan().any(1)]
            profile = profile.where(~profile.isnan(), rows.mean(0))
            variance = torch.cdist(rows, profile).amin(1).square().mean() / rows.shape[1]
            result.append((profile, variance.clamp(min=1e-4 * rows.var()).sqrt()))
        return result

    def clustered(self, n_clusters: int, restart: int) -> Tensor:
        """Cluster centres, in which each data set counts equally.

        The group's means have the least noise, but blur parcels whose place differs between subjects. So
        some restarts cluster the subjects' own estimates, if enough of them are whole. The first two use
        Ward's method, which seldom misses a distinct parcel, and the others k-means, which varies more.
        """
        whole, pooled = self.rows[~self.rows.isnan().any(1)], restart % 6 == 1
        points = whole if pooled and len(whole) >= 5 * n_clusters else self.means[~self.means.isnan().all(1)]
        points = subsample(points, min(max(_POINTS_PER_PARCEL * n_clusters, 600), 6000 + n_clusters))
        middle = self.means.nanmean(0)
        points = (points - middle).nan_to_num(0.0)
        scale = torch.cat([own.norm().expand(own.shape[1]) for own in points.split(self.widths, 1)])
        scale = scale.where(scale > 0, 1)
        cluster = ward if restart < 2 and len(points) > n_clusters else kmeans
        return cluster(points / scale, n_clusters) * scale + middle


def probe(subjects: Subjects, n_parcels: int, weigh: Callable[[ReducedMaps], Tensor] | None = None) -> Probed:
    """Average the estimates at each probe, or in each parcel if `weigh` gives weights (parcel, probe)."""
    widths = dict(sorted(pair for own in subjects.gather(_widths) for pair in own.items()))
    share = max(2 * _POINTS_PER_PARCEL * n_parcels, 2000) // len(subjects) + 8
    with isolated(0):
        _, sums = subjects.sweep(partial(_probe, widths, share, weigh), [None] * len(subjects))
    rows = torch.cat(sorted(sums.rows, key=lambda own: float(own.nansum()))).double()
    return Probed(sums.totals.sums["total"] / sums.totals.sums["weight"], rows, list(widths.values()))


def _widths(subject: ReducedMaps) -> dict[int, int]:
    return {dataset: own.shape[1] for dataset, own in subject.estimates.items()}


def _probe(
    widths: dict[int, int], share: int, weigh: Callable | None, subject: ReducedMaps, local: None
) -> tuple[None, ProbeSums]:
    some = next(iter(subject.estimates.values()))
    parts = [
        subject.estimates.get(dataset, some.new_full((len(some), width), torch.nan))
        for dataset, width in widths.items()
    ]
    estimates = torch.cat(parts, dim=1)
    total, weight = estimates.nan_to_num(0.0).double(), (~estimates.isnan()).double()
    if weigh is not None:
        membership = weigh(subject).double()
        total, weight = membership @ total, membership @ weight
    rows = estimates[~estimates.isnan().all(1)]
    stride = len(rows) // share + 1
    offset = int(rows[:, 0].nan_to_num(0.0).argmax()) % stride if len(rows) else 0  # differs between subjects
    return None, ProbeSums(0.0, 0, Tally({"total": total, "weight": weight}), [rows[offset::stride]])
