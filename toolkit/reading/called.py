"""What each map is called by its own file, header or first-level record."""

import re
from collections import Counter
from dataclasses import replace
from typing import NamedTuple

from voxelzoo.files.images import IN_MEMORY
from voxelzoo.files.surfaces import HEMISPHERE
from voxelzoo.files.tables import listed
from voxelzoo.reading.firstlevel import FirstLevels, Regressor
from voxelzoo.reading.inventory import REMEDY, Entry, Inventory, grouped
from voxelzoo.reading.names import parts_of, shared_depth, stem, without_repeats
from voxelzoo.reading.people import without_subject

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
    inventory.drop({} if keep_all and not inventory.entries[0].searched else _summaries(inventory, called))
    return called


def _summaries(inventory: Inventory, called: dict[Entry, Called]) -> dict[Entry, str]:
    """The maps of a whole session or subject that stand beside those of its runs, as FitLins leaves them."""
    found = {}
    contrasts = (entry for entry in inventory.entries if _CONTRAST.search(stem(entry.name)))
    for same in grouped(contrasts, lambda entry: (entry.subject, called[entry].name)).values():
        for entry in same:
            if any(entry.labels.items() < other.labels.items() for other in same):
                found[entry] = "a summary of maps that are taken"
    if found:
        inventory.remarks.append(
            f"Took the maps of single runs, and passed over {len(found)} summaries of them."
        )
    return found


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
