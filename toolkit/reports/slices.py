"""Flat views of a space: slices of a volume, sides of a mesh, or the plane that points lie in."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from scipy.ndimage import map_coordinates
from scipy.spatial import KDTree

from voxelzoo.files.grids import HEMISPHERES, Vertices, Voxels
from voxelzoo.files.images import Mesh
from voxelzoo.files.spaces import Space
from voxelzoo.reports.shipped import anatomy

_VIEWS = 6
_PIXELS = 220
_TINT = 0.97
"""Without anatomy, it shows where one slice ends and the next begins."""


class View(NamedTuple):
    """A picture of a space, with its first row at the bottom.

    Attributes:
        location: The location that each pixel shows, or −1.
        backdrop: The brightness of the anatomy at each pixel, from 0 to 1.
        lit: Whether that brightness is the lighting of a surface, which falls on its values too.
        aspect: A pixel's height over its width, or None if it may stretch.
    """

    caption: str
    location: np.ndarray
    backdrop: np.ndarray
    lit: bool = False
    aspect: float | None = 1.0


def views(space: Space) -> list[View]:
    """Up to six views that show a space between them."""
    found = [view for vertices, mesh in space.surfaces() if mesh for view in _sides(vertices, mesh)]
    if voxels := space.grid.voxels(space.index):
        found += _slices(voxels, "MNI" in (space.template or ""), max(_VIEWS - len(found), 2))
    if not found and (points := space.coordinates) is not None and points.shape[1] > 1:
        found = list(_planes(points))
    return found or [_plain("Location", np.arange(space.n_locations)[None], None)]


def _plain(caption: str, location: np.ndarray, aspect: float | None = 1.0) -> View:
    return View(caption, location, np.ones(location.shape), aspect=aspect)


def _slices(voxels: Voxels, on_template: bool, count: int) -> Iterator[View]:
    """Axial slices with the subject's left on the left, unless the voxels are a slab in another plane."""
    rows = np.full(voxels.shape, -1, np.int32)
    rows[tuple(voxels.ijk.T)] = voxels.rows
    image = nib.as_closest_canonical(nib.Nifti1Image(rows, voxels.affine))
    rows, zooms = np.asarray(image.dataobj), nib.affines.voxel_sizes(image.affine)
    places = (rows >= 0).nonzero()
    held = [np.unique(axis) for axis in places]
    across = min((2, 1, 0), key=lambda axis: min(len(held[axis]), 3))
    first, second = (axis for axis in range(3) if axis != across)
    margin, fine = (3, max(round(zooms.min()), 1)) if on_template else (0, 1)
    ticks = [
        (np.arange((held[a][0] - margin) * fine, (held[a][-1] + 1 + margin) * fine) + 0.5) / fine - 0.5
        for a in (first, second)
    ]
    for level in _levels(places[across], count):
        ijk = np.full((3, len(ticks[1]), len(ticks[0])), float(level))
        ijk[first], ijk[second] = np.meshgrid(*ticks)
        mm = nib.affines.apply_affine(image.affine, np.moveaxis(ijk, 0, -1))
        location = map_coordinates(rows, ijk.round(), order=0, cval=-1)
        view = _plain(
            f"{'xyz'[across]} = {mm[..., across].mean():.0f} mm", location, zooms[second] / zooms[first]
        )
        yield view._replace(backdrop=anatomy(mm) if on_template else _TINT * view.backdrop)


def _levels(places: np.ndarray, count: int) -> np.ndarray:
    """Up to `count` of the locations' levels, each amid an equal share of the locations."""
    if len(held := np.unique(places)) <= count:
        return held
    return np.unique(np.quantile(places, (np.arange(count) + 0.5) / count, method="nearest"))


def _sides(vertices: Vertices, mesh: Mesh) -> Iterator[View]:
    """A mesh from the left and from the right, or from above if it is flat."""
    location, side = np.full(vertices.size + 1, -1), HEMISPHERES.get(mesh.structure or vertices.structure, "")
    location[vertices.vertex] = vertices.rows
    names = {"L": ("left lateral", "left medial"), "R": ("right medial", "right lateral")}
    cameras = [[[0, -1, 0], [0, 0, 1], [-1, 0, 0]], [[0, 1, 0], [0, 0, 1], [1, 0, 0]]]
    shots = list(zip(names.get(side, ("from the left", "from the right")), cameras, strict=True))
    for caption, camera in shots if np.ptp(mesh.points[:, 2]) else [("flat", np.eye(3).tolist())]:
        corners = (mesh.points @ np.transpose(camera))[mesh.faces]
        normal = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
        light = 0.45 + 0.55 * abs(normal[:, 2]) / np.linalg.norm(normal, axis=1).clip(1e-12)
        face = _nearest_faces(corners)
        vertex = np.append(mesh.faces[:, 0], -1)[face]
        yield View(caption, location[vertex], np.append(0.9 * light, 1)[face], lit=True)


def _nearest_faces(corners: np.ndarray) -> np.ndarray:
    """The triangle (triangle, corner, 3) that each pixel sees, or −1, found by painting their numbers."""
    low, size = corners.min((0, 1))[:2], np.ptp(corners, (0, 1))[:2].clip(1e-6)
    figure = Figure(figsize=(2 * size / size.max()).clip(0.1), dpi=_PIXELS, facecolor="black")
    axes, order = figure.add_axes((0, 0, 1, 1)), corners[..., 2].mean(1).argsort()
    colours = ((order[:, None] + 1) >> [0, 8, 16] & 255) / 255
    triangles: Any = corners[order, :, :2]
    axes.add_collection(PolyCollection(triangles, facecolors=colours, antialiased=False, linewidths=0))
    axes.set(xlim=(low[0], low[0] + size[0]), ylim=(low[1], low[1] + size[1]))
    axes.set_axis_off()
    (canvas := FigureCanvasAgg(figure)).draw()
    return np.asarray(canvas.buffer_rgba())[::-1, :, :3].astype(int) @ [1, 256, 65536] - 1


def _planes(points: np.ndarray) -> Iterator[View]:
    """Each pixel shows the nearest point, in the plane of the first two axes and at levels of the third."""
    points = np.pad(points[:, :3], ((0, 0), (0, max(3 - points.shape[1], 0))))
    tree = KDTree(points)
    spacing = float(np.median(tree.query(points, 2)[0][:, 1].clip(max=1e9))) or 1.0
    low, high = points.min(0) - spacing / 2, points.max(0) + spacing / 2
    step = (high - low)[:2].max() / _PIXELS
    x, y = np.meshgrid(*(np.arange(low[axis] + step / 2, high[axis] + step / 4, step) for axis in (0, 1)))
    levels = _levels(points[:, 2], _VIEWS)
    for level in levels:
        distance, nearest = tree.query(np.stack([x, y, np.full_like(x, level)], -1))
        yield _plain(f"z = {level:.0f} mm" * (len(levels) > 1), np.where(distance < spacing, nearest, -1))
