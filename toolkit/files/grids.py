"""The places that a file has values for, and how values at them go back into a file of that format."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import NamedTuple, Self

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel import gifti
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, LabelAxis, ScalarAxis

from voxelzoo.files.tables import write_table
from voxelzoo.models.records import Record

HEMISPHERES = {"CortexLeft": "L", "CortexRight": "R"}


class Voxels(NamedTuple):
    """Which of some places are voxels (`rows`), their indices (voxel, 3), and the volume that they are in."""

    rows: np.ndarray
    ijk: np.ndarray
    shape: tuple[int, ...]
    affine: np.ndarray


class Vertices(NamedTuple):
    """Which of some places are on one surface (`rows`), their vertices, and how many the surface has."""

    structure: str
    rows: np.ndarray
    vertex: np.ndarray
    size: int


class Grid(Record):
    """All the places that a file has values for, in a fixed order."""

    @property
    def size(self) -> int:
        """The number of places."""
        raise NotImplementedError

    def describe(self) -> str:
        """A few words for messages."""
        raise NotImplementedError

    def matches(self, other: "Grid") -> bool:
        """Whether both have the same places in the same order."""
        return type(self) is type(other) and all(map(_close, vars(self).values(), vars(other).values()))

    def voxels(self, index: np.ndarray) -> Voxels | None:
        """The voxels among some places, if there are any."""
        return None

    def vertices(self, index: np.ndarray) -> Iterator[Vertices]:
        """The vertices among some places, a surface at a time."""
        return iter(())

    def write_maps(self, stem: Path, values: np.ndarray, names: Sequence[str]) -> None:
        """Write `values` (map, place) to `stem` plus the format's suffix."""
        raise NotImplementedError

    def write_labels(self, stem: Path, labels: np.ndarray, table: pd.DataFrame) -> None:
        """Write `labels` (place,). `table` has the columns `index`, `name` and `color`."""
        raise NotImplementedError


class PointGrid(Grid):
    """The columns of an array, with or without coordinates. Maps are written as tables."""

    n_points: int
    points: np.ndarray | None = None

    @property
    def size(self) -> int:
        return self.n_points

    def describe(self) -> str:
        return f"{self.n_points} locations"

    def write_maps(self, stem: Path, values: np.ndarray, names: Sequence[str]) -> None:
        write_table(Path(f"{stem}.tsv"), pd.DataFrame(values.T, columns=list(names)))

    def write_labels(self, stem: Path, labels: np.ndarray, table: pd.DataFrame) -> None:
        write_table(Path(f"{stem}.tsv"), pd.DataFrame({"index": labels}))


class VolumeGrid(Grid):
    """The voxels of a NIfTI image, in C order. The affine is in mm, and `code` is the header's sform code."""

    shape: tuple[int, ...]
    affine: np.ndarray
    code: int = 2

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def describe(self) -> str:
        affine = (np.round(self.affine[:3], 3) + 0).tolist()
        return f"{' × '.join(map(str, self.shape))} voxels with affine {affine}"

    def matches(self, other: Grid) -> bool:
        return (
            isinstance(other, VolumeGrid) and self.shape == other.shape and _close(self.affine, other.affine)
        )

    def voxels(self, index: np.ndarray) -> Voxels:
        ijk = np.column_stack(np.unravel_index(index, self.shape))
        return Voxels(np.arange(len(index)), ijk, self.shape, self.affine)

    def volume(self, values: np.ndarray) -> nib.Nifti1Image:
        """Values (place,) or (map, place) as an image with a fresh header."""
        kind = nib.Nifti1Image if max(self.shape + values.shape[:-1]) < 2**15 else nib.Nifti2Image
        image = kind(values.T.reshape(self.shape + values.shape[:-1]), self.affine)
        image.set_sform(self.affine, self.code)
        image.header.set_xyzt_units("mm")
        return image

    def write_maps(self, stem: Path, values: np.ndarray, names: Sequence[str]) -> None:
        self.volume(values.astype(np.float32)).to_filename(f"{stem}.nii.gz")

    def write_labels(self, stem: Path, labels: np.ndarray, table: pd.DataFrame) -> None:
        image = self.volume(_integers(labels))
        image.header.set_intent("label")
        image.to_filename(f"{stem}.nii.gz")


class CiftiGrid(Grid):
    """The vertices and voxels of a CIFTI file. The fields are those of nibabel's `BrainModelAxis`."""

    structures: list[str]
    structure: np.ndarray
    voxel: np.ndarray
    vertex: np.ndarray
    affine: np.ndarray | None
    volume_shape: tuple[int, ...] | None
    n_vertices: dict[str, int]

    @classmethod
    def from_axis(cls, axis: BrainModelAxis) -> Self:
        """The grid of a file's brain axis."""
        names, structure = np.unique(axis.name, return_inverse=True)
        sizes = {str(name): int(size) for name, size in axis.nvertices.items()}
        return cls(names.tolist(), structure, axis.voxel, axis.vertex, axis.affine, axis.volume_shape, sizes)

    def axis(self) -> BrainModelAxis:
        """The brain axis of a file on this grid."""
        names = np.array(self.structures)[self.structure]
        return BrainModelAxis(names, self.voxel, self.vertex, self.affine, self.volume_shape, self.n_vertices)

    @property
    def size(self) -> int:
        return len(self.structure)

    def describe(self) -> str:
        return f"{self.size} CIFTI locations in {', '.join(map(_gifti_name, self.structures))}"

    def voxels(self, index: np.ndarray) -> Voxels | None:
        rows = np.flatnonzero(self.vertex[index] < 0)
        if self.volume_shape is None or self.affine is None or not len(rows):
            return None
        return Voxels(rows, self.voxel[index[rows]], self.volume_shape, self.affine)

    def vertices(self, index: np.ndarray) -> Iterator[Vertices]:
        for name, size in self.n_vertices.items():
            if len(rows := np.flatnonzero(self.structure[index] == self.structures.index(name))):
                yield Vertices(_gifti_name(name), rows, self.vertex[index[rows]], size)

    def write_maps(self, stem: Path, values: np.ndarray, names: Sequence[str]) -> None:
        image = Cifti2Image(values.astype(np.float32), (ScalarAxis(names), self.axis()))
        image.nifti_header.set_intent("ConnDenseScalar")
        image.to_filename(f"{stem}.dscalar.nii")

    def write_labels(self, stem: Path, labels: np.ndarray, table: pd.DataFrame) -> None:
        image = Cifti2Image(_integers(labels[None]), (LabelAxis([stem.name], [_legend(table)]), self.axis()))
        image.nifti_header.set_intent("ConnDenseLabel")
        image.to_filename(f"{stem}.dlabel.nii")


class SurfaceGrid(Grid):
    """The vertices of one GIFTI file, or of a file for each hemisphere. An unnamed structure is ""."""

    structures: tuple[str, ...]
    sizes: tuple[int, ...]

    @property
    def size(self) -> int:
        return sum(self.sizes)

    def describe(self) -> str:
        pairs = zip(self.structures, self.sizes, strict=True)
        return " and ".join(f"{size} vertices of {name or 'a surface'}" for name, size in pairs)

    def matches(self, other: Grid) -> bool:
        if not isinstance(other, SurfaceGrid) or self.sizes != other.sizes:
            return False
        return all(a == b or not (a and b) for a, b in zip(self.structures, other.structures, strict=True))

    def vertices(self, index: np.ndarray) -> Iterator[Vertices]:
        for name, size, end in zip(self.structures, self.sizes, np.cumsum(self.sizes), strict=True):
            if len(rows := np.flatnonzero((index >= end - size) & (index < end))):
                yield Vertices(name, rows, index[rows] - (end - size), size)

    def write_maps(self, stem: Path, values: np.ndarray, names: Sequence[str]) -> None:
        for path, image, own in self._files(stem, values.astype(np.float32)):
            for name, row in zip(names, own, strict=True):
                image.add_gifti_data_array(gifti.GiftiDataArray(row, meta={"Name": name}))
            image.to_filename(f"{path}.func.gii")

    def write_labels(self, stem: Path, labels: np.ndarray, table: pd.DataFrame) -> None:
        for path, image, own in self._files(stem, labels.astype(np.int32)):
            for key, (name, colour) in _legend(table).items():
                image.labeltable.labels.append(gifti.GiftiLabel(key, *colour))
                image.labeltable.labels[-1].label = name
            image.add_gifti_data_array(gifti.GiftiDataArray(own, "label", meta={"Name": path.name}))
            image.to_filename(f"{path}.label.gii")

    def _files(self, stem: Path, values: np.ndarray) -> Iterator[tuple[Path, gifti.GiftiImage, np.ndarray]]:
        owner, _, suffix = stem.name.rpartition("_")
        for name, own in zip(self.structures, np.split(values, np.cumsum(self.sizes)[:-1], -1), strict=True):
            path = (
                stem if len(self.sizes) == 1 else stem.with_name(f"{owner}_hemi-{HEMISPHERES[name]}_{suffix}")
            )
            meta = gifti.GiftiMetaData({"AnatomicalStructurePrimary": name} if name else {})
            yield path, gifti.GiftiImage(meta=meta), own


def _legend(table: pd.DataFrame) -> dict[int, tuple[str, tuple[float, ...]]]:
    from matplotlib.colors import to_rgba

    named = {int(row["index"]): (row["name"], to_rgba(row["color"])) for _, row in table.iterrows()}
    return {0: ("???", (0.0, 0.0, 0.0, 0.0)), **named}


def _integers(labels: np.ndarray) -> np.ndarray:
    return labels.astype(np.int16 if labels.max() < 2**15 else np.int32)


def _gifti_name(structure: str) -> str:
    return structure.removeprefix("CIFTI_STRUCTURE_").title().replace("_", "")


def _close(first: object, second: object) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=1e-3)
    return type(first) is type(second) and first == second
