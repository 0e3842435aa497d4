"""What the header of each format says, and where its values are."""

import math
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.brikhead import AFNIImage
from nibabel.cifti2 import Cifti2Image, LabelAxis, SeriesAxis
from nibabel.gifti import GiftiImage
from nibabel.spatialimages import SpatialImage

from voxelzoo.files import regions, surfaces
from voxelzoo.files.cifti import Cifti
from voxelzoo.files.grids import Grid, PointGrid, RegionGrid, SurfaceGrid, VolumeGrid
from voxelzoo.files.memory import in_words, require_memory
from voxelzoo.models.checks import InputError

ENDINGS = (".nii", ".nii.gz", ".img", ".img.gz", ".gii", ".mgh", ".mgz", ".mnc", ".mnc.gz", ".head", ".annot")
"""Of the files that a folder is searched for. An `.hdr` or `.BRIK` is found by its other half."""

_OTHER_ENDINGS = (".hdr", ".hdr.gz", ".brik", ".brik.gz", ".brik.bz2", ".bz2", ".zst", ".gz", ".par", ".rec")
_SECONDS = {"sec": 1.0, "msec": 1e-3, "usec": 1e-6, "unknown": 1.0}
_MILLIMETRES = {"meter": 1e3, "micron": 1e-3}
_BEST_COMPRESSION = {".gz": 1100, ".mgz": 1100, ".bz2": math.inf, ".zst": math.inf}
_AFNI_MILLISECONDS = 77001


class Header(NamedTuple):
    """What is known of an image before its values are read.

    Attributes:
        tr: The seconds between volumes, if they are given.
        start: The time of the first volume.
        labels: Whether the values are labels, or plain integers.
        names: A name for each volume, or none.
        description: A line of text, in which SPM says what a beta image is of.
        sparse: Whether the surface may have more vertices than the grid, since only some are listed.
    """

    grid: Grid
    n_volumes: int
    tr: float | None = None
    start: float = 0.0
    labels: bool = False
    names: tuple[str, ...] = ()
    description: str = ""
    sparse: bool = False


def load(source: Any, name: str, header_only: bool = False) -> Any:
    """A file or an object as a nibabel volume, a GIFTI image, `Cifti`, `Sides`, `Regions` or an array."""
    if isinstance(source, Cifti2Image):
        return Cifti.of_image(source, name)
    if hasattr(source, "mesh"):
        return surfaces.of_nilearn(source)
    lower = source.name.lower() if isinstance(source, Path) else ""
    if isinstance(source, pd.DataFrame) or lower.endswith(regions.ENDINGS):
        return regions.read_regions(source)
    if not lower:
        return source
    if lower.endswith(".npy"):
        return np.load(source, mmap_mode="r")
    if lower.endswith(".gii") and header_only:
        return surfaces.gifti_header(source)
    if image := Cifti.of_file(source) or surfaces.of_freesurfer(source):
        return image
    if not lower.endswith((*ENDINGS, *_OTHER_ENDINGS)):
        raise InputError(
            f"{name}: this format is not read. Give NIfTI, CIFTI, GIFTI, AFNI, MINC or FreeSurfer files, "
            "or a table or .npy file with a row per volume."
        )
    return nib.load(source, **({"keep_file_open": True} if lower.endswith(".head") else {}))


def header_of(image: Any, name: str, like: Grid | None) -> Header:
    """The header of what `load` gave. Values without a grid take the grid `like`, if that suits."""
    if isinstance(image, regions.Regions) and image.names:
        return Header(RegionGrid(len(image.names), None, image.names), len(image.dataobj))
    if isinstance(image, np.ndarray | regions.Regions):
        return _of_array(name, image if isinstance(image, np.ndarray) else image.dataobj, like)
    if isinstance(image, surfaces.Sides):
        return Header(image.grid, len(image.dataobj), labels=image.dataobj.dtype.kind in "iu")
    if isinstance(image, GiftiImage):
        return _of_gifti(image, name)
    if not isinstance(image, Cifti | SpatialImage):
        raise InputError(f"{name}: expected a NIfTI, CIFTI or GIFTI image, got {type(image).__name__}.")
    _check_size(name, image.dataobj)
    return _of_cifti(image) if isinstance(image, Cifti) else _of_volume(image, name)


def array_of(image: Any, name: str) -> Any:
    """The values of what `load` gave: (x, y, z, ...) for a volume, and else (volume, place)."""
    if isinstance(image, GiftiImage):
        return surfaces.values_of(image, name)
    if surfaces.is_surface(image, name):
        return np.asarray(image.dataobj).reshape(math.prod(map(int, image.shape[:3])), -1, order="F").T
    if isinstance(image, nib.Minc1Image) and image.ndim == 4:
        return np.moveaxis(np.asarray(image.dataobj), 0, -1)
    array = getattr(image, "dataobj", image)
    return np.atleast_2d(array) if isinstance(image, np.ndarray) else array


def _check_size(name: str, array: Any) -> None:
    dtype, shape = getattr(array, "dtype", np.dtype(float)), " × ".join(map(str, array.shape))
    if dtype.kind not in "biuf" or min(array.shape, default=0) < 1:
        raise InputError(f"{name}: expected real numbers, got {shape} values of type {dtype}.")
    claimed = math.prod(map(int, array.shape)) * dtype.itemsize
    if isinstance(file := getattr(array, "file_like", None), str):
        size = Path(file).stat().st_size
        if claimed + array.offset > size * _BEST_COMPRESSION.get(Path(file).suffix.lower(), 1):
            raise InputError(
                f"{name}: the header claims {shape} values ({in_words(claimed)}), but the file has only "
                f"{in_words(size)}. It is cut off, or its header is damaged."
            )
    require_memory(16 * math.prod(map(int, array.shape[:3])), f"{name}: a volume of its {shape} values")


def _of_volume(image: Any, name: str) -> Header:
    axes = np.roll(image.shape, -1) if isinstance(image, nib.Minc1Image) and image.ndim == 4 else image.shape
    shape, n_volumes = tuple(map(int, (*axes, 1, 1)[:3])), math.prod(map(int, axes[3:]))
    affine = np.array(image.header.get_best_affine() if image.affine is None else image.affine)
    stored = getattr(image.dataobj, "dtype", np.dtype(float))
    plain = stored.kind in "iu" and getattr(image.dataobj, "slope", 1) == 1
    step, start, code, names, description = 0.0, 0.0, 2, list[str](), ""
    if isinstance(image, nib.Nifti1Pair):
        length, time = image.header.get_xyzt_units()
        affine[:3] *= _MILLIMETRES.get(length, 1)
        code = int(image.header["sform_code"] or image.header["qform_code"] or code)
        step = float(image.header.get_zooms()[3]) if image.ndim > 3 else 0
        # Writers that know no TR leave a step of 1 without a unit.
        step = 0 if (step, time) == (1, "unknown") else step * _SECONDS.get(time, 0)
        start = float(image.header["toffset"]) * _SECONDS.get(time, 0)
        description = image.header["descrip"].item().decode(errors="replace")
    elif isinstance(image, nib.MGHImage):
        step = float(image.header["tr"]) / 1000
    elif isinstance(image, AFNIImage):
        info, names = image.header.info, image.header.get_volume_labels() or []
        unit = 1e-3 if _AFNI_MILLISECONDS in np.atleast_1d(info.get("TAXIS_NUMS", ()))[2:3] else 1
        start, step = unit * np.array(info.get("TAXIS_FLOATS", (0.0, 0.0))[:2])
        plain = plain and image.dataobj.scaling is None
    if surfaces.is_surface(image, name):
        grid: Grid = SurfaceGrid((surfaces.side_of(name),), (math.prod(shape),))
    elif np.isfinite(affine).all() and np.linalg.matrix_rank(affine[:3, :3]) >= sum(n > 1 for n in shape):
        grid = VolumeGrid(shape, affine, code)
    else:
        raise ValueError("its affine does not give each voxel a place of its own")
    tr, named = round(float(step), 6) or None, tuple(names) if len(names) == n_volumes else ()
    return Header(grid, n_volumes, tr, round(float(np.nan_to_num(start)), 6), plain, named, description)


def _of_cifti(image: Cifti) -> Header:
    rows = image.rows
    if not isinstance(rows, SeriesAxis):
        return Header(
            image.grid, len(rows), labels=isinstance(rows, LabelAxis), names=tuple(map(str, rows.name))
        )
    timed = rows.unit == "SECOND"
    return Header(image.grid, len(rows), timed * float(rows.step) or None, timed * float(rows.start))


def _of_gifti(image: GiftiImage, name: str) -> Header:
    arrays, nodes = surfaces.maps_of(image, name), surfaces.nodes_of(image)
    if len({array.dims[0] for array in arrays}) > 1:
        raise ValueError("its arrays differ in length")
    size = int(arrays[0].dims[0] if nodes is None else nodes.max() + 1)
    n_volumes = sum(math.prod(array.dims[1:]) for array in arrays)
    require_memory(8 * size * n_volumes, name)
    return Header(
        SurfaceGrid((surfaces.structure_of(image, name),), (size,)),
        n_volumes,
        labels=nib.nifti1.data_type_codes.dtype[arrays[0].datatype].kind in "iu",
        names=tuple(array.meta.get("Name") or "" for array in arrays) if len(arrays) == n_volumes else (),
        sparse=nodes is not None,
    )


def _of_array(name: str, array: np.ndarray, like: Grid | None) -> Header:
    if array.dtype.kind not in "biuf" or not 1 <= array.ndim <= 4 or not array.size:
        raise InputError(
            f"{name}: expected 1 to 4 axes of numbers, got shape {array.shape} of {array.dtype}."
        )
    grid: Grid
    if array.ndim > 2:
        grid = VolumeGrid(array.shape[:3], np.eye(4))
        suits = getattr(like, "shape", None) == array.shape[:3]
    else:
        grid = PointGrid(array.shape[-1])
        suits = not isinstance(like, VolumeGrid) and getattr(like, "size", None) == grid.size
    return Header(like if like and suits else grid, array.size // grid.size)
