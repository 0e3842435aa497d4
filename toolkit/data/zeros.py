"""Zeros that stand for no data, as programs write for an empty regressor or outside the field of view."""

from typing import NamedTuple

import numpy as np

from voxelzoo.files.spaces import Space

_SMALLEST_SLICE = 4
_THRESHOLDED = 0.01  # with more zeros than this scattered among the values, zeros are values


class Fillers(NamedTuple):
    """Which of a subject's maps are all zero, and a bit for each value that is a filler in another map."""

    maps: np.ndarray
    bits: np.ndarray | None = None

    @classmethod
    def none(cls, n_maps: int) -> "Fillers":
        """Those of maps in which every 0 is a value."""
        return cls(np.zeros(n_maps, bool))

    def removed(self, values: np.ndarray) -> np.ndarray:
        """`values` (map, location) with NaN for the fillers."""
        gone = self.maps[:, None]
        if self.bits is not None:
            gone = gone | np.unpackbits(self.bits, count=values.size).view(bool).reshape(values.shape)
        return np.where(gone, np.nan, values) if gone.any() else values

    def n_values(self) -> int:
        """The number of fillers outside the empty maps."""
        return 0 if self.bits is None else int(np.unpackbits(self.bits).sum())


def find_fillers(values: np.ndarray, partition: np.ndarray, space: Space) -> Fillers:
    """The maps that are all zero, the slices that are, and the locations that are in a whole partition.

    Labels, binary maps and thresholded maps have true zeros, and are left alone.
    """
    nothing, zero = Fillers.none(len(values)), values == 0
    if not zero.any():
        return nothing
    known = np.isfinite(values)
    known &= (known & ~zero).any(0)
    if not (zero := zero & known).any() or (values == values.round()).all(where=known):
        return nothing
    empty = zero.any(1) & (zero == known).all(1)
    zero[empty] = known[empty] = False
    filler = np.zeros_like(zero)
    for rows in (partition == label for label in np.unique(partition)):
        filler[rows] = zero[rows] & (zero[rows].sum(0) == known[rows].sum(0)) & (known[rows].sum(0) > 1)
    if voxels := space.grid.voxels(space.index):
        for row in np.flatnonzero(zero.any(1)):
            for position in voxels.ijk.T:
                n_zero, n_known = (np.bincount(position, own[row, voxels.rows]) for own in (zero, known))
                filler[row, voxels.rows] |= ((n_zero == n_known) & (n_known >= _SMALLEST_SLICE))[position]
    filler &= zero
    if (zero & ~filler).sum() > _THRESHOLDED * known.sum():
        return nothing
    return Fillers(empty, np.packbits(filler) if filler.any() else None)
