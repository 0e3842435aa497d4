"""From a list of images to each subject's series of volumes, which stay on disk until they are needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from itertools import count, groupby
from pathlib import Path
from typing import Any

import numpy as np

from voxelzoo.files.grids import Grid, SurfaceGrid
from voxelzoo.files.images import HEMISPHERE, ImageFile, joined, open_image, require_grid
from voxelzoo.files.spool import Spool
from voxelzoo.models.checks import InputError
from voxelzoo.reading import bids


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


def open_series(sources: Sequence[Any], like: Grid | None, labels_apart: bool = False) -> list[Series]:
    """Open images, and say whose each is. The order is kept.

    A list among `sources` is one series. So are neighbouring single volumes from one folder whose BIDS names
    do not differ; with `labels_apart`, unless they hold labels. A series without a `sub-` label gets the
    lowest number that is free.
    """
    found: list[Series] = []
    for nested, alike in groupby(sources, lambda source: isinstance(source, list | tuple)):
        group = list(alike)
        if nested:
            found += [Series(_pieces(own, like)) for own in group if own]
            continue
        for key, stack in groupby(_pieces(group, like), lambda piece: _stack_key(piece[0], labels_apart)):
            pieces = list(stack)
            found += [Series(pieces)] if key else [Series([piece]) for piece in pieces]
    if not found:
        raise InputError("No files were given.")
    labels = [bids.entities(series.first.name).get("sub") for series in found]
    free = (f"{number:02d}" for number in count(1) if f"{number:02d}" not in labels)
    firsts: dict[str, Series] = {}
    for series, label in zip(found, labels, strict=True):
        series.subject = label or next(free)
        first = firsts.setdefault(series.subject, series)
        for piece in series.pieces:
            require_grid(piece[0].name, joined([file.grid for file in piece]), first.grid, first.first.name)
    return found


def _pieces(sources: Sequence[Any], like: Grid | None) -> list[list[ImageFile]]:
    """Open images, and pair the GIFTI files whose names differ only in the hemisphere."""
    pieces: dict[Any, list[ImageFile]] = {}
    for position, file in enumerate(open_image(source, like) for source in sources):
        sided = isinstance(file.grid, SurfaceGrid) and HEMISPHERE.search(Path(file.name).name)
        key = (
            HEMISPHERE.sub("", file.name)
            if sided
            else file.source
            if isinstance(file.source, Path)
            else position
        )
        if any(file.name == other.name or not sided for other in pieces.get(key, [])):
            raise InputError(f"{file.name} is given twice.")
        pieces.setdefault(key, []).append(file)
    for left, right in (piece for piece in pieces.values() if len(piece) == 2):
        if left.n_volumes != right.n_volumes:
            raise InputError(
                f"{left.name} has {left.n_volumes} volumes, but {right.name} has {right.n_volumes}."
            )
    return [sorted(piece, key=lambda file: getattr(file.grid, "structures", ())) for piece in pieces.values()]


def _stack_key(file: ImageFile, labels_apart: bool) -> tuple | None:
    if file.n_volumes > 1 or (labels_apart and file.labels):
        return None
    own = bids.entities(file.name)
    return Path(file.name).parent, *(own.get(key) for key in ("sub", "ses", "task", "run"))
