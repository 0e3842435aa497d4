"""Where locations are, and how values at them go back into a file of the input's format."""

from collections.abc import Sequence
from pathlib import Path
from typing import Self

import nibabel as nib
import numpy as np
import pandas as pd
from matplotlib.colors import to_rgba
from nibabel.cifti2 import BrainModelAxis, Cifti2Image, LabelAxis, ScalarAxis

from voxelzoo.files.tables import write_table
from voxelzoo.models.records import Record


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

    def coordinates(self, index: np.ndarray) -> np.ndarray | None:
        """The positions of some places in mm (place, axis), if they are known."""
        return None

    def volume(self, values: np.ndarray) -> nib.Nifti1Image | None:
        """Values (place,) as a 3D image, if the places are voxels."""
        return None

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

    def coordinates(self, index: np.ndarray) -> np.ndarray | None:
        return None if self.points is None else self.points[index]

    def write_maps(self, stem: Path, values: np.ndarray, names: Sequence[str]) -> None:
        write_table(Path(f"{stem}.tsv"), pd.DataFrame(values.T, columns=list(names)))

    def write_labels(self, stem: Path, labels: np.ndarray, table: pd.DataFrame) -> None:
        write_table(Path(f"{stem}.tsv"), pd.DataFrame({"index": labels}))


class VolumeGrid(Grid):
    """The voxels of a NIfTI image, in C order."""

    shape: tuple[int, ...]
    affine: np.ndarray

    @property
    def size(self) -> int:
        return int(np.prod(self.shape))

    def describe(self) -> str:
        return (
            f"{' × '.join(map(str, self.shape))} voxels with affine {np.round(self.affine[:3], 2).tolist()}"
        )

    def coordinates(self, index: np.ndarray) -> np.ndarray:
        return nib.affines.apply_affine(self.affine, np.column_stack(np.unravel_index(index, self.shape)))

    def volume(self, values: np.ndarray) -> nib.Nifti1Image:
        image = nib.Nifti1Image(values.T.reshape(self.shape + values.shape[:-1]), self.affine)
        image.header.set_xyzt_units("mm")
        return image

    def write_maps(self, stem: Path, values: np.ndarray, names: Sequence[str]) -> None:
        self.volume(values.astype(np.float32)).to_filename(f"{stem}.nii.gz")

    def write_labels(self, stem: Path, labels: np.ndarray, table: pd.DataFrame) -> None:
        image = self.volume(labels.astype(np.int16))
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
        return cls(
            names.tolist(), structure, axis.voxel, axis.vertex, axis.affine, axis.volume_shape, axis.nvertices
        )

    def axis(self) -> BrainModelAxis:
        """The brain axis of a file on this grid."""
        names = np.array(self.structures)[self.structure]
        return BrainModelAxis(names, self.voxel, self.vertex, self.affine, self.volume_shape, self.n_vertices)

    @property
    def size(self) -> int:
        return len(self.structure)

    def describe(self) -> str:
        return f"{self.size} CIFTI locations in {', '.join(self.structures)}"

    def coordinates(self, index: np.ndarray) -> np.ndarray | None:
        return (
            None
            if (self.vertex[index] >= 0).any()
            else nib.affines.apply_affine(self.affine, self.voxel[index])
        )

    def volume(self, values: np.ndarray) -> nib.Nifti1Image | None:
        if self.volume_shape is None or (self.vertex >= 0).any():
            return None
        volume = np.zeros(self.volume_shape, values.dtype)
        volume[tuple(self.voxel.T)] = values
        return nib.Nifti1Image(volume, self.affine)

    def write_maps(self, stem: Path, values: np.ndarray, names: Sequence[str]) -> None:
        image = Cifti2Image(values.astype(np.float32), (ScalarAxis(names), self.axis()))
        image.nifti_header.set_intent("ConnDenseScalar")
        image.to_filename(f"{stem}.dscalar.nii")

    def write_labels(self, stem: Path, labels: np.ndarray, table: pd.DataFrame) -> None:
        entries = {0: ("???", (0.0, 0.0, 0.0, 0.0))}
        entries |= {int(row["index"]): (row["name"], to_rgba(row["color"])) for _, row in table.iterrows()}
        image = Cifti2Image(labels[None].astype(np.int16), (LabelAxis([stem.name], [entries]), self.axis()))
        image.nifti_header.set_intent("ConnDenseLabel")
        image.to_filename(f"{stem}.dlabel.nii")


class Space(Record):
    """The places of a grid that are the locations of some data: location i is place `index[i]`."""

    grid: Grid
    index: np.ndarray

    @classmethod
    def of_points(cls, n_locations: int, coordinates: np.ndarray | None = None) -> Self:
        """The space of an array's columns."""
        return cls(PointGrid(n_locations, coordinates), np.arange(n_locations))

    @property
    def n_locations(self) -> int:
        """The number of locations."""
        return len(self.index)

    @property
    def coordinates(self) -> np.ndarray | None:
        """The locations in mm (location, axis), if that is known."""
        return self.grid.coordinates(self.index)

    def matches(self, other: "Space") -> bool:
        """Whether both have the same locations."""
        return self.grid.matches(other.grid) and np.array_equal(self.index, other.index)

    def fill(self, values: np.ndarray, outside: float = 0) -> np.ndarray:
        """Spread `values` (..., location) over the whole grid."""
        full = np.full((*values.shape[:-1], self.grid.size), outside, values.dtype)
        full[..., self.index] = values
        return full


def _close(first: object, second: object) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=1e-3)
    return type(first) is type(second) and first == second
