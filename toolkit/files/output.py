"""The output folder: refusing to overwrite it, and filling it all at once."""

import json
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from voxelzoo.files.atomic import commit, staged
from voxelzoo.files.spaces import Space
from voxelzoo.files.tables import PathLike
from voxelzoo.models.checks import InputError

SUMMARY = "summary.json"


def check_folder(folder: PathLike, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or that holds a result which may not be replaced."""
    folder = Path(folder)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, so {folder} cannot be the output folder.")
    if not overwrite and any((folder / name).exists() for name in (SUMMARY, "fit.nc")):
        raise InputError(f"{folder} already holds a result. Choose another folder, or pass --overwrite.")


@contextmanager
def filling(folder: PathLike, summary: dict[str, Any], overwrite: bool) -> Iterator[Path]:
    """A scratch folder. If the block succeeds, its files and `summary` replace the result in `folder`."""
    folder = Path(folder)
    check_folder(folder, overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    with staged(folder) as scratch:
        yield scratch
        names = sorted(path.name for path in scratch.iterdir())
        (scratch / SUMMARY).write_text(
            json.dumps(summary | {"outputs": names}, indent=2) + "\n", encoding="utf-8"
        )
        stale = _earlier_outputs(folder) - set(names)
        for name in (*names, SUMMARY):
            commit(scratch / name, folder / name)
    for path in folder.iterdir():
        if path.name in stale:
            path.unlink()


def subject_stem(subject: str) -> str:
    """How a subject's file names begin. Whatever could leave the folder is percent-encoded."""
    return f"sub-{quote(subject.removeprefix('sub-'), safe='')}"


def write_segmentation(
    folder: Path, stem: str, space: Space, membership: np.ndarray, labels: np.ndarray, table: pd.DataFrame
) -> None:
    """Write `membership` (location, row of `table`) as a probseg, and `labels` (location,) as a dseg."""
    space.grid.write_maps(folder / f"{stem}_probseg", space.fill(membership.T), table["name"].tolist())
    space.grid.write_labels(folder / f"{stem}_dseg", space.fill(labels), table)


def _earlier_outputs(folder: Path) -> set[str]:
    try:
        return set(json.loads((folder / SUMMARY).read_bytes())["outputs"])
    except (OSError, ValueError, KeyError, TypeError):
        return set()
