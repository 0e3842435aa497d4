"""From a list of images to each subject's series of volumes, which stay on disk until they are needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import count, groupby
from pathlib import Path
from typing import Any

import numpy as np

from voxelzoo.data.base import Stored
from voxelzoo.files.grids import Grid, SurfaceGrid
from voxelzoo.files.images import HEMISPHERE, ImageFile, joined, open_image, require_grid
from voxelzoo.files.memory import require_memory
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

    def blocks(self) -> Iterator[np.ndarray]:
        """The values (volume, place), a few volumes at a time."""
        for piece in self.pieces:
            for parts in zip(*(file.blocks() for file in piece), strict=True):
                yield np.hstack(parts) if len(parts) > 1 else parts[0]


class StoredSeries(Stored):
    """A series at the places `index`. It is NaN where `within`, the subject's own mask, does not reach."""

    def __init__(self, series: Series, index: np.ndarray, within: np.ndarray | None = None) -> None:
        self.series, self.index, self.shape = series, index, (series.n_volumes, len(index))
        self.outside = None if within is None else ~np.isin(index, within)
        require_memory(8 * series.n_volumes * len(index), series.first.name, "Give a smaller mask.")

    def read(self) -> np.ndarray:
        values, row = np.empty(self.shape, np.float32), 0
        for block in self.series.blocks():
            values[row : (row := row + len(block))] = block.take(self.index, 1)
        if self.outside is not None:
            values[:, self.outside] = np.nan
        return values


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


def usable_places(own: Sequence[Series], labels_too: bool) -> np.ndarray:
    """Where a subject's finite values vary, or with `labels_too`, are whole numbers other than 0."""
    high, low = np.full(own[0].grid.size, -np.inf, np.float32), np.full(own[0].grid.size, np.inf, np.float32)
    whole = labels_too
    for block in (block for series in own for block in series.blocks()):
        finite = np.isfinite(block)
        np.maximum(high, block.max(0, where=finite, initial=-np.inf), out=high)
        np.minimum(low, block.min(0, where=finite, initial=np.inf), out=low)
        whole = whole and bool((block == block.round()).all(where=finite))
    index = np.flatnonzero((high > low) | (whole & (high == low) & (high != 0)))
    if not len(index):
        single = sum(series.n_volumes for series in own) == 1
        cause = "it is a single volume, not a series" if single else "no location is finite and varies"
        raise InputError(f"{own[0].first.name}: {cause}.")
    return index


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
