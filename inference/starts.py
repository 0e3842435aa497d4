"""Clustering that the families' starts share."""

import warnings

import torch
from sklearn.cluster import KMeans
from sklearn.exceptions import ConvergenceWarning
from threadpoolctl import ThreadpoolController
from torch import Tensor

from voxelzoo.inference.randomness import draw_seed

_THREAD_POOLS = ThreadpoolController()


def subsample(points: Tensor, at_most: int) -> Tensor:
    """A random choice of rows."""
    return points if len(points) <= at_most else points[torch.randperm(len(points))[:at_most]]


def thin(points: Tensor, at_most: int) -> Tensor:
    """Evenly spaced rows. It draws nothing at random, so a local step can use it."""
    return points[:: -(-len(points) // at_most) or 1]


def kmeans(points: Tensor, n_clusters: int, tries: int = 1) -> Tensor:
    """Centres (cluster, feature) of `points` (point, feature), from the largest cluster to the smallest."""
    points = points[torch.arange(max(len(points), n_clusters)) % len(points)]
    clustering = KMeans(n_clusters, n_init=tries, max_iter=30, random_state=draw_seed())
    # One thread repeats exactly, and does not fight torch's threads for the cores.
    with warnings.catch_warnings(), _THREAD_POOLS.limit(limits=1):
        warnings.simplefilter("ignore", ConvergenceWarning)  # fewer distinct points than clusters
        clustering.fit(points.cpu().numpy())
    sizes = torch.from_numpy(clustering.labels_).bincount(minlength=n_clusters)
    return torch.from_numpy(clustering.cluster_centers_)[sizes.argsort(descending=True, stable=True)].to(
        points
    )
