"""From what the user named to the images that are read: folders are searched, and one kind is taken."""

import re
from pathlib import Path

from voxelzoo.files import formats
from voxelzoo.files.grids import Grid
from voxelzoo.files.tables import PathLike, listed
from voxelzoo.models.checks import InputError
from voxelzoo.reading import folders
from voxelzoo.reading.firstlevel import FirstLevels
from voxelzoo.reading.inventory import Entry, Inventory
from voxelzoo.reading.kinds import kind_of, one_kind
from voxelzoo.reading.names import entities, natural, run_labels
from voxelzoo.reading.people import named_subjects
from voxelzoo.reading.series import open_pieces

_OTHER_HALF = re.compile(r"\.(hdr(?=$|\.gz$)|brik(\.gz|\.bz2)?$)", re.IGNORECASE)
_NOT_AN_IMAGE = re.compile(r".*\.(json|mat|html|png|pdf|log|con|fsf|bval|bvec|md|m|py|sh)|dof|smoothness")
_TABLE = re.compile(r".*\.([tc]sv|txt|1d|xlsx|par)")


def select(
    inventory: Inventory,
    records: FirstLevels,
    given: list,
    of_maps: bool | None,
    like: Grid | None,
    *,
    task: str | None,
    space: str | None,
    kind: str | None,
) -> bool | None:
    """Make an entry of each file that is taken. Says whether they are maps, if a folder settles that."""
    places = [item for item in given if isinstance(item, PathLike) and Path(item).is_dir()]
    if not places and (task or space):
        raise InputError("--task and --space choose among the files of a folder, but no folder was given.")
    found: dict[int, list[str]] = {}
    for folder in places:
        found[id(folder)], of_maps = folders.search(inventory, Path(folder), of_maps, kind)
    searched = [name for own in found.values() for name in own]
    if searched:
        before = folders.of_one_task(inventory, searched, listed(places), task)
        searched = folders.in_one_space(inventory, before, listed(places), space)
        searched = records.usable(searched) if kind in (None, "cope") else searched
        searched = one_kind(inventory, searched, kind, of_maps, searched=True)
        _name_the_lost(inventory, before, searched, not of_maps, set())
    paths = [str(item) for item in given if isinstance(item, PathLike) and id(item) not in found]
    before = _images_among(inventory, paths)
    named = one_kind(
        inventory, records.usable(before) if kind is None else before, kind, of_maps, searched=False
    )
    _name_the_lost(inventory, before, named, False, {entities(name).get("sub") for name in searched})

    taken = {*searched, *named}
    plain: list = []
    for item in given:
        if isinstance(item, list | tuple):
            _add(inventory, plain, like, set(searched))
            _add(inventory, list(item), like, set(), series=len(inventory.entries))
            plain = []
        elif isinstance(item, PathLike):
            plain += [name for name in found.get(id(item), [str(item)]) if name in taken]
        else:
            plain.append(item)
    _add(inventory, plain, like, set(searched))
    if not inventory.entries:
        raise InputError("No files were given. Name files or a folder, or give an --inventory.")
    if of_maps is False and any(entry.n_volumes > 2 for entry in inventory.entries):
        inventory.drop(
            {
                e: "not a time series"
                for e in inventory.entries
                if e.searched and e.n_volumes == 1 and not e.kind
            }
        )
    for entry, labels in zip(
        inventory.entries, run_labels([entry.name for entry in inventory.entries]), strict=True
    ):
        entry.labels, entry.session = labels, labels.get("ses", "1")
    return of_maps


def _add(
    inventory: Inventory, sources: list, like: Grid | None, searched: set[str], series: int | None = None
) -> None:
    for files in open_pieces(sources, like):
        name = files[0].name
        own = None if series is None else f"list {series}"
        inventory.entries.append(Entry(files, kind_of(name), own, searched=name in searched))


def _images_among(inventory: Inventory, names: list[str]) -> list[str]:
    """Without what a shell's wildcard sweeps up with images, such as sidecars and the headers of pairs."""
    lower = {name.lower() for name in names}
    images = any(name.endswith(formats.ENDINGS) for name in lower)

    def reason(name: str) -> str | None:
        if (
            _OTHER_HALF.search(name)
            and {_OTHER_HALF.sub(end, name.lower()) for end in (".img", ".head")} & lower
        ):
            return "the other half of a pair of files"
        short = Path(name).name.lower()
        other = _NOT_AN_IMAGE.fullmatch(short) or _TABLE.fullmatch(short)
        return "not an image" if images and other and Path(name).is_file() else None

    return inventory.sift(names, reason)


def _name_the_lost(
    inventory: Inventory, before: list[str], after: list[str], runs_too: bool, spared: set
) -> None:
    """Warn of subjects, and of runs, that have no file of the chosen space or kind."""
    kept = set(after)
    owners = [label and label.text for label in named_subjects(before)]
    runs = [
        (owner, *(own.get(key) for key in ("ses", "task", "acq", "dir", "run")))
        for owner, own in zip(owners, run_labels(before), strict=True)
    ]
    have = {run for run, name in zip(runs, before, strict=True) if name in kept}
    people = {run[0] for run in have}
    seen = {*owners, *(entities(row["file"]).get("sub") for row in inventory.skipped)}
    if after and (lost := sorted(set(filter(None, seen)) - people - spared, key=natural)):
        inventory.warnings.append(
            f"Left out subjects who lack the chosen task, space or kind: {listed(lost, most=30)}."
        )
    lacking = {
        run: name
        for run, name in zip(runs, before, strict=True)
        if run[0] and run[0] in people and run not in have
    }
    if runs_too and lacking:
        inventory.warnings.append(
            f"Left out runs that lack the chosen space or kind: {listed(lacking.values(), most=3)}."
        )
