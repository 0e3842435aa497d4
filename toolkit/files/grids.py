"""The places that a file has values for, and how values at them go back into a file of that format."""

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import field
from pathlib import Path
from typing import Any, NamedTuple
from xml.sax.saxutils import escape

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel import gifti
from nibabel.spatialimages import HeaderDataError

from voxelzoo.files.tables import listed, write_table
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


class Grid(Record, ABC):
    """All the places that a file has values for, in a fixed order."""

    @property
    @abstractmethod
    def size(self) -> int:
        """The number of places."""

    @abstractmethod
    def describe(self) -> str:
        """A few words for messages."""

    def matches(self, other: "Grid") -> bool:
        """Whether both have the same places in the same order."""
        if self is other:
            return True
        return type(self) is type(other) and all(map(_close, vars(self).values(), vars(other).values()))

    def voxels(self, index: np.ndarray) -> Voxels | None:
        """The voxels among some places, if there are any."""
        return None

    def vertices(self, index: np.ndarray) -> Iterator[Vertices]:
        """The vertices among some places, a surface at a time."""
        return iter(())

    @abstractmethod
    def image(
        self, values: np.ndarray, names: Sequence[str] | None = None, table: pd.DataFrame | None = None
    ) -> Any:
        """Values (place,) or (map, place) in this format. With a `table` of labels, they are labels."""

    @abstractmethod
    def save(self, stem: Path, values: np.ndarray, names: Sequence[str], table: pd.DataFrame | None) -> None:
        """Write their `image` to `stem` plus the format's suffix."""

    def write_maps(self, stem: Path, values: np.ndarray, names: Sequence[str]) -> None:
        """Write `values` (map, place) to `stem` plus the format's suffix."""
        self.save(stem, values, names, None)

    def write_labels(self, stem: Path, labels: np.ndarray, table: pd.DataFrame) -> None:
        """Write `labels` (place,). `table` has the columns `index`, `name` and `color`."""
        self.save(stem, labels, [stem.name], table)


class PointGrid(Grid):
    """The columns of an array, with or without coordinates. Maps are written as tables."""

    n_points: int
    points: np.ndarray | None = None

    @property
    def size(self) -> int:
        return self.n_points

    def describe(self) -> str:
        return f"{self.n_points} locations"

    def image(
        self, values: np.ndarray, names: Sequence[str] | None = None, table: pd.DataFrame | None = None
    ) -> Any:
        return pd.DataFrame(
            np.atleast_2d(values).T, columns=map_names(values, names) if table is None else ["index"]
        )

    def save(self, stem: Path, values: np.ndarray, names: Sequence[str], table: pd.DataFrame | None) -> None:
        write_table(Path(f"{stem}.tsv"), self.image(values, names, table))


class RegionGrid(PointGrid):
    """Regions that are known by their names."""

    regions: list[str] = field(default_factory=list)

    def describe(self) -> str:
        return f"{self.n_points} regions ({listed(self.regions, most=3)})"

    def matches(self, other: Grid) -> bool:
        return isinstance(other, RegionGrid) and self.regions == other.regions

    def image(
        self, values: np.ndarray, names: Sequence[str] | None = None, table: pd.DataFrame | None = None
    ) -> Any:
        frame = super().image(values, names, table)
        frame.insert(0, "region", self.regions, allow_duplicates=True)
        return frame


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
        with suppress(HeaderDataError, np.linalg.LinAlgError):  # a qform cannot hold a shear
            nib.Nifti1Header().set_qform(self.affine, strip_shears=False)
            image.set_qform(self.affine, self.code)
        image.header.set_xyzt_units("mm")
        return image

    def image(
        self, values: np.ndarray, names: Sequence[str] | None = None, table: pd.DataFrame | None = None
    ) -> Any:
        image = self.volume(values.astype(np.float32) if table is None else integers(values))
        if table is not None:
            image.header.set_intent("label")
            image.header.extensions.append(nib.nifti1.Nifti1Extension("caret", _workbench_labels(table)))
        return image

    def save(self, stem: Path, values: np.ndarray, names: Sequence[str], table: pd.DataFrame | None) -> None:
        self.image(values, names, table).to_filename(f"{stem}.nii.gz")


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

    def image(
        self, values: np.ndarray, names: Sequence[str] | None = None, table: pd.DataFrame | None = None
    ) -> Any:
        """A GIFTI image, or for two hemispheres a dictionary with one under "L" and one under "R"."""
        rows = np.atleast_2d(values).astype(np.float32 if table is None else np.int32)
        images = {}
        for structure, own in zip(
            self.structures, np.split(rows, np.cumsum(self.sizes)[:-1], -1), strict=True
        ):
            meta = gifti.GiftiMetaData({"AnatomicalStructurePrimary": structure} if structure else {})
            image = images[HEMISPHERES.get(structure)] = gifti.GiftiImage(meta=meta)
            for key, (name, colour) in ({} if table is None else legend(table)).items():
                image.labeltable.labels.append(gifti.GiftiLabel(key, *colour))
                image.labeltable.labels[-1].label = name
            for name, row in zip(map_names(values, names), own, strict=True):
                intent = "none" if table is None else "label"
                image.add_gifti_data_array(gifti.GiftiDataArray(row, intent, meta={"Name": name}))
        return images if len(images) > 1 else image

    def save(self, stem: Path, values: np.ndarray, names: Sequence[str], table: pd.DataFrame | None) -> None:
        images, ending = self.image(values, names, table), "func" if table is None else "label"
        owner, _, suffix = stem.name.rpartition("_")
        for side, image in images.items() if isinstance(images, dict) else [(None, images)]:
            path = stem.with_name(f"{owner}_hemi-{side}_{suffix}") if side else stem
            image.to_filename(f"{path}.{ending}.gii")


def map_names(values: np.ndarray, names: Sequence[str] | None) -> list[str]:
    """A name for each map. By default they are numbered."""
    return list(map(str, range(1, len(np.atleast_2d(values)) + 1) if names is None else names))


def legend(table: pd.DataFrame) -> dict[int, tuple[str, tuple[float, ...]]]:
    """The name and colour of each label, and of 0."""
    named = {int(row["index"]): (row["name"], _rgba(row["color"])) for _, row in table.iterrows()}
    return {0: ("???", (0.0, 0.0, 0.0, 0.0)), **named}


def _rgba(colour: Any) -> tuple[float, ...]:
    """The usual "#rrggbb" does not wait for Matplotlib."""
    if re.fullmatch("#[0-9a-f]{6}", str(colour)):
        return (*(own / 255 for own in bytes.fromhex(colour[1:])), 1.0)
    from matplotlib.colors import to_rgba

    return to_rgba(colour)


def integers(labels: np.ndarray) -> np.ndarray:
    """Labels in the smallest type that every viewer reads."""
    return labels.astype(np.int16 if labels.max() < 2**15 else np.int32)


def _workbench_labels(table: pd.DataFrame) -> bytes:
    """The header extension from which Connectome Workbench takes a volume's label table."""
    labels = "".join(
        f'<Label Key="{key}" Red="{red}" Green="{green}" Blue="{blue}" Alpha="{alpha}">{escape(name)}</Label>'
        for key, (name, (red, green, blue, alpha)) in legend(table).items()
    )
    return (
        '<?xml version="1.0" encoding="UTF-8"?><CaretExtension><VolumeInformation Index="0">'
        f"<LabelTable>{labels}</LabelTable><VolumeType>Label</VolumeType></VolumeInformation></CaretExtension>"
    ).encode()


def _close(first: object, second: object) -> bool:
    if isinstance(first, np.ndarray) and isinstance(second, np.ndarray):
        return first.shape == second.shape and np.allclose(first, second, rtol=0, atol=1e-3)
    return type(first) is type(second) and first == second
