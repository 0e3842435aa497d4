"""What arrangements take from the data's space: neighbours, mirror images and an atlas's values."""

from typing import Any

import numpy as np
from scipy import sparse
from scipy.spatial import KDTree

from voxelzoo.files.grids import HEMISPHERES
from voxelzoo.files.spaces import Space
from voxelzoo.models import Parcellation
from voxelzoo.models.checks import InputError
from voxelzoo.models.parcellation.base import AUTO


def situated(model: Parcellation, space: Space, notes: list[str]) -> Parcellation:
    """The model with all that its arrangement needs of the space, and checked against it."""
    base: Any = model.base
    sizes = space.n_locations, model.n_parcels
    if hasattr(base, "on_space"):
        base = base.on_space(space, notes)
    if base.is_given and "probability" not in base.parameters():
        base = base.start(*sizes)
    if getattr(base, "mirror", False) is None:
        base = base.replace(**_mirror_images(space, notes))
    if getattr(base, "shared", False):
        base = base.replace(n_locations=space.n_locations)
    base = _with_neighbours(base, space, notes)
    arrangement: Any = model.with_base(base).arrangement
    if getattr(arrangement, "base_is_learned", False) and hasattr(base, "smoothing"):
        raise InputError(
            "A pooled atlas is learned before the coupling, and not with it. Leave out learn_base."
        )
    if arrangement is not base and hasattr(arrangement, "on_neighbours"):
        arrangement = _with_neighbours(arrangement, space, notes)
        arrangement.start(*sizes)  # refuses a graph that does not suit, before any fitting
    return model.replace(arrangement=arrangement)


def _with_neighbours(part: Any, space: Space, notes: list[str]) -> Any:
    """A part that asks for neighbours gets the space's. Smoothing that is left open can do without."""
    if not hasattr(part, "on_neighbours") or part.graph is not None:
        return part
    smoothing = None if hasattr(part, "base") else getattr(part, "smoothing", None)
    if smoothing == 0:
        return part
    try:
        return part.on_neighbours(_adjacency(space))
    except InputError as error:
        if smoothing != AUTO:
            raise
        if any(space.surfaces()):
            notes.append(f"The atlas is not pooled over neighbours. {error}")
        return part.replace(smoothing=0.0)


def _adjacency(space: Space) -> sparse.csr_array:
    first, second = space.neighbours().T
    upper = sparse.coo_array((np.ones(len(first)), (first, second)), shape=(space.n_locations,) * 2)
    return upper + upper.T


def _mirror_images(space: Space, notes: list[str]) -> dict[str, np.ndarray]:
    """Vertices pair up by their number in the two cortices, and voxels and points across x = 0."""
    own = np.arange(space.n_locations)
    mirror, side = own.copy(), np.zeros_like(own)
    surfaces = {vertices.structure: vertices for vertices in space.grid.vertices(space.index)}
    if surfaces.keys() >= HEMISPHERES.keys():
        left, right = (surfaces[name] for name in HEMISPHERES)
        if left.size == right.size:
            _, i, j = np.intersect1d(left.vertex, right.vertex, return_indices=True)
            mirror[left.rows[i]], mirror[right.rows[j]] = right.rows[j], left.rows[i]
        side[left.rows], side[right.rows] = -1, 1
    voxels = space.grid.voxels(space.index)
    rows = voxels.rows if voxels else own[: 0 if surfaces else None]
    if len(rows) > 1 and (points := space.replace(index=space.index[rows]).coordinates) is not None:
        tree = KDTree(points)
        reach = np.median(tree.query(points, 2)[0][:, 1]) * 0.501
        distance, nearest = tree.query(points * np.r_[-1, np.ones(points.shape[1] - 1)])
        paired = (distance <= reach) & (nearest[nearest] == np.arange(len(rows)))
        mirror[rows[paired]] = rows[nearest[paired]]
        side[rows] = np.sign(points[:, 0]) * ~(paired & (mirror[rows] == rows))
    alone = int(((mirror == own) & (side != 0)).sum())
    if (mirror != own).mean() < 0.5:
        raise InputError(
            f"Only {(mirror != own).sum()} of the {len(own)} locations have a mirror image. A symmetric "
            "arrangement needs both cortices, coordinates with a midline at x = 0, or Symmetric(mirror=...)."
        )
    if alone:
        notes.append(f"{alone} locations have no mirror image, and have label probabilities of their own.")
    return {"mirror": mirror, "side": side}
