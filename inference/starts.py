"""Clustering that the families' starts share. scikit-learn has it too, but takes a second to import."""

import math

import numpy as np
import torch
from scipy.cluster import hierarchy
from torch import Tensor

from voxelzoo.inference.randomness import draw_seed

_MOST_PASSES, _SETTLED = 30, 1e-4
"""k-means stops once its centres' squared moves are this share of a feature's variance."""


def subsample(points: Tensor, at_most: int) -> Tensor:
    """A random choice of rows."""
    return points if len(points) <= at_most else points[torch.randperm(len(points))[:at_most]]


def thin(points: Tensor, at_most: int) -> Tensor:
    """Evenly spaced rows. It draws nothing at random, so a local step can use it."""
    return points[:: -(-len(points) // at_most) or 1]


def kmeans(points: Tensor, n_clusters: int) -> Tensor:
    """Centres (cluster, feature) of `points` (point, feature), from the largest cluster to the smallest."""
    points = points[torch.arange(max(len(points), n_clusters)) % len(points)]
    own = points.cpu().double()
    own = own - (middle := own.mean(0))
    centres, settled = _spread_seeds(own, n_clusters), _SETTLED * own.square().mean()
    for _ in range(_MOST_PASSES):
        sums, sizes = _sums(own, _nearest(own, centres), n_clusters)
        before, centres = centres, torch.where(sizes > 0, sums / sizes, centres)
        if (centres - before).square().sum() <= settled:
            break
    return _largest_first(centres + middle, _nearest(own, centres)).to(points)


def ward(points: Tensor, n_clusters: int) -> Tensor:
    """The same by Ward's method, which needs more points than clusters."""
    own = points.cpu().double()
    tree = hierarchy.ward(own.numpy())
    tree[:, 2] = np.arange(len(tree))  # merges that tie could not be cut apart
    labels = torch.from_numpy(hierarchy.fcluster(tree, n_clusters, "maxclust")).long() - 1
    return _largest_first(torch.div(*_sums(own, labels, n_clusters)), labels).to(points)


def _spread_seeds(points: Tensor, n_clusters: int) -> Tensor:
    """Greedy k-means++: each is the best of a few points, drawn by their squared distance from the others."""
    random, n_tries = np.random.RandomState(draw_seed()), 2 + int(math.log(n_clusters))
    seeds = points[int(random.uniform() * len(points))].unsqueeze(0)
    gap = (points - seeds).square().sum(1)
    while len(seeds) < n_clusters:
        draws = torch.from_numpy(random.uniform(size=n_tries)) * gap.sum()
        tries = points[torch.searchsorted(gap.cumsum(0), draws).clamp(max=len(points) - 1)]
        gaps = torch.cdist(tries, points).square_().minimum(gap)
        best = int(gaps.sum(1).argmin())
        seeds, gap = torch.cat([seeds, tries[best : best + 1]]), gaps[best]
    return seeds


def _nearest(points: Tensor, centres: Tensor) -> Tensor:
    distances = torch.addmm(centres.square().sum(1), points, centres.T, alpha=-2)  # less a constant
    return torch.from_numpy(distances.numpy().argmin(1))


def _sums(points: Tensor, labels: Tensor, n_clusters: int) -> tuple[Tensor, Tensor]:
    """Each cluster's sum (cluster, feature), and its size (cluster, 1)."""
    sums = points.new_zeros(n_clusters, points.shape[1]).index_add_(0, labels, points)
    return sums, labels.bincount(minlength=n_clusters).unsqueeze(1)


def _largest_first(centres: Tensor, labels: Tensor) -> Tensor:
    return centres[labels.bincount(minlength=len(centres)).argsort(descending=True, stable=True)]
