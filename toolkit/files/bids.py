"""What BIDS file names say: whose a file is, and where its events and sidecar are."""

import json
import re
from collections.abc import Sequence
from pathlib import Path

from voxelzoo.models.checks import InputError

_DERIVATIVE_ENTITIES = re.compile(r"_(space|res|den|desc|hemi)-[^_]+")


def subject_labels(names: Sequence[str]) -> list[str]:
    """Each file's `sub-` label. A file without one gets the lowest number that is free."""
    found = [re.search(r"(?:^|_)sub-([A-Za-z0-9]+)", Path(name).name) for name in names]
    taken = {match[1] for match in found if match}
    free = (label for number in range(1, 2 * len(names) + 1) if (label := f"{number:02d}") not in taken)
    return [match[1] if match else next(free) for match in found]


def events_beside(bold: str) -> Path:
    """The events file of a BOLD file."""
    stem = _DERIVATIVE_ENTITIES.sub("", _stem(bold)).removesuffix("_bold")
    path = Path(bold).with_name(f"{stem}_events.tsv")
    if not path.is_file():
        raise InputError(f"{bold}: found no events at {path}. Name them with --events (events= in Python).")
    return path


def sidecar_tr(bold: str) -> float | None:
    """RepetitionTime from the JSON file beside a BOLD file, if there is one."""
    path = Path(bold).with_name(f"{_stem(bold)}.json")
    if not path.is_file():
        return None
    try:
        tr = json.loads(path.read_bytes()).get("RepetitionTime")
        return None if tr is None else float(tr)
    except (ValueError, TypeError, AttributeError) as error:
        raise InputError(f"{path}: cannot read RepetitionTime ({error}).") from error


def _stem(path: str) -> str:
    return Path(path).name.partition(".")[0]
