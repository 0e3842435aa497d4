"""What a path says by itself: its BIDS entities, its `sub-` label, its session and its run."""

import os
import re
from collections.abc import Collection, Sequence
from functools import lru_cache
from itertools import takewhile
from pathlib import Path
from typing import NamedTuple

IDENTITY = ("sub", "ses", "task", "acq", "ce", "rec", "dir", "run")
"""The entities that tell one run from another. The rest tell apart the files that were made of a run."""

HCP_RUN = re.compile(r"[tr]fMRI_([A-Z0-9]+)(?:_7T)?_(LR|RL|AP|PA)(?![A-Za-z])")
REPEATS = {
    "ses": re.compile(r"(?<![A-Za-z])(?:ses-([^\W_]+)|(?i:ses|sess|session|visit|day)[-_ ]?(\d+))"),
    "run": re.compile(r"(?<![A-Za-z])(?:run-([^\W_]+)|(?i:run|half)[-_ ]?(\d+))"),
}

_REMEMBERED = 2**15  # names
_ENDING = re.compile(
    r"(\+(orig|tlrc|acpc)|\.([dp](scalar|tseries|label)|func|shape|label|time|surf))?"
    r"\.(nii|gii|img|hdr|mg[hz]|mnc|head|brik|annot|npy|[tc]sv|txt|xlsx|1d|json|par|lut|g?feat)(\.(gz|bz2|zst))?$",
    re.IGNORECASE,
)
_ENTITY = re.compile(r"(?:^|[_.])([a-z]+)-((?:[^\W_]|\+)+)")
_SUB = re.compile(r"sub-((?:[^\W_]|\+)+)((?:[_-][^\W_]+)*)")
_KEYS = "ses|task|acq|ce|rec|dir|run|echo|space|hemi|desc|contrast|cond|stat"


class Label(NamedTuple):
    """A `sub-` label, and the position in the path of the part that holds it.

    Attributes:
        shorter: Another plausible reading, if it is not certain where the label ends.
    """

    text: str
    position: int
    shorter: str | None = None


def stem(name: str | Path) -> str:
    """A file's name without the endings of its format."""
    return _without_ending(os.fspath(name).rpartition(os.sep)[2].rpartition("/")[2])


def parts_of(name: str | Path) -> list[str]:
    """The folders from the root down, and the file's name, each without an ending."""
    return list(_parts(os.path.abspath(name)))  # noqa: PTH100 (a link must keep its own name)


def suffix(name: str | Path) -> str:
    """The last word of a file's name, such as "bold"."""
    return stem(name).rpartition("_")[2]


def natural(name: object) -> list:
    """A sorting key that puts run-2 before run-10."""
    return [(int(part), "") if part.isdecimal() else (-1, part) for part in re.split(r"(\d+)", str(name))]


def unpadded(text: str) -> str:
    """`text` without the leading zeros of its numbers."""
    return re.sub(r"(?<![\d.])0+(?=\d)", "", text)


def words(text: str) -> tuple[str, ...]:
    """The words and numbers in some text, for comparing names whatever their case and punctuation."""
    return tuple(map(unpadded, re.findall(r"\d+|[^\W\d_]+", text.casefold())))


def varying(keys: Sequence[Sequence[str]]) -> list[tuple[str, ...]]:
    """The words of all names at each position where they differ."""
    return [own for own in zip(*keys, strict=False) if len(set(own)) > 1]


def numbering(names: Collection[str]) -> list[int] | None:
    """The number in each name, if they differ in nothing else, as cope1 and cope2 do."""
    split = [match for name in names if (match := re.fullmatch(r"(\D*)(\d+)(\D*)", name))]
    alike = len(split) == len(names) and len({(match[1], match[3]) for match in split}) == 1
    return [int(match[2]) for match in split] if alike else None


def entities(name: str | Path) -> dict[str, str]:
    """The `key-value` pairs in a file's name. A subject or session may also come from its folders."""
    return dict(_entities(tuple(parts_of(name))))


def sub_label(parts: Sequence[str]) -> Label | None:
    """The label in the file's name, or else in the nearest folder that has one."""
    own, folder = _label_in(parts[-1], len(parts) - 1), folder_label(parts)
    if own and folder:
        for text in (parts[folder.position].partition("sub-")[2], folder.text):
            if not re.search(f"_({_KEYS})-", text) and re.search(
                rf"sub-{re.escape(text)}(?![^\W_])", parts[-1]
            ):
                return Label(text, folder.position)
    return own or folder


def folder_label(parts: Sequence[str]) -> Label | None:
    """The label of the nearest folder that has one."""
    found = (_label_in(parts[position], position, True) for position in reversed(range(len(parts) - 1)))
    return next(filter(None, found), None)


def shared_depth(paths: Sequence[Sequence[str]]) -> int:
    """The number of folders that all paths begin with."""
    levels = zip(*(parts[:-1] for parts in paths), strict=False)
    return len(list(takewhile(lambda level: len(set(level)) == 1, levels)))


def run_labels(names: Sequence[str]) -> list[dict[str, str]]:
    """The session, task, run and so on of each file, from its name and the folders that are its own."""
    paths = list(map(parts_of, names))
    depth, found = shared_depth(paths), []
    for name, parts in zip(names, paths, strict=True):
        own: dict[str, str] = {}
        folder = folder_label(parts)
        first = min(depth, folder.position if folder else depth, len(parts) - 3 if ".feat" in name else depth)
        for part in parts[max(first, 0) :]:
            own |= {key: value for key, value in _ENTITY.findall(part) if key in IDENTITY[1:]}
            if hcp := HCP_RUN.search(part):
                rest = re.fullmatch(r"REST(\d)", hcp[1])
                own |= {"dir": hcp[2]} | ({"task": "REST", "ses": rest[1]} if rest else {"task": hcp[1]})
            own |= {
                key: match[1] or match[2] for key, form in REPEATS.items() if (match := form.search(part))
            }
        found.append({key: unpadded(value) if key == "run" else value for key, value in own.items()})
    return found


def without_repeats(text: str) -> str:
    """`text` without what it says of the session and the run."""
    for form in REPEATS.values():
        text = form.sub("", text)
    return HCP_RUN.sub(r"\1", text)


@lru_cache(_REMEMBERED)
def _without_ending(part: str) -> str:
    return _ENDING.sub("", part)


@lru_cache(_REMEMBERED)
def _parts(path: str) -> tuple[str, ...]:
    return tuple(_without_ending(part) or part for part in Path(path).parts)


@lru_cache(_REMEMBERED)
def _entities(parts: tuple[str, ...]) -> dict[str, str]:
    found = dict(part.split("-") for part in parts[-4:-1] if re.fullmatch(r"ses-[^\W_]+", part))
    own = _label_in(parts[-1], 0)
    found |= dict(_ENTITY.findall(parts[-1].replace(f"sub-{own.text}", "", 1) if own else parts[-1]))
    if label := sub_label(parts):
        found["sub"] = label.text
    return {key: unpadded(value) if key == "run" else value for key, value in found.items()}


@lru_cache(_REMEMBERED)
def _label_in(part: str, position: int, is_folder: bool = False) -> Label | None:
    """BIDS ends a label at the first `_` or `-`, but people write sub-ctl_01 and sub-A-01."""
    if not (match := _SUB.search(part)):
        return None
    head, tail = match[1], match[2]
    before_entity = re.split(rf"(?:[_-](?:{_KEYS})(?=[-\d])|_[a-z]{{2,}}-)", tail)[0]
    lettered = not any(map(str.isdigit, head))
    joined = re.match(r"(-[^\W_]+)*(?=_)" if tail[:1] == "-" and before_entity else "", tail)
    coded = re.match(r"([_-][A-Z0-9]+(?![^\W_]))*(?<=\d)", before_entity)
    more = max(
        (own[0] for own in (joined, coded) if own and before_entity.startswith(own[0])), key=len, default=""
    )
    if lettered and (
        is_folder or (before_entity != tail and re.fullmatch(r"[_-][^\W_]{1,2}", before_entity))
    ):
        return Label(head + (more or before_entity), position)
    rest = tail[len(more) :]
    if not more or (more == before_entity and rest) or (rest and (lettered or more[0] == "-")):
        return Label(head + more, position)
    if lettered or is_folder or more[0] == "-" or rest == "_bold" or (rest and not head.isdecimal()):
        return Label(head + more, position, head)
    return Label(head, position)
