"""What BIDS says of a file: whose it is, and which other files belong to it."""

import json
import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from voxelzoo.models.checks import InputError

_IDENTITY = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")
"""The entities that tell one run from another. The rest tell apart the files that were made of a run."""


def entities(name: str | Path) -> dict[str, str]:
    """The `key-value` pairs in a file's name. A subject or session may also come from its folders."""
    path = Path(name)
    folders = [part.split("-") for part in path.parts[-4:-1] if re.fullmatch(r"(sub|ses)-[^\W_]+", part)]
    found = dict(folders) | dict(re.findall(r"(?:^|_)([a-z]+)-((?:[^\W_]|\+)+)", path.name.partition(".")[0]))
    return {
        key: str(int(value)) if key == "run" and value.isdecimal() else value for key, value in found.items()
    }


def suffix(path: Path) -> str:
    """The last word of a file's name, such as "bold"."""
    return path.name.partition(".")[0].rpartition("_")[2]


def natural(name: object) -> list:
    """A sorting key that puts run-2 before run-10."""
    return [(int(part), part) if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", str(name))]


def applies(other: str | Path, name: str | Path) -> bool:
    """Whether all that the name `other` says of its run is true of `name`."""
    own = entities(name)
    return all(own.get(key) == value for key, value in entities(other).items() if key in _IDENTITY)


def paired(names: Sequence[str], others: Sequence[str], what: str, owners: str) -> list[int]:
    """For each of `names`, the index of its own among `others`: by BIDS names if they tell, else by order."""
    if len(others) == 1:
        return [0] * len(names)
    found = [[index for index, other in enumerate(others) if applies(other, name)] for name in names]
    if all(len(own) == 1 for own in found):
        return [own[0] for own in found]
    if len(others) != len(names):
        raise InputError(
            f"Got {len(others)} {what} for {len(names)} {owners}. Give one for all, or one for each."
        )
    for name, other in zip(names, others, strict=True):
        own, theirs = entities(name), entities(other)
        for key in (
            key for key in ("sub", "ses", "run") if len({own.get(key), theirs.get(key)} - {None}) > 1
        ):
            raise InputError(f"{other} is given for {name}, but their {key}- labels differ.")
    return list(range(len(names)))


def sidecar(name: str, raw: Path | None = None) -> dict[str, Any]:
    """A file's metadata. Nearer JSON files override those higher up, and a derivative's override the raw."""
    path, merged = Path(name).absolute(), dict[str, Any]()
    own = entities(path)
    for folder in reversed(list(_folders(path, raw))):
        for file in _by_specificity(folder, f"*{suffix(path)}.json"):
            if _shares_stem(file, path) or (suffix(file) == suffix(path) and _inherited(file, own)):
                merged |= _read_json(file)
    return merged


def events_of(name: str, raw: Path | None = None) -> Path:
    """The events of a run: beside it, higher up, or in the raw data set that it was made from."""
    path = Path(name).absolute()
    stem = path.name.partition(".")[0].removesuffix("_bold")
    for folder in _folders(path, raw):
        for file in reversed(_by_specificity(folder, "*events.tsv")):
            if file.name == f"{stem}_events.tsv" or (_inherited(file, None) and applies(file, path)):
                return file
    raise InputError(
        f"{name}: found no events beside it or in a raw BIDS folder. "
        "Give the tables, or the raw folder, with --events (events= in Python)."
    )


def derived(name: str, *endings: str) -> Path | None:
    """The file that fMRIPrep wrote beside a run with one of these endings, such as its confounds."""
    path = Path(name)
    own = entities(path)
    for file in (
        file for ending in endings for file in reversed(_by_specificity(path.parent, f"*_{ending}"))
    ):
        theirs = entities(file)
        spatial = ("space", "res", "cohort") if suffix(file) == "mask" else ()
        if applies(file, path) and all(own.get(key) == theirs.get(key) for key in spatial):
            return file
    return None


def _folders(path: Path, raw: Path | None = None) -> Iterator[Path]:
    """The folders that a file inherits from, the nearest first, in its own data set and then the raw one."""
    above = list(path.parents)[:4]
    depth = next((level + 1 for level, folder in enumerate(above) if folder.name.startswith("sub-")), 0)
    inside = path.parent.relative_to(root := path.parents[depth])
    for top in filter(None, (root, raw or _raw_root(root))):
        yield from (top / folder for folder in (inside, *inside.parents))


def _raw_root(root: Path) -> Path | None:
    description = root / "dataset_description.json"
    links = _read_json(description).get("DatasetLinks") if description.is_file() else None
    linked = str(links.get("raw", "")).removeprefix("file://") if isinstance(links, dict) else ""
    candidates = [root / linked] if linked else []
    candidates += [folder.parent for folder in (root, *root.parents[:2]) if folder.name == "derivatives"]
    candidates += [root / "sourcedata" / "raw", root / "sourcedata"]
    return next((folder for folder in candidates if any(folder.glob("sub-*"))), None)


def _by_specificity(folder: Path, pattern: str) -> list[Path]:
    files = (file for file in folder.glob(pattern) if not file.name.startswith("."))
    return sorted(files, key=lambda file: (len(entities(file)), len(file.name), file.name))


def _shares_stem(first: Path, second: Path) -> bool:
    return first.name.partition(".")[0] == second.name.partition(".")[0]


def _inherited(file: Path, own: dict[str, str] | None) -> bool:
    """Whether a file has a plain BIDS name, and no entity that `own` lacks."""
    plain = all("-" in word for word in file.name.partition(".")[0].split("_")[:-1])
    return plain and (own is None or entities(file).items() <= own.items())


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()).items())
    except (OSError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: cannot be read as JSON metadata ({error}).") from error
