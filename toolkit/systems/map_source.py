"""One subject's activation maps as a regression."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from voxelzoo.systems import design
from voxelzoo.systems.glm import Products
from voxelzoo.systems.regression import Piece, Regressed, Source, require_any


class MapTreatment(NamedTuple):
    """Which of the maps a subject has, and their confounds (map, confound)."""

    rows: np.ndarray
    confounds: np.ndarray


@dataclasses.dataclass
class MapSource(Source):
    """Activation maps, with an intercept for each partition."""

    matrix: np.ndarray
    partition: np.ndarray
    noise_modes: int = 0

    def regress(self, item: np.ndarray) -> Regressed:
        rows = np.isfinite(item).any(1)
        treatment = MapTreatment(rows, np.empty((rows.sum(), 0)))
        locations, (piece,) = require_any(np.isfinite(item[rows]).all(0)), self.pieces(None, treatment)
        values = self.values(item, treatment, locations).astype(np.float64)
        centred = values - piece.nuisance @ (piece.nuisance.T @ values)
        varies = require_any(np.linalg.norm(centred, axis=0) > 1e-10 * np.linalg.norm(values, axis=0))
        explaining = np.hstack([self.matrix[rows], piece.nuisance])
        confounds = design.shared_noise(centred[:, varies], explaining, self.noise_modes)
        (piece,) = self.pieces(None, treatment := MapTreatment(rows, confounds))
        products = Products.of(self.matrix[rows, :, None], piece.nuisance, values[:, varies])
        return Regressed({piece.session: products}, locations[varies], np.ones(1), np.ones(1), treatment)

    def pieces(self, item: Any, treatment: MapTreatment) -> list[Piece]:
        partition = self.partition[treatment.rows]
        terms = np.hstack([partition[:, None] == np.unique(partition), treatment.confounds])
        return [Piece("1", sparse.csr_array(self.matrix[treatment.rows]), design.orthonormal(terms))]

    def values(self, item: np.ndarray, treatment: MapTreatment, locations: np.ndarray) -> np.ndarray:
        return item[np.ix_(treatment.rows, locations)]
