"""The values of a 4D image, in one forward pass over its file.

A compressed file can only be read from its start, so asking nibabel for one slice after another would take
time that grows with the square of the run's length.
"""

import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from isal import igzip, isal_zlib
from nibabel.arrayproxy import ArrayProxy
from nibabel.openers import ImageOpener
from nibabel.volumeutils import apply_read_scaling

_BLOCK = 2**22  # values read at once


def volume_blocks(
    array: Any, shape: tuple[int, ...], n_volumes: int, index: np.ndarray | None = None
) -> Iterator[np.ndarray]:
    """The values (volume, place) of an array or of a nibabel image's `dataobj`, a few volumes at a time.

    Args:
        shape: That of a volume.
        index: The places that are wanted, counted in C order. By default all.
    """
    size = math.prod(shape)
    step = max(_BLOCK // size, 1)
    # A subclass, such as AFNI's, has its own way of scaling.
    if type(array) is ArrayProxy and array.order == "F" and isinstance(array.file_like, str | Path):
        in_file = np.arange(size).reshape(shape, order="F").ravel()
        in_file = in_file if index is None else in_file[index]
        slope, intercept = np.asarray(array.slope), np.asarray(array.inter)
        for stored in _stored_blocks(array, size, n_volumes, step):
            yield np.asarray(apply_read_scaling(stored.take(in_file, 1), slope, intercept), np.float32)
        return
    if tuple(array.shape) != (*shape, n_volumes):
        array = np.asarray(array).reshape(
            (*shape, n_volumes), order="C" if isinstance(array, np.ndarray) else "F"
        )
    for first in range(0, n_volumes, step):
        block = np.moveaxis(np.asarray(array[..., first : first + step], np.float32), -1, 0).reshape(-1, size)
        yield block if index is None else block.take(index, 1)


def _stored_blocks(proxy: ArrayProxy, size: int, n_volumes: int, step: int) -> Iterator[np.ndarray]:
    """The numbers as they are in the file. Each block overwrites the one before it."""
    buffer = np.empty((min(step, n_volumes), size), proxy.dtype)
    try:
        with _opened(Path(proxy.file_like)) as file:
            file.seek(proxy.offset)
            for first in range(0, n_volumes, step):
                block = buffer[: n_volumes - first]
                if file.readinto(block.reshape(-1).view(np.uint8)) != block.nbytes:  # type: ignore[attr-defined]
                    raise EOFError(f"it ends before volume {first + len(block)} of {n_volumes}")
                yield block
            file.read(1)  # gzip compares its checksum on reaching the end
    except isal_zlib.error as error:  # type: ignore[misc]
        raise OSError(error) from error


def _opened(path: Path) -> BinaryIO:
    gzipped = path.suffix.lower() in (".gz", ".mgz")
    return igzip.open(path) if gzipped else ImageOpener(path).fobj
