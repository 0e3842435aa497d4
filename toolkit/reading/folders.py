"""Finding the images in a folder: BIDS, fMRIPrep, first-level models, the HCP's, or any other."""

import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

from voxelzoo.files.formats import ENDINGS
from voxelzoo.files.tables import listed
from voxelzoo.models.checks import InputError
from voxelzoo.reading import bids
from voxelzoo.reading.inventory import Inventory, grouped
from voxelzoo.reading.kinds import is_data, kind_of
from voxelzoo.reading.names import entities, natural, run_labels

_NEVER = {"sourcedata", "code", "stimuli", "freesurfer", "figures", "log", "logs"}
_TABLES = re.compile(r".*\.npy|(?!.*(confounds|motion|events)).*(timeseries|_ts|_bold)\.([tc]sv|txt|1d)")
_ANY_TABLE = re.compile(r"(?!.*(confounds|motion|events|scans|sessions|design)).*\d.*\.([tc]sv|1d)")


def search(
    inventory: Inventory, folder: Path, of_maps: bool | None, kind: str | None
) -> tuple[list[str], bool | None]:
    """The files that may be data, and whether they are maps. With `of_maps` None, runs come first."""
    everything = sorted(_walk(folder, set()), key=natural)
    names = [name for name in everything if name.lower().endswith(ENDINGS) or _TABLES.fullmatch(name.lower())]
    names = names or [name for name in everything if _ANY_TABLE.fullmatch(Path(name).name.lower())]
    if labelled := any("sub" in entities(name) for name in names):
        names = inventory.sift(names, lambda name: None if "sub" in entities(name) else "no sub- label")
    kinds = {name: kind_of(name) for name in names}
    if of_maps is None and kind in set(kinds.values()) - {"bold"}:
        of_maps = True
    elif of_maps is None and any(own == "bold" and ".feat" not in name for name, own in kinds.items()):
        of_maps = False
    elif of_maps is None and any(own and own != "bold" and is_data(own) for own in kinds.values()):
        of_maps = True

    def reason(name: str) -> str | None:
        if kinds[name] == kind:
            return None
        if not is_data(kinds[name]):
            return f"another kind: {kinds[name]}"
        if kinds[name] and of_maps is not None and (kinds[name] == "bold") == of_maps:
            return "a run, not maps" if of_maps else "maps, not a run"
        return None

    names = inventory.sift(names, reason)
    if labelled and names:
        names = _one_data_set(inventory, folder, names, bool(of_maps) or kind == "raw")
    if not names:
        what = {True: "maps", False: "BOLD runs", None: "runs or maps"}[of_maps]
        others = (
            f" It has: {listed(sorted(set(kinds.values()) - {''}))}. --kind chooses one." if kinds else ""
        )
        raise InputError(f"{folder}: this folder has no {what}.{others}")
    return names, of_maps


def of_one_task(inventory: Inventory, names: list[str], folder: str, task: str | None) -> list[str]:
    """The files of the task that was chosen, or of the only one."""
    tasks = {name: own.get("task", "none") for name, own in zip(names, run_labels(names), strict=True)}
    return _chosen(inventory, names, folder, "task", task, tasks.__getitem__)


def in_one_space(inventory: Inventory, names: list[str], folder: str, space: str | None) -> list[str]:
    """The files in the space that was chosen, or in the only one."""
    return _chosen(inventory, names, folder, "space", space, _space)


def _walk(folder: Path, seen: set[Path]) -> Iterator[str]:
    if folder.resolve() in seen:
        return
    seen.add(folder.resolve())
    with os.scandir(folder) as items:
        found = [(item.name, item.is_dir()) for item in items if not item.name.startswith(".")]
    for name, is_folder in found:
        if not is_folder:
            yield str(folder / name)
        elif name not in _NEVER and not name.endswith("_wf") and os.access(folder / name, os.R_OK | os.X_OK):
            yield from () if (folder / name / "fit.nc").exists() else _walk(folder / name, seen)


def _one_data_set(inventory: Inventory, folder: Path, names: list[str], nearest: bool) -> list[str]:
    """The runs of one pipeline, and never raw runs in their place. With `nearest`, the folder's own files."""
    roots = grouped(names, lambda name: _root(Path(name), folder))
    derived = [root for root in roots if "derivatives" in root.relative_to(folder).parts]
    prepared = [root for root, own in roots.items() if any("preproc" in Path(name).name for name in own)]
    own = [folder] if folder in roots else []
    if nearest:
        chosen = own or list(roots)
    else:
        chosen = [root for root in own if root in prepared] or prepared or derived or own or list(roots)
        if len(chosen) > 1 and (derived or prepared) and _share_subjects([roots[root] for root in chosen]):
            inventory.refuse(
                f"{folder} holds several sets of processed runs. Give one of them: {listed(chosen)}."
            )
            chosen = chosen[-1:]
        if not (prepared or derived) and (empty := bids.fmriprep_folders(folder)):
            inventory.refuse(
                f"{empty[0]} has no preprocessed runs, as after fMRIPrep's --level minimal. Run it with "
                "--level full. To read the raw runs all the same, pass --kind raw."
            )
    taken = {name for root in chosen for name in roots[root]}
    return inventory.sift(names, lambda name: None if name in taken else f"not in {listed(chosen)}")


def _root(path: Path, folder: Path) -> Path:
    """The folder that holds the subjects' folders, or their files."""
    inside = path.relative_to(folder).parts
    if "sub-" in folder.absolute().name or re.match("ses-|func$", inside[0]):
        return folder
    return folder.joinpath(*inside[: next((at for at, part in enumerate(inside) if "sub-" in part), 0)])


def _share_subjects(sets: list[list[str]]) -> bool:
    subjects = [{entities(name)["sub"] for name in own} for own in sets]
    return len(set().union(*subjects)) < sum(map(len, subjects))


def _chosen(
    inventory: Inventory,
    names: list[str],
    folder: str,
    what: str,
    wanted: str | None,
    label: Callable[[str], str],
) -> list[str]:
    known = sorted(set(map(label, names)))
    fitting = [name for name in known if wanted in (None, name, name.partition(":")[0])]
    fitting = [name for name in fitting if name == wanted] or fitting
    if not fitting:
        raise InputError(f"{folder} has no {what} {wanted!r}. Choose one with --{what}: {', '.join(known)}.")
    if len(fitting) > 1:
        inventory.refuse(f"{folder} has several {what}s. Choose one with --{what}: {', '.join(fitting)}.")
        fitting = fitting if what == "task" else fitting[:1]
    return inventory.sift(
        names, lambda name: None if label(name) in fitting else f"another {what}: {label(name)}"
    )


def _space(name: str) -> str:
    """The space as fMRIPrep's options write it, such as MNI152NLin2009cAsym:res-2."""
    own = entities(name)
    details = (f"{key}-{own[key]}" for key in ("cohort", "res", "den") if key in own)
    return ":".join([own.get("space", "native"), *details])
