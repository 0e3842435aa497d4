"""The one image reader. Opening an image checks its header; values are read later, a block at a time."""

import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, Self
from xml.parsers.expat import ExpatError

import numpy as np
from nibabel.brikhead import AFNIHeaderError
from nibabel.cifti2 import Cifti2HeaderError
from nibabel.filebasedimages import FileBasedImage, ImageFileError
from nibabel.freesurfer.mghformat import MGHError
from nibabel.gifti import GiftiImage
from nibabel.minc1 import MincError
from nibabel.spatialimages import HeaderDataError
from nibabel.wrapstruct import WrapStructError

from voxelzoo.files import formats
from voxelzoo.files.grids import HEMISPHERES, Grid, SurfaceGrid, VolumeGrid
from voxelzoo.files.surfaces import SIDES, structure_of
from voxelzoo.files.tables import PathLike, existing
from voxelzoo.files.volumes import volume_blocks
from voxelzoo.models.checks import InputError
from voxelzoo.models.records import Record

IN_MEMORY = "An image in memory"

_OF_HEADERS = (HeaderDataError, WrapStructError, Cifti2HeaderError, AFNIHeaderError, MGHError, MincError)
_OF_FILES = (ImageFileError, ExpatError, zlib.error, OSError, EOFError)
_DAMAGE = (*_OF_HEADERS, *_OF_FILES, ValueError, LookupError, OverflowError, TypeError)


@dataclass(frozen=True, eq=False)
class ImageFile:
    """An image whose header has been read.

    Attributes:
        source: An absolute path, a nibabel image or an array.
        volumes: Those that are taken, in rising order. By default all.
        columns: For each place of the grid, its column in the file, or −1. By default they are the same.
    """

    name: str
    source: Any
    header: formats.Header
    volumes: tuple[int, ...] | None = None
    columns: np.ndarray | None = None

    @property
    def grid(self) -> Grid:
        """The places that it has values for."""
        return self.header.grid

    @property
    def n_volumes(self) -> int:
        """The number of volumes that are taken."""
        return self.header.n_volumes if self.volumes is None else len(self.volumes)

    def on(self, grid: Grid, columns: np.ndarray | None) -> Self:
        """The same image on another grid. A place without a column is NaN."""
        return replace(self, header=self.header._replace(grid=grid), columns=columns)

    def blocks(self, index: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """The values (volume, place) at the places `index`, or at all, a few volumes at a time."""
        first = 0
        for block in self._all_blocks(index):
            numbers = np.arange(first, first := first + len(block))
            if len(block := block if self.volumes is None else block[np.isin(numbers, self.volumes)]):
                yield block

    def _all_blocks(self, index: np.ndarray | None) -> Iterator[np.ndarray]:
        with _explained(self.name):
            array = formats.array_of(formats.load(self.source, self.name), self.name)
            if isinstance(self.grid, VolumeGrid):
                blocks = volume_blocks(array, self.grid.shape, self.header.n_volumes, index)
                step = abs(getattr(array, "slope", 1))
                yield from (_restored(block, step) for block in blocks) if step < 0.2 else blocks
                return
            values = np.asarray(array, np.float32)
            if self.columns is not None:
                values = np.where(self.columns >= 0, values[:, self.columns], np.nan)
            yield values if index is None else values.take(index, 1)


class Mesh(Record):
    """A surface: its `points` (vertex, 3) in mm and its triangles. An unnamed structure is ""."""

    structure: str
    points: np.ndarray
    faces: np.ndarray

    def suits(self, structure: str, n_vertices: int) -> bool:
        """Whether this can be the mesh of such a surface."""
        return len(self.points) == n_vertices and (
            structure == self.structure or "" in (structure, self.structure)
        )


def name_of(source: Any) -> str:
    """What to call a path, a nibabel image or an array in a message."""
    if isinstance(source, PathLike):
        return str(source)
    return (source.get_filename() if isinstance(source, FileBasedImage) else None) or IN_MEMORY


def open_image(source: Any, like: Grid | None = None) -> ImageFile:
    """Open an image file, a table of regional series, a nibabel image, or an array.

    An array is (x, y, z), (x, y, z, volume) or (volume, location). It takes the grid `like`, if that suits.
    """
    name = name_of(source)
    source = existing(source).absolute() if isinstance(source, PathLike) else source
    with _explained(name):
        image = formats.load(source, name, header_only=True)
        return ImageFile(name, source, formats.header_of(image, name, like))


def mask_index(source: Any, grid: Grid | None = None, owner: str = "") -> tuple[Grid, np.ndarray]:
    """A mask's grid, which must be the `grid` of `owner`, and the places where it is finite and not 0."""
    own, values = read_mask(source, grid, owner)
    return own, np.flatnonzero(values)


def read_mask(source: Any, grid: Grid | None = None, owner: str = "") -> tuple[Grid, np.ndarray]:
    """A mask's grid and values, with 0 for what is not finite. A list is one mask for both hemispheres."""
    parts = [open_image(part, grid) for part in (source if isinstance(source, list | tuple) else [source])]
    parts.sort(key=lambda part: getattr(part.grid, "structures", ()))
    for part in (part for part in parts if part.n_volumes != 1):
        raise InputError(f"{part.name}: a mask has one volume, but this has {part.n_volumes}.")
    name, own = parts[0].name, joined([part.grid for part in parts])
    if grid is not None:
        require_grid(f"The mask {name}", own, grid, owner)
    values = np.concatenate([block[0] for part in parts for block in part.blocks()])
    values = np.nan_to_num(values, posinf=0, neginf=0)
    if not values.any():
        raise InputError(f"{name}: the mask is empty.")
    return own, values


def joined(grids: Sequence[Any]) -> Grid:
    """The one grid of an image, or of its two hemispheres."""
    if len(grids) == 1:
        return grids[0]
    if [getattr(grid, "structures", None) for grid in grids] != [(name,) for name in HEMISPHERES]:
        raise InputError("Only the files of a left and a right cortex can be joined into one image.")
    return SurfaceGrid(tuple(HEMISPHERES), tuple(grid.size for grid in grids))


def require_grid(name: str, own: Grid, grid: Grid, owner: str) -> None:
    """Refuse an image that is not on the grid of `owner`."""
    if not own.matches(grid):
        raise InputError(
            f"{name} has {own.describe()}, but {owner} has {grid.describe()}. "
            "Resample one of them to the other's grid."
        )


def read_meshes(sources: Any) -> tuple[Mesh, ...]:
    """One GIFTI, FreeSurfer or nilearn surface or several, with the left hemisphere first."""
    meshes = []
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        if not isinstance(source, PathLike) and (
            parts := getattr(getattr(source, "mesh", source), "parts", None)
        ):
            meshes += [
                Mesh(SIDES[side], np.array(own.coordinates, float), np.array(own.faces, int))
                for side, own in parts.items()
            ]
            continue
        with _explained(name := name_of(source)):
            image = formats.load(existing(source) if isinstance(source, PathLike) else source, name)
            arrays = image.agg_data(("pointset", "triangle")) if isinstance(image, GiftiImage) else ((), ())
            points, faces = np.asarray(arrays[0], float), np.asarray(arrays[1], int)
            if points.shape[1:] != (3,) or faces.shape[1:] != (3,):
                raise InputError(f"{name}: expected a GIFTI surface (.surf.gii), with points and triangles.")
            if not np.isfinite(points).all() or faces.min() < 0 or faces.max() >= len(points):
                raise InputError(f"{name}: the surface has a point that is missing or not finite.")
            meshes.append(Mesh(structure_of(image, name), points, faces))
    return tuple(sorted(meshes, key=lambda mesh: mesh.structure))


def _restored(block: np.ndarray, step: float) -> np.ndarray:
    """Whole numbers as they were, if a file that counts in steps of a fraction has nothing else."""
    for values in (block[:, ::64], block):
        if not (abs(values - values.round()) <= 0.51 * step + 1e-6 * abs(values)).all():
            return block
    return block.round()


@contextmanager
def _explained(name: str) -> Iterator[None]:
    try:
        yield
    except InputError:
        raise
    except _DAMAGE as error:
        cause = " ".join(str(error).split())[:200]
        raise InputError(
            f"{name}: cannot be read as an image; it may be cut off or damaged ({cause})."
        ) from error
