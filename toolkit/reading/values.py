"""Reading the values of series: each compressed one once, and several side by side."""

import threading
import weakref
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import torch

from voxelzoo.data.base import Stored
from voxelzoo.files.memory import require_memory
from voxelzoo.files.stages import stage
from voxelzoo.inference.subjects import workers
from voxelzoo.models.checks import InputError
from voxelzoo.reading.series import Series

T = TypeVar("T")
Blocks = Iterator[np.ndarray]

IN_MEMORY_BYTES = 2**29
"""Data up to this size is read at once. Larger data stays on disk, and is read a run at a time."""

_COMPRESSED = (".gz", ".mgz", ".bz2", ".zst", ".gii")
_MOST_THREADS = 8


class StoredSeries(Stored):
    """A series at the places `index`. It is NaN where `within`, the subject's own mask, does not reach.

    Attributes:
        following: Weak references to the series that are likely to be read next.
    """

    def __init__(self, series: Series, index: np.ndarray, within: np.ndarray | None = None) -> None:
        self.series, self.index, self.shape = series, index, (series.n_volumes, len(index))
        self.outside = None if within is None else ~np.isin(index, within)
        self.following: Sequence[weakref.ref[StoredSeries]] = ()
        if not workers().remote:  # a worker reads it, and the fit asks the workers for their memory
            require_memory(8 * series.n_volumes * len(index), series.first.name, "Give a smaller mask.")

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"following": ()}

    def read(self) -> np.ndarray:
        if self._awaits_spooling():
            others = [own for reference in self.following if (own := reference()) is not None]
            batch = [self, *filter(StoredSeries._awaits_spooling, others)][: _n_threads()]
            _side_by_side([(_exhaust, own.series, own.index) for own in batch], spool=True)
        return self.assembled(_blocks(self.series, self.index, spool=False))

    def assembled(self, blocks: Blocks) -> np.ndarray:
        """The series' blocks as one array."""
        values, row = np.empty(self.shape, np.float32), 0
        for block in blocks:
            values[row : (row := row + len(block))] = block
        if self.outside is not None:
            values[:, self.outside] = np.nan
        return values

    def _awaits_spooling(self) -> bool:
        spool = self.series.spool
        return _is_compressed(self.series) and not (spool.refused or spool.holds(self.index))


def loaded(stored: list[StoredSeries], lazy: bool | None) -> list:
    """The values of all series, or with `lazy` the series themselves. By default they are lazy if large."""
    if lazy is None:
        lazy = workers().remote or sum(4 * own.shape[0] * own.shape[1] for own in stored) > IN_MEMORY_BYTES
    if not lazy:
        return _side_by_side([(own.assembled, own.series, own.index) for own in stored], spool=False)
    for position, own in enumerate(stored, 1):
        own.following = list(map(weakref.ref, stored[position : position + _MOST_THREADS]))
    return stored


def usable_places(own: Sequence[Series], labels_too: bool) -> np.ndarray:
    """Where a subject's finite values vary, or with `labels_too`, are whole numbers other than 0."""
    extremes = _Extremes(own[0].grid.size, labels_too)
    _side_by_side([(extremes.include, series, None) for series in own], spool=True)
    high, low = extremes.high, extremes.low
    index = np.flatnonzero((high > low) | (extremes.whole & (high == low) & (high != 0)))
    if not len(index):
        single = sum(series.n_volumes for series in own) == 1
        cause = "it is a single volume, not a series" if single else "no location is finite and varies"
        raise InputError(f"{own[0].first.name}: {cause}.")
    return index


class _Extremes:
    """The highest and lowest finite value of each place, and whether all values so far are `whole`."""

    def __init__(self, size: int, whole: bool) -> None:
        self.high, self.low = np.full(size, -np.inf, np.float32), np.full(size, np.inf, np.float32)
        self.whole, self._lock = whole, threading.Lock()

    def include(self, blocks: Blocks) -> None:
        for block in blocks:
            finite = np.isfinite(block)
            where: Any = True if finite.all() else finite  # a mask makes a reduction several times slower
            high, low = block.max(0, where=where, initial=-np.inf), block.min(0, where=where, initial=np.inf)
            if self.whole and not (block == block.round()).all(where=where):
                self.whole = False
            with self._lock:
                np.maximum(self.high, high, out=self.high)
                np.minimum(self.low, low, out=self.low)


def _side_by_side(
    jobs: Sequence[tuple[Callable[[Blocks], T], Series, np.ndarray | None]], spool: bool
) -> list[T]:
    """Each function of its series' blocks at its places. An error or an interrupt stops the others."""
    stopped = threading.Event()

    def work(function: Callable[[Blocks], T], blocks: Blocks) -> T:
        return function(watched(blocks))

    def watched(blocks: Blocks) -> Blocks:
        for block in blocks:
            if stopped.is_set():
                return
            yield block
            progress.advance(len(block))

    tasks = [partial(work, function, _blocks(series, index, spool)) for function, series, index in jobs]
    with stage("reading", sum(series.n_volumes for _, series, _ in jobs)) as progress:
        progress.detail = f"volumes, from {Path(jobs[0][1].first.name).name:.50}"
        if min(_n_threads(), len(tasks)) < 2:
            return [task() for task in tasks]
        pool = ThreadPoolExecutor(_n_threads())
        try:
            futures = [pool.submit(task) for task in tasks]
            return [future.result() for future in futures]
        finally:
            stopped.set()
            pool.shutdown(cancel_futures=True)


def _blocks(series: Series, index: np.ndarray | None, spool: bool) -> Blocks:
    if series.spool.holds(index):
        return series.spool.blocks(index)
    blocks = series.blocks(index)
    return (
        series.spool.record(blocks, index, series.n_volumes) if spool and _is_compressed(series) else blocks
    )


def _exhaust(blocks: Blocks) -> None:
    for _ in blocks:
        pass


def _is_compressed(series: Series) -> bool:
    return series.first.name.lower().endswith(_COMPRESSED)


def _n_threads() -> int:
    return min(torch.get_num_threads(), _MOST_THREADS)
