"""The one image reader."""

import zlib
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, SeriesAxis
from nibabel.filebasedimages import FileBasedImage, ImageFileError
from nibabel.spatialimages import HeaderDataError, SpatialImage

from voxelzoo.files.spaces import CiftiGrid, Grid, Space, VolumeGrid
from voxelzoo.files.tables import existing
from voxelzoo.models.checks import InputError

_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6, "unknown": 1.0}


class Image(NamedTuple):
    """The contents of an image file. `values` is (volume, place), and `tr` the header's, in seconds."""

    name: str
    values: np.ndarray
    grid: Grid
    tr: float | None


def name_of(source: Any) -> str:
    """What to call a path or a nibabel image in a message."""
    return (
        (source.get_filename() or "An image in memory") if isinstance(source, FileBasedImage) else str(source)
    )


def read_image(source: Any) -> Image:
    """Read a NIfTI or CIFTI file, or a nibabel image."""
    name = name_of(source)
    try:
        image = source if isinstance(source, FileBasedImage) else nib.load(existing(source))
        if isinstance(image, Cifti2Image):
            return _from_cifti(name, image)
        if isinstance(image, SpatialImage):
            return _from_volume(name, image)
    except (ImageFileError, HeaderDataError, OSError, EOFError, zlib.error) as error:
        raise InputError(f"{name}: cannot be read as an image ({error}).") from error
    raise InputError(f"{name}: expected a NIfTI or CIFTI image, got {type(image).__name__}.")


def read_mask(source: Any) -> Space:
    """The places at which a single image is finite and not 0."""
    image = read_image(source)
    if len(image.values) != 1:
        raise InputError(f"{image.name}: a mask has one volume, but this has {len(image.values)}.")
    index = np.flatnonzero(np.isfinite(image.values[0]) & (image.values[0] != 0))
    if not len(index):
        raise InputError(f"{image.name}: the mask is empty.")
    return Space(image.grid, index)


def require_grid(image: Image, grid: Grid, owner: str) -> None:
    """Refuse an image that is not on the grid of `owner`."""
    if not image.grid.matches(grid):
        raise InputError(
            f"{image.name} has {image.grid.describe()}, but {owner} has {grid.describe()}. "
            "Resample one of them to the other's grid."
        )


def _from_volume(name: str, image: Any) -> Image:
    shape = (*image.shape, 1, 1)[:3]
    values = image.get_fdata(dtype=np.float32, caching="unchanged").reshape(int(np.prod(shape)), -1).T
    tr = None
    if image.ndim > 3 and isinstance(image, nib.Nifti1Pair):
        tr = float(image.header.get_zooms()[3]) * _SECONDS.get(image.header.get_xyzt_units()[1], 0) or None
    return Image(name, values, VolumeGrid(tuple(map(int, shape)), np.array(image.affine)), tr)


def _from_cifti(name: str, image: Cifti2Image) -> Image:
    rows, brain = image.header.get_axis(0), image.header.get_axis(1)
    if not isinstance(brain, BrainModelAxis):
        raise InputError(
            f"{name}: expected a dense CIFTI file (dscalar or dtseries), got {type(brain).__name__}."
        )
    tr = float(rows.step) if isinstance(rows, SeriesAxis) else None
    return Image(name, image.get_fdata(dtype=np.float32, caching="unchanged"), CiftiGrid.from_axis(brain), tr)
