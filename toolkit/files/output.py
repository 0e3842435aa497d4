"""The output folder: refusing to overwrite it, and filling it all at once."""

import json
import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import pandas as pd

from voxelzoo.files.atomic import recover, staged, swap
from voxelzoo.files.spaces import Space
from voxelzoo.files.tables import PathLike
from voxelzoo.models.checks import InputError

SUMMARY, CHECKPOINT = "summary.json", "checkpoint.nc"

_RESULTS = (
    *(SUMMARY, "fit.nc", "fit-*.nc", "report.html", "trace.tsv", "comparison.tsv", "comparison.png"),
    *("dseg.tsv", "*_dseg.*", "*_probseg.*", "profiles.tsv", "hrf.tsv", "categories.tsv", "intervals.tsv"),
    *("sources.tsv", "sub-*_sources.tsv", "sub-*_weights.tsv", "network.tsv", "source_maps*"),
)
"""Every file that a result may hold. None is replaced unasked."""


def check_folder(folder: PathLike, overwrite: bool) -> None:
    """Refuse a folder that cannot be written, or that holds a result which may not be replaced."""
    folder = Path(folder)
    nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not nearest.is_dir():
        raise InputError(f"{nearest} is a file, so {folder} cannot be the output folder.")
    if not os.access(nearest, os.W_OK | os.X_OK):
        raise InputError(f"{nearest}: no permission to write there.")
    recover(folder)
    for path in () if overwrite else (path for pattern in _RESULTS for path in folder.glob(pattern)):
        raise InputError(
            f"{folder} already holds a result ({path.name}). Choose another folder, or pass --overwrite."
        )


@contextmanager
def filling(folder: PathLike, summary: dict[str, Any], overwrite: bool) -> Iterator[Path]:
    """A scratch folder. If the block succeeds, its files and `summary` replace the result in `folder`."""
    folder = Path(folder)
    check_folder(folder, overwrite)
    folder.mkdir(parents=True, exist_ok=True)
    with staged(folder) as scratch:
        yield scratch
        summary = summary | {"outputs": sorted(path.name for path in scratch.iterdir())}
        (scratch / SUMMARY).write_text(json.dumps(summary, indent=2, default=_plain) + "\n", encoding="utf-8")
        swap(scratch, folder, remove=_earlier_outputs(folder))


def _plain(value: Any) -> Any:
    return value.tolist() if hasattr(value, "tolist") else repr(value)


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
