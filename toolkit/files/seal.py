"""Checksums of whole files, and the seal: a last line that holds the checksum of all that comes before it."""

import hashlib
import io
from pathlib import Path
from typing import BinaryIO

from voxelzoo.files.tables import PathLike

_MARK = b"\nvoxelzoo sha256 "
_LENGTH = len(_MARK) + 64


def checksum(path: PathLike) -> str:
    """The SHA-256 of a file."""
    with Path(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def seal(path: Path) -> None:
    """Add the seal to a finished file."""
    line = _MARK + checksum(path).encode()
    with path.open("ab") as file:
        file.write(line)


def is_sealed(file: BinaryIO) -> bool:
    """Whether a file has a seal. Raises `ValueError` if it has one that does not match."""
    left = file.seek(0, io.SEEK_END) - _LENGTH
    file.seek(max(left, 0))
    if not (line := file.read()).startswith(_MARK):
        return False
    file.seek(0)
    digest = hashlib.sha256()
    while left > 0 and (block := file.read(min(left, 2**20))):
        digest.update(block)
        left -= len(block)
    if line != _MARK + digest.hexdigest().encode():
        raise ValueError("its checksum does not match")
    return True
