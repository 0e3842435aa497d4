"""From a list of images to each subject's series of volumes, which stay on disk until they are needed."""

import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voxelzoo.files.grids import HEMISPHERES, Grid, RegionGrid, SurfaceGrid
from voxelzoo.files.images import ImageFile, Mesh, joined, open_image
from voxelzoo.files.spool import Spool
from voxelzoo.files.surfaces import HEMISPHERE, side_of
from voxelzoo.models.checks import InputError
from voxelzoo.reading.inventory import Entry


@dataclass
class Series:
    """Volumes on one grid that belong together, such as a run.

    Attributes:
        pieces: The files in order. A piece is one file, or a file for each hemisphere.
    """

    pieces: list[list[ImageFile]]
    subject: str = ""
    spool: Spool = field(default_factory=Spool, init=False, repr=False, compare=False)

    @property
    def first(self) -> ImageFile:
        """The file that the series is named after."""
        return self.pieces[0][0]

    @property
    def grid(self) -> Grid:
        """The grid of all pieces."""
        return joined([file.grid for file in self.pieces[0]])

    @property
    def n_volumes(self) -> int:
        """The number of volumes in all pieces."""
        return sum(piece[0].n_volumes for piece in self.pieces)

    def blocks(self, index: np.ndarray | None = None) -> Iterator[np.ndarray]:
        """The values (volume, place) at the places `index`, or at all, a few volumes at a time."""
        for piece in self.pieces:
            if len(piece) == 1:
                yield from piece[0].blocks(index)
                continue
            for block in map(np.hstack, zip(*(file.blocks() for file in piece), strict=True)):
                yield block if index is None else block.take(index, 1)


def series_of(entries: Sequence[Entry]) -> Series:
    """Entries as one series. Neighbours that are rising volumes of one file are read in one pass."""
    pieces: list[list[Entry]] = []
    for entry in entries:
        last = pieces[-1][-1] if pieces else None
        if last and last.files[0] is entry.files[0] and last.taken()[-1] < entry.taken()[0]:
            pieces[-1].append(entry)
        else:
            pieces.append([entry])
    return Series([[_part(file, own) for file in own[0].files] for own in pieces], entries[0].subject)


def open_pieces(sources: Sequence[Any], like: Grid | None) -> list[list[ImageFile]]:
    """Open images, and pair the surface files whose names differ only in the hemisphere."""
    pieces: dict[Any, list[ImageFile]] = {}
    for position, file in enumerate(open_image(source, like) for source in sources):
        sided = isinstance(file.grid, SurfaceGrid) and side_of(file.name)
        own = os.path.normpath(file.source) if isinstance(file.source, Path) else position
        key = HEMISPHERE.sub("", file.name) if sided else own
        if any(not sided or side_of(other.name) == sided for other in pieces.get(key, [])):
            raise InputError(f"{file.name} is given twice.")
        pieces.setdefault(key, []).append(file)
    return list(map(both_sides, pieces.values()))


def both_sides(files: list[ImageFile]) -> list[ImageFile]:
    """One file, or two that fit together with the left hemisphere first."""
    if len({file.n_volumes for file in files}) > 1:
        left, right = files
        raise InputError(f"{left.name} has {left.n_volumes} volumes, but {right.name} has {right.n_volumes}.")
    if len(files) == 1:
        return files
    # Two files that are given as a pair need not say which is which.
    named = [
        file
        if getattr(file.grid, "structures", None) != ("",)
        else file.on(file.grid.replace(structures=(side,)), file.columns)
        for file, side in zip(files, HEMISPHERES, strict=True)
    ]
    return sorted(named, key=lambda file: getattr(file.grid, "structures", ()))


def line_up(entries: Sequence[Entry], meshes: Sequence[Mesh]) -> None:
    """Put files that list their own regions or vertices on one grid, with NaN for those that they lack."""
    files = list(dict.fromkeys(file for entry in entries for file in entry.files))
    moved = {}
    grids = [file.grid for file in files if type(file.grid) is RegionGrid]
    regions = list(dict.fromkeys(name for grid in grids for name in grid.regions))
    if all(2 * grid.size > len(regions) and len(set(grid.regions)) == grid.size for grid in grids):
        shared = RegionGrid(len(regions), None, regions)
        for file in (
            file for file in files if type(file.grid) is RegionGrid and not file.grid.matches(shared)
        ):
            moved[file] = file.on(shared, pd.Index(getattr(file.grid, "regions", ())).get_indexer(regions))
    for file in (file for file in files if file.header.sparse):
        side = getattr(file.grid, "structures", ("",))
        sizes = [other.grid.size for other in files if getattr(other.grid, "structures", None) == side]
        size = max(sizes + [len(mesh.points) for mesh in meshes if mesh.suits(side[0], len(mesh.points))])
        places = np.arange(size)
        moved[file] = file.on(SurfaceGrid(side, (size,)), np.where(places < file.grid.size, places, -1))
    for entry in entries:
        entry.files = [moved.get(file, file) for file in entry.files]


def _part(file: ImageFile, entries: list[Entry]) -> ImageFile:
    volumes = tuple(volume for entry in entries for volume in entry.taken())
    return file if len(volumes) == file.n_volumes else replace(file, volumes=volumes)
