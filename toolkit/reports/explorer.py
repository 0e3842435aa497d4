"""The data behind the report's interactive view, packed to fit in one small file.

NiiVue, which nilearn ships, draws the slices and surfaces. `explorer.js` colours them and draws the profiles.
"""

import base64
import zlib
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial import KDTree

from voxelzoo.files.spaces import Space
from voxelzoo.files.stages import counted
from voxelzoo.reports.shipped import anatomy
from voxelzoo.results.components import ComponentMaps, Components, Profiles

BUDGET = 16_000_000
"""The most characters of packed maps in a report. With the viewer and the figures it stays under 25 MB."""

LEVELS = 20
"""Maps are rounded to this many steps, so that they compress."""

_MARGIN = 4


def packed(components: Components) -> dict[str, Any]:
    """Plain values for the page. Subjects get every component's map if there is room, and else less."""
    spaces: list[Space] = []
    geometry: list[dict[str, Any]] = []
    views: list[dict[str, Any]] = []
    room = BUDGET
    for place, (title, read) in enumerate(counted("reporting", list(components.maps.items()))):
        own = read()
        known = next(
            (i for i, space in enumerate(spaces) if space is own.space or space.matches(own.space)), None
        )
        if known is None:
            known = len(spaces)
            spaces.append(own.space)
            geometry.append(_geometry(own.space))
            room -= _size(geometry[-1])
        # The first maps are the group's, which get more than an even share.
        view = _view(own, room / (len(components.maps) - place) if place else room / 4)
        if (room := room - _size(view)) < 0 and views:
            break
        views.append(view | {"title": title, "space": known})
    return {
        "noun": components.noun,
        "measure": components.measure,
        "levels": LEVELS,
        "components": components.table.to_dict("records"),
        "profiles": _profiles(components.profiles),
        "spaces": geometry[: 1 + max(view["space"] for view in views)],
        "views": views,
        "leftOut": len(components.maps) - len(views),
    }


def _view(maps: ComponentMaps, room: float) -> dict[str, Any]:
    """The most detailed of three that fits: every map; each location's label and its strength; the label."""
    levels = np.rint(LEVELS * maps.values.clip(0, 1)).astype(np.uint8)
    labels = np.where(levels.any(1), maps.values.argmax(1) + 1, 0)
    view = {"labels": _pack(labels, np.uint16), "profiles": _profiles(maps.profiles)}
    strength = {"strength": _pack(levels.max(1), np.uint8)}
    if _size(view | strength) > room:
        return view
    # All maps take several times the room of one, so most are known not to fit before they are packed.
    if (
        _size(view) + 2 * _size(strength) < room
        and _size(view | (every := {"maps": _pack(levels.T, np.uint8)})) < room
    ):
        return view | every
    return view | strength


def _profiles(profiles: Profiles | None) -> dict[str, Any] | None:
    if profiles is None or not profiles.values.size:
        return None
    arrays = np.nan_to_num(np.stack([profiles.values, *(profiles.ends or ())]))
    step = max(float(np.abs(arrays).max()), 1e-30) / (1000 if profiles.items else 100)
    return {
        "values": _pack(np.rint(arrays / step), np.int16),
        "step": step,
        "length": arrays.shape[-1],
        "hasEnds": profiles.ends is not None,
        "items": profiles.items,
        "caption": profiles.caption,
    }


def _geometry(space: Space) -> dict[str, Any]:
    meshes = [
        {
            "name": vertices.structure or "surface",
            "points": _pack(mesh.points, np.float32),
            "faces": _pack(mesh.faces, np.uint32),
            "rows": _steps(vertices.rows),
            "vertices": _steps(vertices.vertex),
        }
        for vertices, mesh in space.surfaces()
        if mesh is not None
    ]
    volume = None
    if voxels := space.grid.voxels(space.index):
        volume = _volume(voxels.rows, voxels.ijk, voxels.affine, "MNI" in (space.template or ""))
    elif not meshes and (points := space.coordinates) is not None and 1 < points.shape[1] <= 3 < len(points):
        volume = _volume(np.arange(len(points)), *_cells(points), on_template=False)
    return {"size": space.n_locations, "volume": volume, "meshes": meshes}


def _volume(rows: np.ndarray, ijk: np.ndarray, affine: np.ndarray, on_template: bool) -> dict[str, Any]:
    """The box around some voxels, with the first axis fastest, as in a NIfTI file."""
    margin = _MARGIN if on_template else 1
    corner = ijk.min(0) - margin
    shape, affine = ijk.max(0) + margin + 1 - corner, affine.copy()
    affine[:3, 3] = apply_affine(affine, corner)
    backdrop = None
    if on_template:
        mm = apply_affine(affine, np.indices(shape[::-1]).reshape(3, -1)[::-1].T)
        backdrop = _pack(np.rint(31 * anatomy(mm)) * 8 + 7, np.uint8)
    return {
        "shape": shape.tolist(),
        "affine": affine.ravel().tolist(),
        "zooms": np.linalg.norm(affine[:3, :3], axis=0).tolist(),
        "rows": _steps(rows),
        "cells": _steps(np.ravel_multi_index(tuple((ijk - corner).T), shape, order="F")),
        "backdrop": backdrop,
    }


def _cells(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Points as voxels about as wide as the gaps between them, and the affine of those."""
    points = np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
    side = max(np.median(KDTree(points).query(points, 2)[0][:, 1]), np.ptp(points, 0).max() / 200, 1e-9)
    affine = np.diag([side, side, side, 1.0])
    affine[:3, 3] = points.min(0)
    return np.rint((points - points.min(0)) / side).astype(int), affine


def _steps(indices: np.ndarray) -> str:
    """Differences are nearly all alike, so they take next to no room."""
    return _pack(np.diff(indices, prepend=0), np.int32)


def _pack(values: np.ndarray, dtype: type) -> str:
    raw = np.ascontiguousarray(values, np.dtype(dtype).newbyteorder("<")).tobytes()
    return base64.b64encode(zlib.compress(raw, 4)).decode()


def _size(item: object) -> int:
    if isinstance(item, dict | list):
        return sum(map(_size, item.values() if isinstance(item, dict) else item))
    return len(item) if isinstance(item, str) else 0
