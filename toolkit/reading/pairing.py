"""Which table or mask goes with which image: by labels, else by what differs in the names, else by order."""

from collections.abc import Sequence
from typing import Any

from voxelzoo.files.images import name_of
from voxelzoo.models.checks import InputError
from voxelzoo.reading.inventory import REMEDY, Entry, Inventory
from voxelzoo.reading.names import natural, parts_of, run_labels, unpadded, words
from voxelzoo.reading.people import named_subjects

Labels = dict[str, str]


def labels_of(names: Sequence[str]) -> list[Labels]:
    """What each path says of its subject, session, task and run, without leading zeros."""
    pairs = zip(run_labels(names), named_subjects(names), strict=True)
    found = [own | ({"sub": subject.text} if subject else {}) for own, subject in pairs]
    return [{key: unpadded(value).casefold() for key, value in own.items()} for own in found]


def owner_labels(owners: Sequence[Entry]) -> list[Labels]:
    """The same for images. One that is given in memory says nothing."""
    return labels_of([entry.name for entry in owners])


def contradiction(first: Labels, second: Labels) -> str | None:
    """The first label in which two files differ."""
    return next((key for key in first if second.get(key, first[key]) != first[key]), None)


def paired(
    inventory: Inventory, owners: Sequence[Entry], items: list, what: str, per_subject: bool = False
) -> list:
    """For each of `owners`, its own among `items`. They are runs, or the first entries of subjects."""
    names, others = [entry.name for entry in owners], list(map(name_of, items))
    own, theirs = owner_labels(owners), labels_of(others)
    if per_subject:
        own, theirs = (
            [{key: each[key] for key in each.keys() & {"sub"}} for each in side] for side in (own, theirs)
        )
    if len(items) == 1:
        chosen = [0] * len(names)
    elif len(items) != len(names) and not _by_labels(own, theirs):
        whom = "subjects" if per_subject else "runs"
        raise InputError(
            f"Got {len(items)} {what} for {len(names)} {whom}. Give one for all, or one for each."
        )
    else:
        chosen = (
            _by_labels(own, theirs)
            or _by_differences(names, others)
            or _by_order(inventory, names, others, what)
        )
    for name, labels, index in zip(names, own, chosen, strict=True):
        if key := contradiction(labels, theirs[index]):
            message = f"{others[index]} is given for {name}, but their {key}- labels differ."
            if per_subject and len(items) == 1:
                inventory.warnings.append(f"{message} It is used for every subject.")
            else:
                inventory.refuse(
                    f"{message} Give each its own, or one whose name has no such label. Or: {REMEDY}"
                )
            break
    return [items[index] for index in chosen]


def flat(items: Sequence[Any]) -> list:
    """A list that may have a list for each subject, as one list."""
    return [leaf for item in items for leaf in (item if isinstance(item, list | tuple) else [item])]


def _by_labels(own: list[Labels], theirs: list[Labels]) -> list[int] | None:
    """Each takes the one that says most about it, and nothing that is not true of it."""
    chosen = []
    for labels in own:
        sizes = {index: len(other) for index, other in enumerate(theirs) if other.items() <= labels.items()}
        most = max(sizes.values(), default=None)
        best = [index for index, size in sizes.items() if size == most] or [
            index
            for index, other in enumerate(theirs)
            if labels.keys() & other and not contradiction(labels, other)
        ]
        if len(best) != 1:
            return None
        chosen.append(best[0])
    unused = len(own) == len(theirs) and len(set(chosen)) < len(own)
    return None if unused and not all(theirs) else chosen


def _by_differences(names: Sequence[str], others: Sequence[str]) -> list[int] | None:
    """Pair up files whose names vary in the same way, as anna.nii and anna.tsv, or bold2 and onsets02."""
    own, theirs = _differences(names), _differences(others)
    for numbers_only in (False, True):
        first, second = (
            [tuple(w for w in key if w.isdecimal() or not numbers_only) for key in side]
            for side in (own, theirs)
        )
        if len(set(first)) == len(first) == len(second) and set(first) == set(second):
            return [second.index(key) for key in first]
    return None


def _differences(names: Sequence[str]) -> list[tuple[str, ...]]:
    keys = [words("/".join(parts_of(name))) for name in names]
    if len(set(map(len, keys))) == 1:
        varies = [len(set(column)) > 1 for column in zip(*keys, strict=True)]
        keys = [tuple(word for word, kept in zip(key, varies, strict=True) if kept) for key in keys]
        repeated = list(zip(*keys, strict=True))
        return list(zip(*dict.fromkeys(repeated), strict=True)) or keys
    shared = set.intersection(*map(set, keys))
    return [tuple(dict.fromkeys(word for word in key if word not in shared)) for key in keys]


def _by_order(inventory: Inventory, names: Sequence[str], others: Sequence[str], what: str) -> list[int]:
    sides = [list(names), list(others)]
    if all(
        side in (sorted(side), sorted(side, key=natural)) and len(set(side)) == len(side) for side in sides
    ):
        first, second = (sorted(range(len(side)), key=[*map(natural, side)].__getitem__) for side in sides)
        if first != second:
            inventory.warnings.append(
                f"The {what} were sorted as text, in which 10 comes before 2, so they are paired with the "
                "images in the order of their numbers. Check that with `voxelzoo inspect`."
            )
        return [second[first.index(index)] for index in range(len(names))]
    return list(range(len(names)))
