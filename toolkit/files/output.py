"""The output folder. Only files that its summary records as ours are ever replaced, and never an input."""

import json
import os
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voxelzoo.files.atomic import files_in, recover, staged, stays_inside, swap
from voxelzoo.files.claims import claimed
from voxelzoo.files.seal import checksum
from voxelzoo.files.spaces import Space
from voxelzoo.files.stages import stage
from voxelzoo.files.tables import PathLike
from voxelzoo.models.checks import InputError

SUMMARY, CHECKPOINT, FIT, REPORT = "summary.json", "checkpoint.nc", "fit.nc", "report.html"

_NEVER_EDITED = (".nc", ".html")
"""Such a file that has changed is damaged or was made again, so it holds nothing of the user's."""


class OutputFolder:
    """A folder that this process has claimed. Get one from `reserved`."""

    def __init__(self, path: Path, claim: Path) -> None:
        self.path, self.claim = path, claim
        self._inputs: set[tuple[int, int]] = set()

    def summary(self) -> dict[str, Any]:
        """The summary of the result that the folder holds. It is empty if there is none."""
        with suppress(OSError, ValueError, KeyError, TypeError):
            found = json.loads((self.path / SUMMARY).read_bytes())
            listed = all(isinstance(name, str) for name in found["outputs"])
            if listed and ("checksums" in found or "ranked_by" in found or "voxelzoo" in found["versions"]):
                return found
        return {}

    def spare(self, inputs: Iterable[PathLike]) -> None:
        """Never replace or remove these files, by whatever path they are reached."""
        self._inputs.update(filter(None, map(_identity, inputs)))

    def require_free(self, names: Iterable[str]) -> None:
        """Refuse unless the result can be replaced by one that has files of these names."""
        names, summary = list(names), self.summary()
        self._require_replaceable(names, summary)
        self.require_no_input(_recorded(summary))

    def require_no_input(self, names: Iterable[str]) -> None:
        """Refuse if a file of one of these names is an input."""
        for name in (name for name in names if _identity(self.path / name) in self._inputs):
            raise InputError(f"{self.path / name} is an input, and would be lost. Choose another folder.")

    @contextmanager
    def replacing(self, summary: dict[str, Any]) -> Iterator[Path]:
        """A scratch folder. If the block succeeds, its files and `summary` replace the result."""
        with staged(self.path) as scratch:
            yield scratch
            with stage("writing"):
                earlier, new = self.summary(), {*files_in(scratch), SUMMARY}
                self.require_free(sorted(new))
                stale = [name for name in _recorded(earlier) - new if not self._obstacle(name, earlier)]
                self._commit(scratch, summary | {"outputs": [], "checksums": {}}, stale)

    @contextmanager
    def adding(self, changes: dict[str, Any]) -> Iterator[Path]:
        """A scratch folder. If the block succeeds, its files join the result, and `changes` its summary."""
        with staged(self.path) as scratch:
            yield scratch
            self._require_replaceable(files_in(scratch), summary := self.summary())
            self._commit(scratch, summary | changes, ())

    def _commit(self, scratch: Path, summary: dict[str, Any], remove: Collection[str]) -> None:
        new = files_in(scratch)
        sums = {name: checksum(scratch / name) for name in new if not name.endswith(_NEVER_EDITED)}
        summary["outputs"] = sorted({*summary["outputs"], *new})
        summary["checksums"] = summary.get("checksums", {}) | sums
        (scratch / SUMMARY).write_text(json.dumps(summary, indent=2, default=_plain) + "\n", encoding="utf-8")
        if not self.claim.exists():
            raise InputError(f"This command's claim on {self.path} has lapsed, and another may own it now.")
        swap(scratch, self.path, remove)

    def _require_replaceable(self, names: list[str], summary: dict[str, Any]) -> None:
        self.require_no_input(names)
        for name in names:
            if obstacle := self._obstacle(name, summary):
                raise InputError(
                    f"{self.path / name} {obstacle}, so it is never replaced. "
                    "Move it away, or choose another folder."
                )

    def _obstacle(self, name: str, summary: dict[str, Any]) -> str | None:
        """Why a file of this name may not be written or removed, if it may not."""
        if not stays_inside(self.path, name):
            return "is a link, or has a link or a file in its path"
        if not (path := self.path / name).exists():
            return None
        if not (path.is_file() and summary and (name == SUMMARY or name in summary["outputs"])):
            return "is not part of a result that voxelzoo wrote there"
        if (then := summary.get("checksums", {}).get(name)) and checksum(path) != then:
            return "has been changed since voxelzoo wrote it"
        return None


_reserved: ContextVar[tuple[OutputFolder, ...]] = ContextVar("reserved", default=())


@contextmanager
def reserved(folder: PathLike, overwrite: bool) -> Iterator[OutputFolder]:
    """Own a folder for a block. Refuses one that cannot be written, is in use, or holds a result to keep."""
    with _owned(Path(folder)) as own:
        if not overwrite and own.summary():
            raise InputError(f"{folder} already holds a result. Choose another folder, or pass --overwrite.")
        yield own


@contextmanager
def filling(folder: PathLike, summary: dict[str, Any], overwrite: bool) -> Iterator[Path]:
    """A scratch folder. If the block succeeds, its files and `summary` replace the result in `folder`."""
    with reserved(folder, overwrite) as own, own.replacing(summary) as scratch:
        yield scratch


@contextmanager
def _owned(folder: Path) -> Iterator[OutputFolder]:
    for own in (own for own in _reserved.get() if own.path.resolve() == folder.resolve()):
        yield own
        return
    nearest = next(path for path in (folder, *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, so {folder} cannot be the output folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest}: no permission to write there.")
    with claimed(folder) as claim:
        recover(folder)
        token = _reserved.set((*_reserved.get(), own := OutputFolder(folder, claim)))
        try:
            yield own
        finally:
            _reserved.reset(token)


def _recorded(summary: dict[str, Any]) -> set[str]:
    return {SUMMARY, *summary["outputs"]} if summary else set()


def _identity(path: PathLike) -> tuple[int, int] | None:
    try:
        status = Path(path).stat()
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)


def write_segmentation(
    folder: Path, stem: str, space: Space, membership: np.ndarray, labels: np.ndarray, table: pd.DataFrame
) -> None:
    """Write `membership` (location, row of `table`) as a probseg, and `labels` (location,) as a dseg."""
    space.grid.write_maps(folder / f"{stem}_probseg", space.fill(membership.T), table["name"].tolist())
    space.grid.write_labels(folder / f"{stem}_dseg", space.fill(labels), table)
