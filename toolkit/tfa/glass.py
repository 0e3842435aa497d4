"""A subject's locations seen along each axis, as a glass brain where they are in MNI space."""

from functools import cache
from itertools import combinations
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import FigureBase
from matplotlib.patheffects import withStroke
from scipy.spatial import KDTree

from voxelzoo.reports.figures import open_frame
from voxelzoo.tfa.prepare import ImageLayout, coordinates_of

MOST_NUMBERS = 15
"""More sources than this cannot all be numbered in one view."""

_CORNERS = np.array([[-0.5, -0.5], [0.5, -0.5], [0.5, 0.5], [-0.5, 0.5]])


class Views(NamedTuple):
    """The first subject's locations in the frame of the fit.

    Attributes:
        points: (location, axis)
        voxel: The size of a location along each axis.
        names: The axes' names.
        in_brain: Whether the locations are in MNI space, so that the outline of its brain is a guide to them.
        limits: The corners of the box that is shown. (2, axis)
    """

    points: np.ndarray
    voxel: np.ndarray
    names: list[str]
    in_brain: bool
    limits: np.ndarray

    @classmethod
    def of(cls, layout: ImageLayout, centres: np.ndarray) -> "Views":
        """The views of a fit, which take in those `centres` (source, axis) that are not far outside."""
        points = layout.frame.project(coordinates_of(layout.spaces[0])[layout.kept[0]])
        distinct = np.unique(points.round(3), axis=0)
        spacing = np.median(KDTree(distinct).query(distinct[:: len(distinct) // 200 + 1], k=2)[0][:, 1])
        gaps = [np.diff(np.unique(axis), append=np.inf).min() for axis in distinct.T]
        voxel = np.array([gap if spacing / 2 < gap < np.inf else 1.3 * spacing for gap in gaps])
        template = layout.spaces[0].template
        in_brain = points.shape[1] == 3 and ("MNI" in template if template else _in_brain(points))
        low, high = points.min(0) - voxel, points.max(0) + voxel
        near = layout.frame.project(centres).clip(low - (high - low) / 2, high + (high - low) / 2)
        limits = np.stack([np.minimum(low, near.min(0)), np.maximum(high, near.max(0))])
        return cls(points, voxel, layout.frame.names, in_brain, limits + [[-0.05], [0.05]] * (high - low))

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
        open_frame(axes)
        return tiles

    def backdrop(self, axes: Axes, plane: list[int], slab: np.ndarray | slice = slice(None)) -> None:
        """Draw the shadow of the locations in a slab, with any outline of the brain, and zoom in."""
        places = (self.points[slab][:, plane].round(2) @ [1, 1j]).astype(complex)  # so that rows sort quickly
        self.tiles(axes, plane, np.unique(places).view(float).reshape(-1, 2), color="0.92", zorder=0)
        if self.in_brain and isinstance(slab, slice):
            from nilearn.plotting.glass_brain import plot_brain_schematics

            plot_brain_schematics(axes, "xyz"[3 - sum(plane)], alpha=0.35)
        axes.set(xlim=self.limits[:, plane[0]], ylim=self.limits[:, plane[1]])

    def panels(self, figure: FigureBase) -> list[Axes]:
        """A row of axes with each view's backdrop, in widths that give them one scale."""
        widths = [np.ptp(self.limits[:, plane[0]]) for plane in self.planes]
        panels = list(figure.subplots(1, len(widths), squeeze=False, width_ratios=widths)[0])
        for axes, plane in zip(panels, self.planes, strict=True):
            self.backdrop(axes, plane)
        return panels


def number(axes: Axes, places: np.ndarray, numbers: np.ndarray) -> None:
    """Write each number beside its place (source, 2), on the side that is farthest from all others."""
    sides = 0.05 * np.ptp(axes.get_xlim()) * np.exp(1j * np.pi * (np.arange(8) + 1) / 4)
    points = places @ [1, 1j]
    taken, outline = list(points), [withStroke(linewidth=2, foreground="white")]
    for point, text in zip(points, numbers, strict=True):
        room = abs((point + sides)[:, None] - np.array(taken))
        room[:, np.flatnonzero(np.array(taken) == point)[0]] = 2 * abs(sides[0])
        taken.append(spot := point + sides[room.min(1).argmax()])
        axes.annotate(
            str(text), (spot.real, spot.imag), ha="center", va="center", fontsize=8, path_effects=outline
        )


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
