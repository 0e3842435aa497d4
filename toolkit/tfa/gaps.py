"""Predicting locations from others that are too far away to share their noise."""

import math

import numpy as np
import scipy
import torch
from scipy.spatial import KDTree
from torch import Tensor

from voxelzoo.inference.tfa import bound
from voxelzoo.inference.tfa.state import IndependentNormals, ReducedImages, SubjectVariances
from voxelzoo.models import TFA

_PROBES = 400
_FAINT = 0.02
"""Noise whose correlation is below this is not shared."""
_SMOOTHEST = 0.95


def probes(n_locations: int) -> np.ndarray:
    """Some locations, which are the same for every model."""
    return np.random.default_rng(0).permutation(n_locations)[:_PROBES]


def noise_range(values: np.ndarray, coordinates: np.ndarray) -> float:
    """The distance in mm within which the noise of images (image, location) is correlated.

    The correlation is taken to fall as a Gaussian does. It is found from how the squared difference of two
    locations grows from one step apart to two, which broad sources hardly affect.
    """
    chosen = probes(len(coordinates))
    distance, index = KDTree(coordinates).query(coordinates[chosen], range(2, min(len(coordinates), 40) + 1))
    step = np.median(distance[:, 0])
    ranks = [abs(distance - times * step).argmin(1) for times in (1, 2)]
    near, far = (distance[range(len(chosen)), rank].mean() for rank in ranks)
    small, large = (
        (values[:, chosen] - values[:, index[range(len(chosen)), rank]]).var(0).mean() for rank in ranks
    )

    def excess(correlation: float) -> float:
        return small * (1 - correlation ** ((far / near) ** 2)) - large * (1 - correlation)

    if not 0 < near < far or excess(_FAINT) >= 0:
        return 0.0
    correlation = _SMOOTHEST if excess(_SMOOTHEST) <= 0 else scipy.optimize.brentq(excess, _FAINT, _SMOOTHEST)
    return float(near * math.sqrt(math.log(_FAINT) / math.log(correlation)))


def predicted_across(
    gap: float, model: TFA, subject: ReducedImages, sources: IndependentNormals, variances: SubjectVariances
) -> Tensor:
    """The `probes` (image, probe), each under weights inferred from all locations over `gap` mm from it."""
    coordinates, precision = subject.locations.coordinates.numpy(), variances.location_weights
    whole, chosen = bound.products(model, subject, sources, precision), probes(len(coordinates))
    images, predictions = whole.images.double(), []
    for probe, near in zip(
        chosen, KDTree(coordinates).query_ball_point(coordinates[chosen], gap), strict=True
    ):
        own = images[:, near := torch.tensor(near)]
        weighted = (own if precision is None else own * precision[near]).T
        rest = whole._replace(
            gram=whole.gram - own @ weighted,
            projection=whole.projection - subject.values[:, near].double() @ weighted,
        )
        predictions.append(bound.best_weights(model, subject, rest, variances).mean @ images[:, probe])
    return torch.stack(predictions, 1)
