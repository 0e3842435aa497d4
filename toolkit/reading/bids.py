"""The files that BIDS and fMRIPrep keep with a run: its sidecars, events, confounds and mask."""

import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from voxelzoo.models.checks import InputError
from voxelzoo.reading.names import IDENTITY, entities, stem, suffix


def applies(other: str | Path, name: str | Path) -> bool:
    """Whether all that the name `other` says of its run is true of `name`."""
    own = entities(name)
    return all(own.get(key) == value for key, value in entities(other).items() if key in IDENTITY)


def sidecar(name: str, raw: Path | None) -> dict[str, Any]:
    """A file's metadata. Nearer JSON files override those higher up, and a derivative's override the raw."""
    path, merged = Path(name).absolute(), dict[str, Any]()
    own = entities(path)
    for folder in reversed(list(_folders(path, raw))):
        for file in _by_specificity(folder, f"*{suffix(path)}.json"):
            if stem(file) == stem(path) or (suffix(file) == suffix(path) and _inherited(file, own)):
                merged |= _read_json(file)
    return merged


def events_of(name: str, raw: Path | None) -> Path | None:
    """The events of a run: beside it, higher up, or in the raw data set that it was made from."""
    path = Path(name).absolute()
    own = stem(path).removesuffix("_bold")
    for folder in _folders(path, raw):
        for file in reversed(_by_specificity(folder, "*events.tsv")):
            if file.name == f"{own}_events.tsv" or (_inherited(file, None) and applies(file, path)):
                return file
    return None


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


def fmriprep_folders(root: Path) -> list[Path]:
    """The derivatives of a raw data set that fMRIPrep made, by their names or their descriptions."""
    described = (
        path
        for depth in ("", "*/", "*/*/")
        for path in root.glob(f"derivatives/{depth}dataset_description.json")
    )
    made = [path.parent for path in described if "fmriprep" in json.dumps(_read_json(path)).lower()]
    named = [path for path in root.glob("derivatives/*") if "fmriprep" in path.name.lower() and path.is_dir()]
    return sorted({*named, *made})


def _folders(path: Path, raw: Path | None) -> Iterator[Path]:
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
    # A link that was written inside a container, such as /data, may be another study out here.
    candidates = [folder.parent for folder in (root, *root.parents[:3]) if folder.name == "derivatives"]
    candidates += [root / linked] if linked and not Path(linked).is_absolute() else []
    candidates += [root / "sourcedata" / "raw", root / "sourcedata", *([root / linked] if linked else [])]
    return next((folder for folder in candidates if any(folder.glob("sub-*"))), None)


def _by_specificity(folder: Path, pattern: str) -> list[Path]:
    files = (file for file in folder.glob(pattern) if not file.name.startswith("."))
    return sorted(files, key=lambda file: (len(entities(file)), len(file.name), file.name))


def _inherited(file: Path, own: dict[str, str] | None) -> bool:
    """Whether a file has a plain BIDS name, and no entity that `own` lacks."""
    rest = stem(file).removeprefix(f"sub-{entities(file).get('sub')}_")
    plain = all("-" in word for word in rest.split("_")[:-1])
    return plain and (own is None or entities(file).items() <= own.items())


def _read_json(path: Path) -> dict[str, Any]:
    try:
        return dict(json.loads(path.read_bytes()).items())
    except (OSError, ValueError, AttributeError, RecursionError) as error:
        raise InputError(f"{path}: cannot be read as JSON metadata ({error}).") from error
