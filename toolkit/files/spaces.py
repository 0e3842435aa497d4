"""Where the locations of some data are, and which of them are neighbours."""

from collections.abc import Iterator
from typing import Any, Self

import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial import KDTree

from voxelzoo.files.grids import Grid, PointGrid, SurfaceGrid, Vertices
from voxelzoo.files.images import Mesh, mask_index, read_meshes, require_grid
from voxelzoo.models.checks import InputError
from voxelzoo.models.records import Record


class Space(Record):
    """The places of a grid that are the locations of some data: location i is place `index[i]`.

    Attributes:
        meshes: The geometry of the grid's surfaces, where it is known.
        template: The name of the standard space that the coordinates are in, if the files say.
    """

    grid: Grid
    index: np.ndarray
    meshes: tuple[Mesh, ...] = ()
    template: str | None = None

    @classmethod
    def of_points(cls, n_locations: int, coordinates: np.ndarray | None = None) -> Self:
        """The space of an array's columns."""
        return cls(PointGrid(n_locations, coordinates), np.arange(n_locations))

    @classmethod
    def of_mask(cls, mask: Any) -> Self:
        """The places at which an image is finite and not 0."""
        return cls(*mask_index(mask))

    @classmethod
    def of_mesh(cls, mesh: Any, mask: Any = None) -> Self:
        """The vertices of a GIFTI surface, or of one for each hemisphere, that lie within a mask."""
        meshes = read_meshes(mesh)
        grid = SurfaceGrid(tuple(own.structure for own in meshes), tuple(len(own.points) for own in meshes))
        return cls(
            grid, np.arange(grid.size) if mask is None else mask_index(mask, grid, "the mesh")[1], meshes
        )

    @property
    def n_locations(self) -> int:
        """The number of locations."""
        return len(self.index)

    @property
    def coordinates(self) -> np.ndarray | None:
        """The locations in mm (location, axis), if that is known for all of them."""
        return None if any(mesh is None for _, mesh in self.surfaces()) else self.known_coordinates()

    def known_coordinates(self) -> np.ndarray | None:
        """The same if it is known for any of them, with NaN at vertices that have no mesh."""
        if isinstance(self.grid, PointGrid):
            return None if self.grid.points is None else self.grid.points[self.index]
        points = np.full((self.n_locations, 3), np.nan)
        if voxels := self.grid.voxels(self.index):
            points[voxels.rows] = apply_affine(voxels.affine, voxels.ijk)
        for vertices, mesh in self.surfaces():
            if mesh is not None:
                points[vertices.rows] = mesh.points[vertices.vertex]
        return None if self.n_locations and np.isnan(points).all() else points

    def surfaces(self) -> Iterator[tuple[Vertices, Mesh | None]]:
        """The locations on each surface, with that surface's mesh if it was given."""
        for vertices in self.grid.vertices(self.index):
            fitting = (mesh for mesh in self.meshes if mesh.suits(vertices.structure, vertices.size))
            yield vertices, next(fitting, None)

    def neighbours(self) -> np.ndarray:
        """Each pair of neighbouring locations once, the lower first. (edge, 2)

        Voxels are neighbours if they share a face, and vertices if they share an edge. Points are treated
        as voxels if they lie on a regular grid, and are otherwise joined to their nearest few.
        """
        pairs = [np.empty((0, 2), int)]
        if isinstance(self.grid, PointGrid):
            if (points := self.coordinates) is None:
                raise InputError("The locations have no neighbours. Give their coordinates, or a graph.")
            pairs.append(_near(points))
        if voxels := self.grid.voxels(self.index):
            pairs.append(voxels.rows[_adjacent(voxels.ijk)])
        for vertices, mesh in self.surfaces():
            if mesh is None:
                raise InputError(
                    f"The neighbours on {vertices.structure or 'the surface'} are unknown. "
                    "Give its .surf.gii file with --mesh (mesh= in Python)."
                )
            row = np.full(vertices.size, -1)
            row[vertices.vertex] = vertices.rows
            pairs.append(row[mesh.faces[:, [0, 1, 1, 2, 2, 0]].reshape(-1, 2)])
        edges = np.sort(np.concatenate(pairs), axis=1)
        return np.unique(edges[(edges[:, 0] >= 0) & (edges[:, 0] < edges[:, 1])], axis=0)

    def matches(self, other: "Space") -> bool:
        """Whether both have the same locations."""
        return self.grid.matches(other.grid) and np.array_equal(self.index, other.index)

    def fill(self, values: np.ndarray, outside: float = 0) -> np.ndarray:
        """Spread `values` (..., location) over the whole grid."""
        full = np.full((*values.shape[:-1], self.grid.size), outside, values.dtype)
        full[..., self.index] = values
        return full


def same_columns(first: Space, second: Space) -> bool:
    """Whether one is only the columns of an array, and the other has as many locations."""
    return first.n_locations == second.n_locations and PointGrid in (type(first.grid), type(second.grid))


def require_same_grid(space: Space, name: str, other: Space, other_name: str) -> None:
    """Refuse two spaces whose locations cannot be lined up."""
    if not same_columns(space, other):
        require_grid(name, space.grid, other.grid, other_name)


def _adjacent(cells: np.ndarray) -> np.ndarray:
    return KDTree(cells).query_pairs(1.01, output_type="ndarray")


def _near(points: np.ndarray) -> np.ndarray:
    steps = [np.diff(np.unique(axis.round(4))).min(initial=np.inf) for axis in points.T]
    cells = (points - points.min(0)) / steps
    if np.allclose(cells, cells.round(), rtol=0, atol=0.02):
        edges = _adjacent(cells.round())
        if len(edges) >= len(points) // 2:
            return edges
    nearest = (
        KDTree(points).query(points, min(2 * points.shape[1] + 1, len(points)))[1].reshape(len(points), -1)
    )
    return np.column_stack([np.arange(len(points)).repeat(nearest.shape[1]), nearest.ravel()])
