"""A subject's locations seen along each axis, as a glass brain where they are in MNI space."""

from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from scipy.spatial import KDTree

from voxelzoo.tfa.prepare import ImageLayout, coordinates_of

_CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


class Views(NamedTuple):
    """The first subject's locations in the frame of the fit.

    Attributes:
        points: (location, axis)
        voxel: The size of a location along each axis.
        names: The axes' names.
        in_brain: Whether the locations are in MNI space, so that the outline of its brain is a guide to them.
    """

    points: np.ndarray
    voxel: np.ndarray
    names: list[str]
    in_brain: bool

    @classmethod
    def of(cls, layout: ImageLayout) -> "Views":
        """The views of a fit."""
        points = layout.frame.project(coordinates_of(layout.spaces[0])[layout.kept[0]])
        distinct = np.unique(points.round(3), axis=0)
        spacing = np.median(KDTree(distinct).query(distinct[:: len(distinct) // 200 + 1], k=2)[0][:, 1])
        gaps = [np.diff(np.unique(axis), append=np.inf).min() for axis in distinct.T]
        voxel = np.array([gap if spacing / 2 < gap < np.inf else 1.3 * spacing for gap in gaps])
        template = layout.spaces[0].template
        in_brain = points.shape[1] == 3 and ("MNI" in template if template else _in_brain(points))
        return cls(points, voxel, layout.frame.names, in_brain)

    @property
    def planes(self) -> list[list[int]]:
        """The pairs of axes that are shown: sagittal, coronal and axial for a volume."""
        return [list(pair) for pair in combinations(range(min(len(self.names), 3)), 2)][::-1]

    def tiles(self, axes: Axes, plane: list[int], points: np.ndarray, **style: Any) -> PolyCollection:
        """Draw a square for each of `points` (location, 2), in axes that are labelled in mm."""
        squares = points[:, None] + _CORNERS * self.voxel[plane]
        tiles = PolyCollection(list(squares), linewidths=0, antialiased=False, **style)
        axes.add_collection(tiles)
        axes.autoscale_view()
        axes.set(xlabel=f"{self.names[plane[0]]} (mm)", ylabel=f"{self.names[plane[1]]} (mm)", aspect="equal")
        axes.spines[["top", "right"]].set_visible(False)
        return tiles

    def backdrop(self, axes: Axes, plane: list[int]) -> None:
        """Draw the shadow of the locations, inside the brain's outline if that applies."""
        self.tiles(axes, plane, np.unique(self.points[:, plane].round(2), axis=0), color="0.92", zorder=0)
        if self.in_brain:
            from nilearn.plotting.glass_brain import plot_brain_schematics

            left, right, bottom, top = plot_brain_schematics(axes, "xyz"[3 - sum(plane)], alpha=0.35)
            axes.update_datalim([(left, bottom), (right, top)])
            axes.autoscale_view()


def _in_brain(points: np.ndarray) -> bool:
    """Whether locations in an unnamed space are spread widely, and yet lie within the MNI brain."""
    if np.ptp(points, axis=0).max() < 100:
        return False
    inside, affine = _brain()
    voxels = nib.affines.apply_affine(np.linalg.inv(affine), points).round().astype(int)
    within = inside[tuple(voxels.clip(0, np.array(inside.shape) - 1).T)]
    return bool(within.mean() > 0.9)


@cache
def _brain() -> tuple[np.ndarray, np.ndarray]:
    from nilearn.datasets import load_mni152_brain_mask

    mask = load_mni152_brain_mask()
    return np.asarray(mask.dataobj) > 0, mask.affine
