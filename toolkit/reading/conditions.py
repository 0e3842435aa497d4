"""What each map is called by its own file, header or first-level record, and conditions from those names."""

import re
from collections import Counter
from dataclasses import replace
from typing import Any, NamedTuple

from voxelzoo.files.images import IN_MEMORY
from voxelzoo.files.surfaces import HEMISPHERE
from voxelzoo.files.tables import listed
from voxelzoo.models.checks import InputError
from voxelzoo.reading.firstlevel import FirstLevels, Regressor
from voxelzoo.reading.inventory import REMEDY, Entry, Inventory, grouped
from voxelzoo.reading.names import parts_of, shared_depth, stem, unpadded, without_repeats, words
from voxelzoo.reading.people import named_subjects, without_subject

_CONTRAST = re.compile(r"(?<![^\W_])(?:contrast|condition|cond)-(.+?)(?=_[a-z]+-|_statmap$|_betas?$|$)")
_NO_CONDITION = re.compile(
    r"(?<![^\W_])((space|res|den|cohort|hemi|stat|acq|dir|rec|echo)-[^\W_]*|desc-|"
    r"(statmap|stats|reg_standard|func|betas?|maps?|effect_size)(?![^\W_]|_\d))"
)
_NO_NAME = re.compile(r"[\W_]*(map|vol|volume|column|col|row|frame)?[\W_]*\d*[\W_]*", re.IGNORECASE)
_AFNI = re.compile(r"(.*?)(?:#(\d+))?_(Coef|Tstat|Fstat|R\^2)")


class Called(NamedTuple):
    """What a map is called.

    Attributes:
        stated: By its header, its record or a `contrast-` entity, or "".
        file: By what is left of its path without the subject, session and run.
        repeat: Its session, task and run, as far as they are known.
        recorded: Whether a first-level record states it.
    """

    stated: str
    file: str
    repeat: tuple[str, str, str]
    recorded: bool = False

    @property
    def name(self) -> str:
        """The best of its names."""
        return self.stated or self.file


def split_into_maps(inventory: Inventory, records: FirstLevels, keep_all: bool) -> dict[Entry, Called]:
    """Make an entry of each volume, and say what it is called.

    Regressors of no interest are passed over. With `keep_all`, only in folders.
    """
    file_names, called, unwanted = _file_names(inventory), {}, {}
    for whole in inventory.entries:
        stated, recorded = _stated(whole, records), records.regressor(whole.name) is not None
        for volume in whole.taken():
            entry = replace(whole, volume=volume if whole.files[0].n_volumes > 1 else None)
            own = stated[volume]
            run = "-".join(filter(None, (*map(entry.labels.get, ("acq", "dir", "run")), own.run)))
            repeat = (entry.labels.get("ses", ""), entry.labels.get("task", ""), run)
            called[entry] = Called(own.condition, file_names[whole], repeat, recorded)
            entry.run = own.run or entry.run
            if own.unwanted and (entry.searched or not keep_all):
                entry.condition, unwanted[entry] = own.condition, own.unwanted
    inventory.entries = list(called)
    if len(unwanted) == len(called):
        inventory.refuse(
            f"{inventory.entries[0].name}: by the model's record, no map is a condition's response "
            f"({listed(set(unwanted.values()))}). Take its contrasts with --kind con. Or: {REMEDY}"
        )
        return called
    if named := [entry for entry in unwanted if not entry.searched]:
        inventory.warnings.append(
            f"Passed over {len(named)} maps, each {listed(set(unwanted.values()), ' or ')}."
        )
    inventory.drop(unwanted)
    return called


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


def _stated(entry: Entry, records: FirstLevels) -> list[Regressor]:
    header = entry.files[0].header
    if known := records.regressor(entry.name, header.description):
        return [known] * header.n_volumes
    names = [without_subject(name, entry.subject).strip("_ ") for name in header.names]
    if names and all(bricks := [_AFNI.fullmatch(name) for name in names]) and "Coef" in "".join(names):
        return [
            Regressor(
                own[1],
                None,
                None if own[3] == "Coef" and not re.search("Pol$|_GLT$", own[1]) else "not a response",
            )
            if own[2] in (None, "0")
            else Regressor(own[1], None, "a later basis function")
            for own in bricks
            if own
        ]
    if header.n_volumes == 1 and (contrast := _CONTRAST.search(stem(entry.name))):
        return [Regressor(contrast[1])]
    if len(set(names)) > 1 and not any(map(_NO_NAME.fullmatch, names)):
        return list(map(Regressor, names))
    return [Regressor("")] * header.n_volumes


def _file_names(inventory: Inventory) -> dict[Entry, str]:
    """Each path without its subject, session and run, and without words that only its subject has."""
    found, constant = {}, []
    owned = inventory.by_subject()
    depths = {label: shared_depth([parts_of(entry.name) for entry in own]) for label, own in owned.items()}
    levels = max(len(parts_of(entry.name)) - depths[entry.subject] for entry in inventory.entries)
    tasks = {entry.labels.get("task") for entry in inventory.entries}
    for label, own in owned.items():
        for entry in own:
            parts = [without_subject(part, label) for part in parts_of(entry.name)[-levels:]]
            text = _NO_CONDITION.sub("", HEMISPHERE.sub("", without_repeats("_".join(parts))))
            text = re.sub(r"task-[^\W_]+" if len(tasks) == 1 else "task-", "", text)
            found[entry] = (
                []
                if entry.name == IN_MEMORY
                else [word for word in re.split(r"[_. ]+", text) if word.strip("-")]
            )
        constant.append(set.intersection(*(set(found[entry]) for entry in own)))
    owners = Counter(
        word for own in owned.values() for word in {word for entry in own for word in found[entry]}
    )
    private = [{word for word in own if owners[word] == 1} for own in constant]
    hidden = set().union(*private) if all(private) and len(owned) > 1 else set()
    return {
        entry: "_".join(word for word in own if word not in hidden).strip("-") for entry, own in found.items()
    }


def _names(inventory: Inventory, own: list[Entry], called: dict[Entry, Called]) -> dict[Entry, str]:
    """A subject's maps by name. Equal names in different files of one run are told apart by the file."""
    clashes = grouped(own, lambda entry: (called[entry].name, called[entry].repeat[::2])).values()
    clash = next((same for same in clashes if len({entry.name for entry in same}) > 1), None)
    if clash and called[clash[0]].recorded and len({tuple(parts_of(entry.name)[:-1]) for entry in clash}) > 1:
        inventory.refuse(
            f"{listed((entry.name for entry in clash), ' and ', 2)} are both {called[clash[0]].name!r}, and "
            "may be "
            f"two models of one run. Give one model, or name the folders run1, run2 and so on. Or: {REMEDY}"
        )
    names = {}
    for entry in own:
        stated, file, repeat, recorded = called[entry]
        if stated:
            names[entry] = f"{file} {stated}".strip() if clash and not recorded else stated
        elif entry.volume is None:
            names[entry] = file
        else:
            names[entry] = " ".join(filter(None, (file, *repeat[::2]))) + f" #{entry.volume + 1}"
    return names


def _numbers(names: set[str]) -> dict[str, str]:
    """For names such as cope1 to cope9 that only count the maps, their numbers from 1."""
    split = {name: re.fullmatch(r"(\D*)(\d+)(\D*)", name) for name in names}
    if not all(split.values()) or len({(own[1], own[3]) for own in split.values() if own}) > 1:
        return {}
    numbers = {name: int(own[2]) for name, own in split.items() if own}
    first, last = min(numbers.values()), max(numbers.values())
    whole = first <= 1 and len(set(numbers.values())) == last - first + 1
    return {name: str(number - first + 1) for name, number in numbers.items()} if whole else {}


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
        "which. "
        f"Give each subject its own design (--design). Or: {REMEDY}"
    )


def _check_words(inventory: Inventory, called: dict[Entry, Called]) -> None:
    """Warn if a lone subject's files look like a grid of people by conditions."""
    keys = [called[entry].file.split("_") for entry in inventory.entries if not called[entry].stated]
    varying = [set(own) for own in zip(*keys, strict=False) if len(set(own)) > 1]
    named = named_subjects([entry.name for entry in inventory.entries])
    if (
        not any(named)
        and len(inventory.by_subject()) == 1
        and len(varying) > 1
        and len(varying[0]) < len(keys)
    ):
        inventory.warnings.append(
            f"All {len(keys)} maps are taken as one subject's. If {listed(sorted(varying[0]))} are people: "
            f"{REMEDY}"
        )
