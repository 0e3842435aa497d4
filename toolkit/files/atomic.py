"""Writing that either happens whole or not at all."""

import json
import os
import shutil
import tempfile
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path

from voxelzoo.files.tables import PathLike
from voxelzoo.models.checks import InputError

_PARTIAL, _UNDO, _ADDED = ".voxelzoo-partial-", ".voxelzoo-undo", ".added.json"


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder inside `folder`, so that files can be moved out of it without being copied."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder.")
    with tempfile.TemporaryDirectory(prefix=_PARTIAL, dir=folder) as scratch:
        yield Path(scratch)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if the block succeeds."""
    target = Path(path)
    if target.is_dir():
        raise InputError(f"{target}: this is a folder, not a file.")
    with staged(target.parent) as scratch:
        yield scratch / target.name
        _flush(scratch / target.name).replace(target)


def swap(scratch: Path, folder: Path, remove: Collection[str]) -> None:
    """Move all files of `scratch` into `folder` and remove some others, as one step.

    The earlier files are kept aside until it is done. An error puts them back at once, and `recover` does
    after a kill.
    """
    new = sorted(map(_flush, scratch.iterdir()))
    names = {path.name for path in new}
    earlier = [path for path in folder.iterdir() if path.name in names or path.name in remove]
    (undo := scratch / _UNDO).mkdir()
    for path in earlier:
        try:
            (undo / path.name).hardlink_to(path)
        except OSError:
            shutil.copy2(path, undo)
    (undo / _ADDED).write_text(json.dumps(sorted(names - {path.name for path in earlier})))
    undo.rename(folder / _UNDO)
    try:
        for path in new:
            path.replace(folder / path.name)
        for path in (path for path in earlier if path.name not in names):
            path.unlink()
        (folder / _UNDO).rename(undo)
    finally:
        _undo(folder)


def recover(folder: Path) -> None:
    """Take back a swap that was cut short, and clear away what a killed write left."""
    _undo(folder)
    for scratch in folder.glob(f"{_PARTIAL}*"):
        shutil.rmtree(scratch, ignore_errors=True)


def _undo(folder: Path) -> None:
    if not (undo := folder / _UNDO).is_dir():
        return
    added = json.loads((undo / _ADDED).read_text()) if (undo / _ADDED).exists() else []
    for path in [path for path in folder.iterdir() if path.name in added]:
        path.unlink()
    for path in [path for path in undo.iterdir() if path.name != _ADDED]:
        shutil.move(path, folder / path.name)
    shutil.rmtree(undo)


def _flush(path: Path) -> Path:
    with path.open("r+b") as file:
        os.fsync(file.fileno())
    return path
