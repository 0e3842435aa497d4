"""Writing that either happens whole or not at all."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from voxelzoo.files.tables import PathLike
from voxelzoo.models.checks import InputError


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """A scratch folder inside `folder`, so that files can be moved out of it without being copied."""
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder.")
    with tempfile.TemporaryDirectory(prefix=".partial-", dir=folder) as scratch:
        yield Path(scratch)


def commit(source: Path, target: Path) -> None:
    """Put a finished file in place."""
    with source.open("r+b") as file:
        os.fsync(file.fileno())
    source.replace(target)


@contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """A path to write to, which takes the place of `path` if the block succeeds."""
    target = Path(path)
    with staged(target.parent) as scratch:
        yield scratch / target.name
        commit(scratch / target.name, target)
