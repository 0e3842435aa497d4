"""The inventory: who and what each map or run is. Every reader makes one, and reads what it says."""

import os
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from voxelzoo.files.images import ImageFile
from voxelzoo.files.tables import PathLike
from voxelzoo.models.checks import InputError

T = TypeVar("T")
K = TypeVar("K", bound=Hashable)

REMEDY = (
    "Save the inventory with `voxelzoo inspect FILES --out inventory.tsv`, correct it, and pass --inventory."
)
COLUMNS = (
    *("subject", "session", "run", "kind", "condition", "partition", "volume", "volumes", "tr", "start_time"),
    *("file", "right_file", "events", "confounds", "mask", "skipped"),
)


@dataclass(eq=False)
class Entry:
    """A row of the inventory: a run, one volume of a run that has a file for each, or a map.

    Attributes:
        files: One file, or the left and the right hemisphere's.
        series: Entries that have the same are read as one block of volumes.
        labels: What its path says of its session, task, run and so on.
        volume: Which of the file's volumes it is, from 0. By default all.
        events: A table, or a list of FSL's three-column files.
        mask: An image, or a list with one for each hemisphere.
        searched: Whether it was found in a folder, and not named by the user.
    """

    files: list[ImageFile]
    kind: str = ""
    series: Hashable = None
    labels: dict[str, str] = field(default_factory=dict)
    subject: str = ""
    session: str = "1"
    run: str = ""
    volume: int | None = None
    condition: str | None = None
    partition: str | None = None
    events: Any = None
    confounds: Any = None
    mask: Any = None
    tr: float | None = None
    start_time: float = 0.0
    searched: bool = False

    @property
    def name(self) -> str:
        """The file, for messages."""
        return self.files[0].name

    @property
    def n_volumes(self) -> int:
        """The number of volumes that it stands for."""
        return self.files[0].n_volumes if self.volume is None else 1

    def taken(self) -> range:
        """The numbers of those volumes."""
        return range(self.n_volumes) if self.volume is None else range(self.volume, self.volume + 1)

    def row(self) -> dict[str, Any]:
        """Its cells, as plain values."""
        left, right = ([*(_cell(file.source, file.name) for file in self.files), None])[:2]
        return {
            **{
                key: getattr(self, key)
                for key in ("subject", "session", "run", "kind", "condition", "partition")
            },
            "volume": None if self.volume is None else self.volume + 1,
            "volumes": self.n_volumes,
            "tr": self.tr,
            "start_time": self.start_time if self.tr else None,
            "file": left,
            "right_file": right,
            **{key: _cell(getattr(self, key), "in memory") for key in ("events", "confounds", "mask")},
        }


@dataclass
class Inventory:
    """The entries, and all that was noticed while they were drawn up.

    Attributes:
        strict: Whether a doubt is an error. If not it is a warning, so that the table can be mended.
        skipped: The rows of what was passed over.
        warnings: What was left out or looks wrong.
        remarks: Choices that were safe to make. Results keep them, but nothing is printed.
        consulted: The files that were read besides those in the rows.
    """

    strict: bool = True
    entries: list[Entry] = field(default_factory=list)
    skipped: list[dict[str, Any]] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)
    remarks: list[str] = field(default_factory=list)
    consulted: list[Any] = field(default_factory=list)

    def refuse(self, message: str) -> None:
        """Stop at something that would make the result wrong."""
        if self.strict:
            raise InputError(message)
        self.warnings.append(message)

    def sift(self, names: Iterable[str], reason: Callable[[str], str | None]) -> list[str]:
        """The files for which there is no `reason` to pass them over."""
        reasons = {name: reason(name) for name in names}
        self.skipped += [{"file": _cell(name, name), "skipped": why} for name, why in reasons.items() if why]
        return [name for name, why in reasons.items() if not why]

    def drop(self, reasons: dict[Entry, str]) -> None:
        """Pass over some entries."""
        self.skipped += [entry.row() | {"skipped": why} for entry, why in reasons.items()]
        self.entries = [entry for entry in self.entries if entry not in reasons]

    def by_subject(self) -> dict[str, list[Entry]]:
        """Each subject's entries."""
        return grouped(self.entries, lambda entry: entry.subject)

    def series(self) -> list[list[Entry]]:
        """The entries of each block of volumes."""
        return list(grouped(self.entries, lambda entry: (entry.subject, entry.series)).values())

    def columns(self) -> dict[str, list]:
        """The table, as plain values that a fit can keep."""
        rows = [entry.row() for entry in self.entries] + self.skipped
        return {name: [row.get(name) for row in rows] for name in COLUMNS}

    def inputs(self) -> list[str]:
        """Every file that is read, the images first."""
        others = [getattr(entry, key) for key in ("mask", "events", "confounds") for entry in self.entries]
        paths = [
            own for item in (*others, *self.consulted) for own in as_list(item) if isinstance(own, PathLike)
        ]
        return list(
            dict.fromkeys(
                [file.name for entry in self.entries for file in entry.files] + list(map(str, paths))
            )
        )


def grouped(items: Iterable[T], key: Callable[[T], K]) -> dict[K, list[T]]:
    """The items that have each key, all in order of first appearance."""
    groups: dict[K, list[T]] = {}
    for item in items:
        groups.setdefault(key(item), []).append(item)
    return groups


def as_list(items: Any) -> list:
    """None, one item or several as a list. A table, an image and an array are each one item."""
    if items is None:
        return []
    several = (
        isinstance(items, Iterable) and not isinstance(items, str | dict) and not hasattr(items, "shape")
    )
    return list(items) if several else [items]


def _cell(source: Any, otherwise: str) -> str | None:
    if isinstance(source, list | tuple):
        return "; ".join(str(_cell(own, otherwise)) for own in source)
    if isinstance(source, PathLike):
        return os.path.abspath(source)  # noqa: PTH100 (a link must keep its own name)
    return None if source is None else otherwise
