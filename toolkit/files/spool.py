"""What one pass over a compressed series found, kept in scratch files so that there is no second pass."""

import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from voxelzoo.files.scratch import Scratch, require_room
from voxelzoo.models.checks import InputWarning


class _Block(NamedTuple):
    """Some volumes. A bit for each column says whether it is among the `values`. The others are 0."""

    present: Scratch | None
    values: Scratch

    def read(self, width: int, columns: np.ndarray | None) -> np.ndarray:
        values = self.values.read()
        if self.present is None:
            return values if columns is None else values.take(columns, 1)
        source = np.full(width, values.shape[1])
        source[np.unpackbits(self.present.read(), count=width).view(bool)] = np.arange(values.shape[1])
        return np.pad(values, ((0, 0), (0, 1))).take(source if columns is None else source[columns], 1)


class Spool:
    """The blocks (volume, place) of one series. A copy that is sent to another process is empty.

    Attributes:
        refused: Whether there was no room, so that the series has to be decompressed each time.
    """

    def __init__(self) -> None:
        self._blocks: list[_Block] = []
        self._index: np.ndarray | None = None
        self._width, self.refused = 0, False

    def __reduce__(self) -> tuple:
        return Spool, ()

    def holds(self, index: np.ndarray | None) -> bool:
        """Whether it has these places of every volume. None means all places."""
        if not self._blocks or not self._blocks[0].values.readable:
            return False
        return self._index is None or (index is not None and np.array_equal(index, self._index))

    def blocks(self, index: np.ndarray | None) -> Iterator[np.ndarray]:
        """The values at places that it `holds`."""
        columns = index if self._index is None else None
        return (block.read(self._width, columns) for block in self._blocks)

    def record(
        self, blocks: Iterable[np.ndarray], index: np.ndarray | None, n_volumes: int
    ) -> Iterator[np.ndarray]:
        """Pass on the blocks of the places `index`, and keep them if the pass comes to its end."""
        kept: list[_Block] = []
        for block in blocks:
            if not self.refused:
                try:
                    if not kept:
                        require_room(block.itemsize * n_volumes * int(block.any(0).sum()))
                    kept.append(_put_aside(block, sparse=index is None))
                except OSError as error:
                    kept, self.refused = [], True
                    _warn(error)
            width = block.shape[1]
            yield block
        if kept:
            self._blocks, self._index, self._width = kept, index, width


def _put_aside(block: np.ndarray, sparse: bool) -> _Block:
    if not sparse or (present := block.any(0)).all():
        return _Block(None, Scratch(block))
    return _Block(Scratch(np.packbits(present)), Scratch(block.compress(present, 1)))


def _warn(error: OSError) -> None:
    warnings.warn(
        f"There is no room for scratch files ({error.strerror}), so compressed images will be read several "
        "times, which is slow. Set TMPDIR to a folder with more room.",
        InputWarning,
        stacklevel=2,
    )
