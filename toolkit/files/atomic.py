"""Writing that either happens whole or not at all."""

import json
import os
import shutil
import tempfile
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from voxelzoo.files import claims, interrupts
from voxelzoo.files.tables import PathLike
from voxelzoo.models.checks import InputError

_PARTIAL, _UNDO, _ADDED = ".voxelzoo-partial-", ".voxelzoo-undo", ".added.json"


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder inside `folder`, so that files can be moved out of it without being copied."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder.")
    with tempfile.TemporaryDirectory(prefix=f"{_PARTIAL}{claims.signature()}-", dir=folder) as scratch:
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


def files_in(folder: Path) -> list[str]:
    """The paths from a folder to the files in it, at any depth."""
    return sorted(path.relative_to(folder).as_posix() for path in folder.rglob("*") if path.is_file())


def stays_inside(folder: Path, name: str) -> bool:
    """Whether a path leads straight down from `folder`, through no link and no file."""
    path = folder.resolve() / name
    if Path(name).anchor or "\0" in name or os.path.realpath(path) != str(path):
        return False
    return next(parent for parent in path.parents if parent.exists()).is_dir()


def swap(scratch: Path, folder: Path, remove: Collection[str]) -> None:
    """Move all files of `scratch` into `folder` and remove some others, as one step.

    The earlier files are kept aside until it is done. An error puts them back at once, and `recover` does
    after a kill.
    """
    new = files_in(scratch)
    for name in new:
        _flush(scratch / name)
    earlier = {name for name in (*new, *remove) if (folder / name).is_file()}
    (undo := scratch / _UNDO).mkdir()
    for name in earlier:
        try:
            _with_parents(undo / name).hardlink_to(folder / name)
        except OSError:
            shutil.copy2(folder / name, undo / name)
    (undo / _ADDED).write_text(json.dumps(sorted(set(new) - earlier)))
    with interrupts.held():
        undo.rename(folder / _UNDO)
        try:
            for name in new:
                (scratch / name).replace(_with_parents(folder / name))
            _remove(folder, earlier - set(new))
            (folder / _UNDO).rename(undo)
        finally:
            _undo(folder)


def recover(folder: Path) -> None:
    """Take back a swap that was cut short, and clear away what a killed write left. It needs a claim."""
    _undo(folder)
    for scratch in folder.glob(f"{_PARTIAL}*"):
        if claims.abandoned(scratch, scratch.name.removeprefix(_PARTIAL), time.time()):
            shutil.rmtree(scratch, ignore_errors=True)


def _undo(folder: Path) -> None:
    if not (undo := folder / _UNDO).is_dir():
        return
    added = json.loads((undo / _ADDED).read_text()) if (undo / _ADDED).exists() else []
    _remove(folder, (name for name in added if stays_inside(folder, name)))
    for name in set(files_in(undo)) - {_ADDED}:
        shutil.move(undo / name, _with_parents(folder / name))
    shutil.rmtree(undo)


def _remove(folder: Path, names: Iterable[str]) -> None:
    """Remove files, and the folders that this leaves empty."""
    for name in names:
        (folder / name).unlink(missing_ok=True)
        with suppress(OSError):
            for parent in Path(name).parents[:-1]:
                (folder / parent).rmdir()


def _with_parents(path: Path) -> Path:
    path.parent.mkdir(parents=True, exist_ok=True)
    return path


def _flush(path: Path) -> Path:
    with path.open("r+b") as file:
        os.fsync(file.fileno())
    return path
