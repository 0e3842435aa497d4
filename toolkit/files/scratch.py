"""Arrays put aside on disk. The files have no names, so the system removes them however the process ends."""

import errno
import os
import shutil
import tempfile
import threading
import weakref
from collections.abc import Callable

import numpy as np

from voxelzoo.files.memory import in_words

_SPARE = 2**30  # bytes of the disk that are left for others, and for the results
_FILE_SIZE = 2**31  # arrays share files up to this size, since a process may have only so many open

_lock = threading.Lock()


class _File:
    """It is closed, and its room given back, when its last array is dropped."""

    def __init__(self) -> None:
        self.handle = tempfile.TemporaryFile(buffering=0, prefix="voxelzoo-")  # noqa: SIM115
        self.size, self.process, self.lock = 0, os.getpid(), threading.Lock()
        weakref.finalize(self, self.handle.close)


_latest: Callable[[], _File | None] = lambda: None  # noqa: E731


class Scratch:
    """A copy of an array in the folder for temporary files. Only the process that made it can read it."""

    def __init__(self, array: np.ndarray) -> None:
        self.shape, self.dtype = array.shape, array.dtype
        self._file, self._offset = _reserve(array.nbytes)
        self._transfer(self._file.handle.write, np.ascontiguousarray(array))

    @property
    def readable(self) -> bool:
        """False in a forked process, which would move its parent's position in the file."""
        return self._file.process == os.getpid()

    def read(self) -> np.ndarray:
        """A new copy of the array."""
        self._transfer(self._file.handle.readinto, array := np.empty(self.shape, self.dtype))
        return array

    def _transfer(self, move: Callable[[memoryview], int | None], array: np.ndarray) -> None:
        rest = array.reshape(-1).view(np.uint8).data
        with self._file.lock:
            self._file.handle.seek(self._offset)
            while rest.nbytes:
                if not (moved := move(rest)):
                    raise OSError(errno.EIO, f"a scratch file in {tempfile.gettempdir()} was cut short")
                rest = rest[moved:]


def require_room(n_bytes: int) -> None:
    """Raise an `OSError` if that many bytes would all but fill the disk."""
    total, _, free = shutil.disk_usage(folder := tempfile.gettempdir())
    if n_bytes + min(_SPARE, total // 10) > free:
        raise OSError(errno.ENOSPC, f"{folder} has only {in_words(free)} free")


def _reserve(n_bytes: int) -> tuple[_File, int]:
    global _latest
    require_room(n_bytes)
    with _lock:
        file = _latest()
        if file is None or file.size >= _FILE_SIZE or file.process != os.getpid():
            _latest = weakref.ref(file := _File())
        file.size += n_bytes
        return file, file.size - n_bytes
