"""What runs and maps have in common as regressions: first for a GLM, and then for the model."""

from abc import ABC, abstractmethod
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from voxelzoo.models.checks import InputError
from voxelzoo.systems.glm import GLM, Products


class Piece(NamedTuple):
    """A run's, or the maps', Ξ (time, condition · lag) and orthonormal F (time, regressor)."""

    session: str
    design: sparse.csr_array
    nuisance: np.ndarray


class Regressed(NamedTuple):
    """A subject after one pass over its data.

    Attributes:
        sessions: Each session's products at the usable `locations`.
        weights: Those of the HRF shapes that fit best, whose sum is `hrf`.
        treatment: What `Source.pieces` and `Source.values` need to know of the data.
    """

    sessions: dict[str, Products]
    locations: np.ndarray
    weights: np.ndarray
    hrf: np.ndarray
    treatment: Any

    def glm(self) -> GLM:
        """The GLM of all sessions together."""
        return GLM(reduce(Products.joined, self.sessions.values()), self.weights)


class Source(ABC):
    """A kind of data. Each subject's is an item."""

    @abstractmethod
    def regress(self, item: Any) -> Regressed:
        """Go through the data once."""

    @abstractmethod
    def pieces(self, item: Any, treatment: Any) -> list[Piece]:
        """The design, session by session. It reads no measurement."""

    @abstractmethod
    def values(self, item: Any, treatment: Any, locations: np.ndarray) -> np.ndarray:
        """The data that goes with the pieces. (time, location)"""


def require_any(good: Any) -> np.ndarray:
    """The locations that are good, of which there must be one."""
    if not good.any():
        raise InputError("no location is finite and varies in every run or partition.")
    return np.flatnonzero(good)
