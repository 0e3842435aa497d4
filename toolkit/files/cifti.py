"""CIFTI files, dense and parcellated.

Their XML lists every voxel and vertex, and takes longer to parse or to write than the values do. The files
of a study mostly share it, so it is handled once.
"""

import re
from abc import abstractmethod
from collections.abc import Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Self

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.cifti2 import (
    BrainModelAxis,
    Cifti2Extension,
    Cifti2Header,
    LabelAxis,
    ParcelsAxis,
    ScalarAxis,
    SeriesAxis,
)

from voxelzoo.files.grids import Grid, RegionGrid, Vertices, Voxels, integers, legend, map_names
from voxelzoo.models.checks import InputError

_BRAIN = re.compile(
    rb"<MatrixIndicesMap\b[^>]*CIFTI_INDEX_TYPE_(?:BRAIN_MODELS|PARCELS).*?</MatrixIndicesMap>", re.DOTALL
)


class _CiftiFormat(Grid):
    """How values go into a CIFTI file, whichever its brain axis."""

    letter: ClassVar[str]
    intents: ClassVar[tuple[str, str]]

    @abstractmethod
    def axis(self) -> BrainModelAxis | ParcelsAxis:
        """The brain axis of a file on this grid."""

    def image(
        self, values: np.ndarray, names: Sequence[str] | None = None, table: pd.DataFrame | None = None
    ) -> Any:
        array, rows = _rows(values, names, table)
        image = nib.Cifti2Image(array, (rows, self.axis()))
        image.nifti_header.set_intent(self.intents[table is not None])
        return image

    def save(self, stem: Path, values: np.ndarray, names: Sequence[str], table: pd.DataFrame | None) -> None:
        array, rows = _rows(values, names, table)
        image = nib.Nifti2Image(array.reshape(1, 1, 1, 1, *array.shape), None)
        image.header.set_intent(self.intents[table is not None])
        xml = _document(rows.to_mapping(0).to_xml() + _written(self))
        image.header.extensions.append(Cifti2Extension("cifti", xml))
        image.to_filename(f"{stem}.{self.letter}{'scalar' if table is None else 'label'}.nii")


class CiftiGrid(_CiftiFormat):
    """The vertices and voxels of a CIFTI file. The fields are those of nibabel's `BrainModelAxis`."""

    letter, intents = "d", ("ConnDenseScalar", "ConnDenseLabel")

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


class ParcelGrid(_CiftiFormat, RegionGrid):
    """The regions of a parcellated CIFTI file. `xml` is the part of its header that lists their members."""

    letter, intents = "p", ("ConnParcelScalr", "ConnUnknown")

    xml: np.ndarray | None = None

    def axis(self) -> ParcelsAxis:
        return _header(np.asarray(self.xml).tobytes()).get_axis(1)


class Cifti(NamedTuple):
    """A CIFTI image: its values (row, place), which may still be in the file, and their axes."""

    dataobj: Any
    rows: ScalarAxis | SeriesAxis | LabelAxis
    grid: Grid

    @classmethod
    def of_image(cls, image: nib.Cifti2Image, name: str) -> Self:
        """That of a nibabel image."""
        rows, brain = image.header.get_axis(0), image.header.get_axis(1)
        if isinstance(rows, BrainModelAxis | ParcelsAxis) or len(image.shape) != 2:
            raise InputError(
                f"{name} holds connectivity. Give maps or time series, such as dscalar or dtseries."
            )
        return cls(image.dataobj, rows, _grid(brain, name))

    @classmethod
    def of_file(cls, path: Path) -> Self | None:
        """That of a file, or None if it is not CIFTI."""
        if path.suffix.lower() != ".nii" or not nib.Cifti2Image.path_maybe_image(path)[0]:
            return None
        with path.open("rb") as file:
            header = nib.Nifti2Header.from_fileobj(file, check=False)
        xml = b"".join(own.content for own in header.extensions if own.code == Cifti2Extension.code)
        brain = _BRAIN.search(xml)
        if not brain or not re.match(rb"[^>]*AppliesToMatrixDimension=.1['\"]", brain[0]):
            return cls.of_image(nib.load(path), str(path))
        rows = Cifti2Extension("cifti", xml.replace(brain[0], b"")).get_object().get_axis(0)
        grid, shape = _parsed(brain[0]), tuple(map(int, header.get_data_shape()[4:]))
        if isinstance(rows, BrainModelAxis | ParcelsAxis) or shape != (len(rows), grid.size):
            return cls.of_image(nib.load(path), str(path))
        return cls(nib.arrayproxy.ArrayProxy(str(path), header).reshape(shape), rows, grid)


def _header(maps: bytes) -> Cifti2Header:
    return Cifti2Extension("cifti", _document(maps)).get_object()


def _document(maps: bytes) -> bytes:
    return b'<CIFTI Version="2"><Matrix>' + maps + b"</Matrix></CIFTI>"


@lru_cache(maxsize=4)
def _parsed(brain: bytes) -> Grid:
    return _grid(_header(brain).get_axis(1), "")


def _grid(axis: Any, name: str) -> Grid:
    if isinstance(axis, ParcelsAxis):
        xml = np.frombuffer(axis.to_mapping(1).to_xml(), np.uint8).copy()
        return ParcelGrid(len(axis), None, axis.name.tolist(), xml)
    if not isinstance(axis, BrainModelAxis):
        raise InputError(f"{name}: its columns are not places in the brain. Transpose it with wb_command.")
    return CiftiGrid.from_axis(axis)


@lru_cache(maxsize=2)
def _written(grid: _CiftiFormat) -> bytes:
    return grid.axis().to_mapping(1).to_xml()


def _rows(
    values: np.ndarray, names: Sequence[str] | None, table: pd.DataFrame | None
) -> tuple[np.ndarray, Any]:
    array, titles = np.atleast_2d(values), map_names(values, names)
    if table is None:
        return array.astype(np.float32), ScalarAxis(titles)
    return integers(array), LabelAxis(titles, [legend(table)] * len(titles))


def _gifti_name(structure: str) -> str:
    return structure.removeprefix("CIFTI_STRUCTURE_").title().replace("_", "")
