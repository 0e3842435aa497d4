"""Choosing the images of a BIDS or fMRIPrep folder."""

from collections.abc import Callable
from pathlib import Path

from voxelzoo.models.checks import InputError
from voxelzoo.reading import bids

_ENDINGS = (".nii", ".nii.gz", ".img", ".func.gii", ".label.gii")
_NOT_MAPS = {"bold", "boldref", "sbref", "mask", "T1w", "T2w", "dseg", "probseg"}


def runs_in(folder: Path, task: str | None, space: str | None) -> list[Path]:
    """The BOLD runs of one task in one space. fMRIPrep's are taken, if a raw folder holds them."""
    for root in (*sorted(folder.glob("derivatives/fmriprep*")), folder):
        files = [path for path in _images(root) if bids.suffix(path) == "bold"]
        files = [path for path in files if bids.entities(path).get("part", "mag") == "mag"]
        files = [path for path in files if bids.entities(path).get("desc", "preproc") == "preproc"] or files
        if files:
            return _one_echo(_chosen(files, folder, task, space))
    return []


def maps_in(folder: Path, task: str | None, space: str | None) -> list[Path]:
    """The subjects' images that are neither runs nor anatomy nor masks, of one task in one space."""
    files = [path for path in _images(folder) if bids.suffix(path) not in _NOT_MAPS]
    return _chosen(files, folder, task, space) if files else []


def _images(root: Path) -> list[Path]:
    paths = (*root.glob("*"), *root.glob("sub-*/**/*"), *root.glob("ses-*/func/*"), *root.glob("func/*"))
    images = (path for path in paths if path.name.endswith(_ENDINGS) and not path.name.startswith("."))
    return sorted((path for path in images if "sub" in bids.entities(path)), key=bids.natural)


def _chosen(files: list[Path], folder: Path, task: str | None, space: str | None) -> list[Path]:
    files = _narrowed(files, folder, "task", task, lambda path: bids.entities(path).get("task", "none"))
    return _narrowed(files, folder, "space", space, _space)


def _narrowed(
    files: list[Path], folder: Path, what: str, wanted: str | None, label: Callable[[Path], str]
) -> list[Path]:
    known = sorted(set(map(label, files)))
    fitting = [name for name in known if wanted in (None, name, name.partition(":")[0])]
    fitting = [name for name in fitting if name == wanted] or fitting
    if len(fitting) != 1:
        problem = f"has several {what}s" if fitting else f"has no {what} {wanted!r}"
        raise InputError(f"{folder} {problem}. Choose one with --{what}: {', '.join(fitting or known)}.")
    return [path for path in files if label(path) == fitting[0]]


def _space(path: Path) -> str:
    """The space as fMRIPrep's options write it, such as MNI152NLin2009cAsym:res-2."""
    own = bids.entities(path)
    details = (f"{key}-{own[key]}" for key in ("cohort", "res", "den") if key in own)
    return ":".join([own.get("space", "native"), *details])


def _one_echo(files: list[Path]) -> list[Path]:
    combined = [path for path in files if "echo" not in bids.entities(path)]
    if not combined and len({bids.entities(path)["echo"] for path in files}) > 1:
        raise InputError(
            f"{files[0].parent} has several echoes of each run. Combine them, or name the files."
        )
    return combined or files
