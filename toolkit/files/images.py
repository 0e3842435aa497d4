"""The one image reader. Opening an image checks its header; values are read later, a block at a time."""

import math
import re
import zlib
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple
from xml.parsers.expat import ExpatError

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, Cifti2HeaderError, Cifti2Image, LabelAxis, SeriesAxis
from nibabel.filebasedimages import FileBasedImage, ImageFileError
from nibabel.gifti import GiftiImage
from nibabel.spatialimages import HeaderDataError, SpatialImage
from nibabel.wrapstruct import WrapStructError

from voxelzoo.files.grids import HEMISPHERES, CiftiGrid, Grid, PointGrid, SurfaceGrid, VolumeGrid
from voxelzoo.files.memory import in_words, require_memory
from voxelzoo.files.tables import PathLike, existing
from voxelzoo.files.volumes import volume_blocks
from voxelzoo.models.checks import InputError
from voxelzoo.models.records import Record

_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6, "unknown": 1.0}
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_BEST_COMPRESSION = {".gz": 1100, ".mgz": 1100, ".bz2": math.inf, ".zst": math.inf}
_DAMAGE = (
    *(ImageFileError, HeaderDataError, WrapStructError, Cifti2HeaderError, ExpatError, zlib.error),
    *(OSError, EOFError, ValueError, KeyError, OverflowError),
)
HEMISPHERE = re.compile(r"(?<=hemi-)[LR](?![A-Za-z0-9])|(?<=\.)[LR](?=\.)")
"""Finds the letter of the hemisphere in a BIDS or an HCP file name."""


@dataclass(frozen=True)
class ImageFile:
    """An image whose header has been read.

    Attributes:
        source: An absolute path, a nibabel image or an array.
        tr: The seconds between volumes, if the header gives them.
        labels: Whether the header says that the values are labels, or plain integers.
    """

    name: str
    source: Any
    grid: Grid
    n_volumes: int
    tr: float | None = None
    labels: bool = False

    def blocks(self, index: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """The values (volume, place) at the places `index`, or at all, a few volumes at a time."""
        with _explained(self.name):
            image = _loaded(self.source)
            array = (
                _gifti_values(image) if isinstance(image, GiftiImage) else getattr(image, "dataobj", image)
            )
            if isinstance(self.grid, VolumeGrid):
                yield from volume_blocks(array, self.grid.shape, self.n_volumes, index)
            else:
                values = np.asarray(array, np.float32)
                yield values if index is None else values.take(index, 1)


class Image(NamedTuple):
    """The contents of an image. `values` is (volume, place), and `tr` the header's, in seconds."""

    name: str
    values: np.ndarray
    grid: Grid
    tr: float | None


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
    return (source.get_filename() if isinstance(source, FileBasedImage) else None) or "An image in memory"


def open_image(source: Any, like: Grid | None = None) -> ImageFile:
    """Open a NIfTI, Analyze, CIFTI or GIFTI file, a nibabel image, or an array.

    An array is (x, y, z), (x, y, z, volume) or (volume, location). It takes the grid `like`, if that suits.
    """
    name = name_of(source)
    source = existing(source).absolute() if isinstance(source, PathLike) else source
    with _explained(name):
        image = _loaded(source)
        if isinstance(image, np.ndarray):
            return _of_array(name, image, like)
        if isinstance(image, GiftiImage):
            values = _gifti_values(image)
            grid = SurfaceGrid((_structure(image, name),), (values.shape[1],))
            return ImageFile(name, source, grid, len(values), labels=image.darrays[0].data.dtype.kind in "iu")
        if not isinstance(image, Cifti2Image | SpatialImage):
            raise InputError(f"{name}: expected a NIfTI, CIFTI or GIFTI image, got {type(image).__name__}.")
        _check_size(name, image)
        return ImageFile(name, source, *(_of_cifti if isinstance(image, Cifti2Image) else _of_volume)(image))


def read_image(source: Any, like: Grid | None = None) -> Image:
    """All of an image at once."""
    image = open_image(source, like)
    require_memory(8 * image.n_volumes * image.grid.size, image.name)
    return Image(image.name, np.concatenate(list(image.blocks())), image.grid, image.tr)


def mask_index(source: Any, grid: Grid | None = None, owner: str = "") -> tuple[Grid, np.ndarray]:
    """A mask's grid, which must be the `grid` of `owner`, and the places where it is finite and not 0.

    A list of two GIFTI files is one mask for both hemispheres.
    """
    parts = [read_image(part, grid) for part in (source if isinstance(source, list | tuple) else [source])]
    parts.sort(key=lambda part: getattr(part.grid, "structures", ()))
    for part in (part for part in parts if len(part.values) != 1):
        raise InputError(f"{part.name}: a mask has one volume, but this has {len(part.values)}.")
    name, own = parts[0].name, joined([part.grid for part in parts])
    if grid is not None:
        require_grid(f"The mask {name}", own, grid, owner)
    values = np.concatenate([part.values[0] for part in parts])
    if not len(index := np.flatnonzero(np.isfinite(values) & (values != 0))):
        raise InputError(f"{name}: the mask is empty.")
    return own, index


def joined(grids: Sequence[Any]) -> Grid:
    """The one grid of an image, or of its two hemispheres."""
    if len(grids) == 1:
        return grids[0]
    if [getattr(grid, "structures", None) for grid in grids] != [(name,) for name in HEMISPHERES]:
        raise InputError("Only the GIFTI files of a left and a right cortex can be joined into one image.")
    return SurfaceGrid(tuple(HEMISPHERES), tuple(grid.size for grid in grids))


def require_grid(name: str, own: Grid, grid: Grid, owner: str) -> None:
    """Refuse an image that is not on the grid of `owner`."""
    if not own.matches(grid):
        raise InputError(
            f"{name} has {own.describe()}, but {owner} has {grid.describe()}. "
            "Resample one of them to the other's grid."
        )


def read_meshes(sources: Any) -> tuple[Mesh, ...]:
    """One GIFTI surface or several, with the left hemisphere first."""
    meshes = []
    for source in sources if isinstance(sources, list | tuple) else [sources]:
        with _explained(name := name_of(source)):
            image = _loaded(existing(source) if isinstance(source, PathLike) else source)
            arrays = image.agg_data(("pointset", "triangle")) if isinstance(image, GiftiImage) else ((), ())
            points, faces = np.asarray(arrays[0], float), np.asarray(arrays[1], int)
            if points.shape[1:] != (3,) or faces.shape[1:] != (3,):
                raise InputError(f"{name}: expected a GIFTI surface (.surf.gii), with points and triangles.")
            if not np.isfinite(points).all() or faces.min() < 0 or faces.max() >= len(points):
                raise InputError(f"{name}: the surface has a point that is missing or not finite.")
            meshes.append(Mesh(_structure(image, name), points, faces))
    return tuple(sorted(meshes, key=lambda mesh: mesh.structure))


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


def _loaded(source: Any) -> Any:
    return nib.load(source) if isinstance(source, Path) else source


def _check_size(name: str, image: Any) -> None:
    dtype, shape = image.dataobj.dtype, " × ".join(map(str, image.shape))
    if dtype.kind not in "biuf" or min(image.shape, default=0) < 1:
        raise InputError(f"{name}: expected real numbers, got {shape} values of type {dtype}.")
    claimed = math.prod(map(int, image.shape)) * dtype.itemsize
    if isinstance(file := getattr(image.dataobj, "file_like", None), str):
        size = Path(file).stat().st_size
        if claimed + image.dataobj.offset > size * _BEST_COMPRESSION.get(Path(file).suffix, 1):
            raise InputError(
                f"{name}: the header claims {shape} values ({in_words(claimed)}), but the file has only "
                f"{in_words(size)}. It is cut off, or its header is damaged."
            )
    require_memory(16 * math.prod(map(int, image.shape[:3])), f"{name}: a volume of its {shape} values")


def _of_volume(image: Any) -> tuple[Grid, int, float | None, bool]:
    shape, n_volumes = tuple(map(int, (*image.shape, 1, 1)[:3])), math.prod(map(int, image.shape[3:]))
    affine = np.array(image.header.get_best_affine() if image.affine is None else image.affine)
    if not np.isfinite(affine).all() or np.linalg.matrix_rank(affine[:3, :3]) < sum(n > 1 for n in shape):
        raise ValueError("its affine does not give each voxel a place of its own")
    tr, code = None, 2
    if isinstance(image, nib.Nifti1Pair):
        length, time = image.header.get_xyzt_units()
        affine[:3] *= _MILLIMETRES.get(length, 1)
        code = int(image.header["sform_code"] or image.header["qform_code"] or code)
        step = float(image.header.get_zooms()[3]) if image.ndim > 3 else 0
        # Writers that know no TR leave a step of 1 without a unit.
        tr = None if (step, time) == (1, "unknown") else round(step * _SECONDS.get(time, 0), 6) or None
    plain = image.dataobj.dtype.kind in "iu" and getattr(image.dataobj, "slope", 1) == 1
    return VolumeGrid(shape, affine, code), n_volumes, tr, plain


def _of_cifti(image: Cifti2Image) -> tuple[Grid, int, float | None, bool]:
    rows, brain = image.header.get_axis(0), image.header.get_axis(1)
    if not isinstance(brain, BrainModelAxis) or isinstance(rows, BrainModelAxis):
        raise ValueError("only the CIFTI types dscalar, dtseries and dlabel are read")
    tr = float(rows.step) if isinstance(rows, SeriesAxis) and rows.unit == "SECOND" else None
    return CiftiGrid.from_axis(brain), len(rows), tr or None, isinstance(rows, LabelAxis)


def _of_array(name: str, array: np.ndarray, like: Grid | None) -> ImageFile:
    if array.dtype.kind not in "biuf" or not 1 <= array.ndim <= 4 or not array.size:
        raise InputError(
            f"{name}: expected 1 to 4 axes of numbers, got shape {array.shape} of {array.dtype}."
        )
    grid: Grid
    if array.ndim > 2:
        grid = VolumeGrid(array.shape[:3], np.eye(4))
        suits = getattr(like, "shape", None) == array.shape[:3]
    else:
        array, grid = np.atleast_2d(array), PointGrid(array.shape[-1])
        suits = not isinstance(like, VolumeGrid) and getattr(like, "size", None) == grid.size
    return ImageFile(name, array, like if like and suits else grid, array.size // grid.size)


def _gifti_values(image: GiftiImage) -> np.ndarray:
    if not image.darrays or image.get_arrays_from_intent("pointset"):
        raise ValueError("it has no values at vertices; a surface goes to --mesh")
    return np.concatenate([np.atleast_2d(array.data.T) for array in image.darrays]).astype(np.float32)


def _structure(image: GiftiImage, name: str) -> str:
    for holder in (image, *image.darrays[:1]):
        if structure := holder.meta.get("AnatomicalStructurePrimary"):
            return structure
    side = HEMISPHERE.search(Path(name).name)
    return next((structure for structure, letter in HEMISPHERES.items() if side and side[0] == letter), "")
