"""Values at vertices, and meshes: GIFTI files, and FreeSurfer's, which are read as GIFTI."""

import re
from pathlib import Path
from typing import Any, NamedTuple

import nibabel as nib
import numpy as np
from nibabel import freesurfer
from nibabel.gifti import GiftiDataArray, GiftiImage, GiftiLabel

from voxelzoo.files.grids import HEMISPHERES, SurfaceGrid
from voxelzoo.models.checks import InputError

HEMISPHERE = re.compile(
    r"(?<=hemi-)[LR](?![A-Za-z0-9])|(?<=\.)[LR](?=\.)|(?<![A-Za-z0-9])[lr]h(?![A-Za-z0-9])|(?<=_)[LR](?=\.)"
)
"""Finds the hemisphere in a file name of BIDS, the HCP or FreeSurfer."""

SIDES = {"left": "CortexLeft", "right": "CortexRight"}

_SURFACE, _MORPHOMETRY = b"\xff\xff\xfe", b"\xff\xff\xff"
NO_LABEL = re.compile(
    r"unknown|background|medial.?wall|\?\?\?|^(none|unlabell?ed|unassigned|clear label|0)$", re.IGNORECASE
)
_NODE_INDEX = nib.nifti1.intent_codes.code["node index"]


class Sides(NamedTuple):
    """The values (map, vertex) of one hemisphere or both, and their grid."""

    dataobj: np.ndarray
    grid: SurfaceGrid


def of_nilearn(image: Any) -> Sides:
    """The values of nilearn's `SurfaceImage`."""
    parts = {SIDES[side]: np.atleast_2d(own.T) for side, own in sorted(image.data.parts.items())}
    return Sides(
        np.hstack(list(parts.values())),
        SurfaceGrid(tuple(parts), tuple(own.shape[1] for own in parts.values())),
    )


def side_of(name: str) -> str:
    """The structure that a file's name, or else its folder's, says it is of, or ""."""
    sides = HEMISPHERE.findall(Path(name).name) or HEMISPHERE.findall(Path(name).parent.name)
    return next((own for own, letter in HEMISPHERES.items() if sides and sides[0][0].upper() == letter), "")


def structure_of(image: GiftiImage, name: str) -> str:
    """The structure that a file says it is of, or ""."""
    stated = (holder.meta.get("AnatomicalStructurePrimary") for holder in (image, *image.darrays[:1]))
    return next(filter(None, stated), side_of(name))


def maps_of(image: GiftiImage, name: str) -> list[GiftiDataArray]:
    """The arrays that hold values."""
    arrays = [array for array in image.darrays if array.intent != _NODE_INDEX]
    if not arrays or image.get_arrays_from_intent("pointset"):
        raise InputError(f"{name} has no values at vertices. If it is a surface, give it with --mesh.")
    return arrays


def nodes_of(image: GiftiImage) -> np.ndarray | None:
    """The vertices that a sparse file has values for."""
    return next(
        (array.data.ravel().astype(int) for array in image.darrays if array.intent == _NODE_INDEX), None
    )


def values_of(image: GiftiImage, name: str) -> np.ndarray:
    """The values (map, vertex). Vertices that a sparse file leaves out are NaN."""
    values = np.concatenate([np.atleast_2d(array.data.T) for array in maps_of(image, name)], dtype=np.float32)
    if (nodes := nodes_of(image)) is None:
        return values
    if nodes.min() < 0 or len(np.unique(nodes)) != values.shape[1]:
        raise ValueError("its node indices do not give each value a vertex of its own")
    full = np.full((len(values), nodes.max() + 1), np.nan, np.float32)
    full[:, nodes] = values
    return full


def gifti_header(path: Path) -> GiftiImage:
    """A GIFTI file without the time that it takes to decode its values. A sparse file is read whole."""
    raw, kept, position = path.read_bytes(), [], 0
    if b"NODE_INDEX" in raw or not raw.startswith(b"<"):
        return nib.load(path)
    while 0 <= (start := raw.find(b"<Data>", position)) < (end := raw.find(b"</Data>", start)):
        kept.append(raw[position:start])
        position = end + len(b"</Data>")
    return GiftiImage.from_bytes(b"".join([*kept, raw[position:]])) if kept else nib.load(path)


def of_freesurfer(path: Path) -> GiftiImage | None:
    """An annotation, a surface or a file of morphometry. None if it is none of them."""
    if path.suffix == ".annot":
        return _annotation(path)
    with path.open("rb") as file:
        magic = file.read(3)
    if magic == _MORPHOMETRY:
        return GiftiImage(darrays=[GiftiDataArray(freesurfer.read_morph_data(path).astype(np.float32))])
    if magic != _SURFACE:
        return None
    points, faces = freesurfer.read_geometry(path)
    arrays = {"pointset": points.astype(np.float32), "triangle": faces.astype(np.int32)}
    return GiftiImage(darrays=[GiftiDataArray(array, intent) for intent, array in arrays.items()])


def is_surface(image: object, name: str) -> bool:
    """Whether a volume is only a row of vertices, as FreeSurfer writes them."""
    if not isinstance(image, nib.MGHImage | nib.Nifti1Pair) or len(image.shape) < 3 or image.shape[1] != 1:
        return False
    return bool(side_of(name)) or (isinstance(image, nib.MGHImage) and image.shape[2] == 1)


def _annotation(path: Path) -> GiftiImage:
    try:
        rows, colours, stored = freesurfer.read_annot(path)
    except Exception as error:  # nibabel raises a bare one
        raise ValueError(error) from error
    names = [name.decode(errors="replace") for name in stored]
    first = 0 if names and NO_LABEL.search(names[0]) else 1
    image = GiftiImage(
        darrays=[GiftiDataArray(np.where(rows < 0, 0, rows + first).astype(np.int32), "label")]
    )
    for key, (name, colour) in enumerate(zip(names, colours, strict=False), first):
        image.labeltable.labels.append(GiftiLabel(key, *colour[:3] / 255, 1.0))
        image.labeltable.labels[-1].label = name
    return image
