"""The axes in which sources are placed. For a single slice they span only its plane."""

from collections.abc import Sequence
from typing import Self

import numpy as np

from voxelzoo.models.checks import InputError
from voxelzoo.models.records import Record


def axis_names(n_axes: int) -> list[str]:
    """x, y and z, as far as they go."""
    return list("xyz"[:n_axes]) if n_axes <= 3 else [f"x{axis + 1}" for axis in range(n_axes)]


class Frame(Record):
    """Orthonormal axes that span the locations: a place in mm is `origin + coordinates @ basis`.

    The data cannot say how far a source lies from a slice, since that only scales its weights.

    Attributes:
        basis: (frame axis, axis). It is the identity unless the locations are flat.
        names: For each of the frame's axes, the name of the nearest axis of the space.
    """

    origin: np.ndarray
    basis: np.ndarray
    names: list[str]

    @classmethod
    def identity(cls, n_axes: int) -> Self:
        """The space's own axes."""
        return cls(np.zeros(n_axes), np.eye(n_axes), axis_names(n_axes))

    @classmethod
    def spanning(cls, masks: Sequence[np.ndarray]) -> Self:
        """The frame of all subjects' coordinates (location, axis)."""
        middle = np.mean([mask.mean(0) for mask in masks], 0)
        variances, directions = np.linalg.eigh(sum((mask - middle).T @ (mask - middle) for mask in masks))
        plane = directions[:, variances > 1e-8 * variances[-1]]
        if plane.shape[1] == len(middle):
            return cls.identity(len(middle))
        projector = plane @ plane.T
        nearest = np.sort(np.argsort(-projector.diagonal().round(6), kind="stable")[: plane.shape[1]])
        basis, triangle = np.linalg.qr(projector[:, nearest])
        names = [axis_names(len(middle))[axis] for axis in nearest]
        return cls(middle - projector @ middle, (basis * np.sign(triangle.diagonal())).T, names)

    @property
    def flat(self) -> bool:
        """Whether the frame has fewer axes than the space."""
        return len(self.basis) < len(self.origin)

    def project(self, places: np.ndarray) -> np.ndarray:
        """The coordinates in this frame of places in mm (..., axis)."""
        if places.shape[-1] != len(self.origin):
            raise InputError(f"Expected coordinates with {len(self.origin)} axes, got {places.shape[-1]}.")
        return (places - self.origin) @ self.basis.T

    def restore(self, coordinates: np.ndarray) -> np.ndarray:
        """The places in mm of coordinates in this frame."""
        return self.origin + coordinates @ self.basis
