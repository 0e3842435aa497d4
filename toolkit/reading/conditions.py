"""Conditions and partitions for maps that have no design: from what they are called, or else by position."""

from collections import Counter
from pathlib import Path
from typing import Any

from voxelzoo.files.tables import listed
from voxelzoo.models.checks import InputError
from voxelzoo.reading.called import Called
from voxelzoo.reading.firstlevel import model_of
from voxelzoo.reading.inventory import REMEDY, Entry, Inventory, grouped
from voxelzoo.reading.names import numbering, parts_of, unpadded, varying, words
from voxelzoo.reading.people import named_subjects


def name_conditions(inventory: Inventory, called: dict[Entry, Called], needed: bool) -> None:
    """Give each map a condition and a partition by what it is called, or else by its position."""
    owned = inventory.by_subject()
    names = {entry: name for own in owned.values() for entry, name in _names(inventory, own, called).items()}
    sets = [{words(names[entry]) for entry in own} for own in owned.values()]
    anonymous = not all(names.values()) or (len(sets) > 1 and len(set().union(*sets)) == sum(map(len, sets)))
    listings = {tuple((called[e].file, called[e].repeat, e.volume) for e in own) for own in owned.values()}
    stacked = all(entry.volume is not None and not called[entry].stated for entry in inventory.entries)
    if anonymous or (stacked and len(listings) == 1):
        if needed:
            _by_position(inventory, all(names.values()) and anonymous)
        return
    numbers = _numbers(set(names.values()))
    if not needed and (numbers or stacked):
        return
    if needed:
        _check_lengths(inventory, called)
    spellings: dict[str, str] = {}
    for entry, name in names.items():
        key = name if called[entry].stated else unpadded(name)
        entry.condition = numbers.get(name) or spellings.setdefault(key, name)
    repeated = any(len({entry.condition for entry in own}) < len(own) for own in owned.values())
    for entry in inventory.entries:
        session, _, run = called[entry].repeat
        entry.partition = "-".join(filter(None, (session, run))) or "1" if repeated else "1"
    _check_words(inventory, called)
    _check_copies(inventory)


def keep_stated(inventory: Inventory) -> None:
    """Keep the conditions and partitions of a saved inventory. A map without a condition is passed over."""
    if unnamed := {entry: "it has no condition" for entry in inventory.entries if not entry.condition}:
        inventory.warnings.append(f"Skipped {len(unnamed)} maps without a condition.")
        inventory.drop(unnamed)
    parted = any(entry.partition for entry in inventory.entries)
    for entry in (entry for entry in inventory.entries if not entry.partition):
        if parted:
            inventory.refuse(f"The inventory gives {entry.name} no partition, though it does for other maps.")
        entry.partition = "1"


def set_partitions(inventory: Inventory, partition: Any) -> None:
    """Take the partitions from a list, or from the inventory's column of runs or sessions."""
    if isinstance(partition, str) and partition not in ("run", "session", "partition"):
        raise InputError(f"The partition column {partition!r} needs a design table (--design).")
    for own in inventory.by_subject().values():
        labels = (
            [getattr(entry, partition) for entry in own] if isinstance(partition, str) else list(partition)
        )
        if len(labels) != len(own):
            raise InputError(
                f"`partition` has {len(labels)} rows, but subject {own[0].subject} has {len(own)} maps."
            )
        for entry, label in zip(own, labels, strict=True):
            entry.partition = str(label)


def _names(inventory: Inventory, own: list[Entry], called: dict[Entry, Called]) -> dict[Entry, str]:
    """A subject's maps by name. Equal names in different files of one run are told apart by the file."""
    clashes = grouped(own, lambda entry: (called[entry].name, called[entry].repeat[::2])).values()
    clash = next((same for same in clashes if len({entry.name for entry in same}) > 1), None)
    if clash and called[clash[0]].recorded and len({tuple(parts_of(entry.name)[:-1]) for entry in clash}) > 1:
        inventory.refuse(
            f"{listed((entry.name for entry in clash), ' and ', 2)} are both {called[clash[0]].name!r}, and "
            "may be two models of one run. Give one model, or name the folders run1, run2 and so on. "
            f"Or: {REMEDY}"
        )
    names, several_files = {}, len({entry.name for entry in inventory.entries}) > len(inventory.by_subject())
    for entry in own:
        stated, file, repeat, recorded = called[entry]
        if stated:
            names[entry] = f"{file} {stated}".strip() if clash and not recorded else stated
        elif entry.volume is None:
            names[entry] = file
        else:
            marks = (file, repeat[0] and f"ses-{repeat[0]}", repeat[2] and f"run-{repeat[2]}")
            title = "_".join(filter(None, marks)) if several_files else ""
            names[entry] = f"{title} #{entry.volume + 1}" if title else str(entry.volume + 1)
    return names


def _numbers(names: set[str]) -> dict[str, str]:
    """For names such as cope1 to cope9 that only count the maps, their numbers from 1."""
    if not (numbers := numbering(names)):
        return {}
    first, last = min(numbers), max(numbers)
    whole = first <= 1 and len(set(numbers)) == last - first + 1
    return {name: str(n - first + 1) for name, n in zip(names, numbers, strict=True)} if whole else {}


def _by_position(inventory: Inventory, despite_names: bool) -> None:
    (first, maps), *others = inventory.by_subject().items()
    for label, own in ((label, own) for label, own in others if len(own) != len(maps)):
        _refuse_lengths(inventory, label, len(own), first, len(maps))
        break
    if despite_names and len({entry.name for entry in maps}) > 1:
        inventory.warnings.append(
            f"The subjects' maps share no name, so they are lined up in order. If that is wrong: {REMEDY}"
        )
    for own in (maps, *(own for _, own in others)):
        for number, entry in enumerate(own, 1):
            entry.condition, entry.partition = str(number), "1"


def _check_lengths(inventory: Inventory, called: dict[Entry, Called]) -> None:
    """Volumes without names can be lined up only if the same file has as many in each subject."""
    unnamed = [entry for entry in inventory.entries if entry.volume is not None and not called[entry].stated]
    for same in grouped(unnamed, lambda entry: (called[entry].file, called[entry].repeat)).values():
        (first, n), *others = Counter(entry.subject for entry in same).items()
        for label, other in ((label, other) for label, other in others if other != n):
            return _refuse_lengths(inventory, label, other, first, n)


def _refuse_lengths(inventory: Inventory, label: str, own: int, first: str, expected: int) -> None:
    inventory.refuse(
        f"Subject {label} has {own} maps, but subject {first} has {expected}, and no names say which is "
        f"which. Give each subject its own design (--design). Or: {REMEDY}"
    )


def _check_words(inventory: Inventory, called: dict[Entry, Called]) -> None:
    """Warn if a lone subject's files look like a grid of people by conditions."""
    keys = [called[entry].file.split("_") for entry in inventory.entries if not called[entry].stated]
    differing = list(map(set, varying(keys)))
    named = any(named_subjects([entry.name for entry in inventory.entries]))
    if (
        not named
        and len(inventory.by_subject()) == 1
        and len(differing) > 1
        and len(differing[0]) < len(keys)
    ):
        inventory.warnings.append(
            f"All {len(keys)} maps are taken as one subject's. If {listed(sorted(differing[0]))} are people: "
            f"{REMEDY}"
        )


def _check_copies(inventory: Inventory) -> None:
    """Warn if a subject has the same files in two folders that are not named as runs."""
    for own in inventory.by_subject().values():
        folders = grouped(own, lambda entry: (Path(entry.name).parent, *sorted(entry.labels.items())))
        listings = grouped(
            folders.values(),
            lambda same: (frozenset(Path(e.name).name for e in same), frozenset(same[0].labels.items())),
        )
        for (files, _), same in listings.items():
            if len(files) > 1 and len(same) > 1 and not model_of(same[0][0].name):
                inventory.warnings.append(
                    f"{Path(same[0][0].name).parent} and {Path(same[1][0].name).parent} hold files of the "
                    "same names, which are taken as different conditions. If they are versions of the same "
                    "maps, give one folder."
                )
                return
