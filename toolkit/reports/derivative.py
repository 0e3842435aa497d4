"""An output folder as a BIDS derivative.

Segmentations go where the specification puts them, with its sidecars. It has no place for saved fits,
profiles, or probabilities on surfaces, so `.bidsignore` lists those, as fMRIPrep's does.
"""

import json
import re
import shutil
from pathlib import Path
from typing import Any

from voxelzoo.files.names import subject_stems
from voxelzoo.files.output import REPORT, SUMMARY
from voxelzoo.models.checks import InputError
from voxelzoo.results import Fit

_BIDS_VERSION = "1.11.0"
_IN_THE_SPECIFICATION = ("dseg.nii.gz", "dseg.dlabel.nii", "dseg.label.gii", "probseg.nii.gz")
_ENDING = re.compile(r"_(?P<hemisphere>hemi-[LR]_)?(?P<suffix>[a-z]+)(?P<extension>(\.[a-z]+)+)")


def bids_labels(subjects: list[str]) -> dict[str, str]:
    """Each subject's label with only the letters, digits and + that BIDS allows."""
    labels = {own: re.sub(r"[^0-9a-zA-Z+]", "", own.removeprefix("sub-")) for own in subjects}
    seen: dict[str, str] = {}
    for subject, label in labels.items():
        if not label or seen.setdefault(label.lower(), subject) != subject:
            raise InputError(
                f"BIDS labels have only letters, digits and +, which leaves subject {subject!r} with none of "
                "its own. Rename it in an inventory (--inventory), or leave out --bids."
            )
    return labels


def make_derivative(fit: Fit, folder: Path) -> None:
    """Rearrange the files that have just been written to `folder`."""
    components = fit.family.components(fit)
    noun = f"{components.noun}s" if components else "fit"
    stems, labels = subject_stems(fit.layout.subjects), bids_labels(fit.layout.subjects)
    templates = [re.sub(r"[^0-9a-zA-Z+]", "", space.template or "") for space in fit.layout.spaces]
    files, valid = sorted(folder.iterdir()), {folder / "dataset_description.json"}
    owners = [(stems[own], f"sub-{labels[own]}", space) for own, space in zip(stems, templates, strict=True)]
    if templates[0] and len(set(templates)) == 1:
        owners.append(("group", f"tpl-{templates[0]}", ""))
    for stem, owner, space in owners:
        for path in files:
            if path.name.startswith(stem) and (ending := _ENDING.fullmatch(path.name.removeprefix(stem))):
                valid |= _place(fit, path, owner, space, noun, ending)
    _write_json(folder / "dataset_description.json", _description(fit, noun))
    others = sorted(path for path in folder.rglob("*") if path.is_file() and path not in valid)
    ignored = [SUMMARY, REPORT, *(path.name for path in others)]
    (folder / ".bidsignore").write_text("".join(f"{name}\n" for name in ignored), encoding="utf-8")


def _place(fit: Fit, path: Path, owner: str, space: str, noun: str, ending: re.Match) -> set[Path]:
    """Move a file into its owner's folder. Gives those of the new files that the specification knows."""
    suffix, extension = ending["suffix"], ending["extension"]
    is_map = extension != ".tsv"
    home = path.parent / owner / ("anat" if suffix.endswith("seg") else "func")
    entities = f"{ending['hemisphere'] or ''}{f'space-{space}_' if space and is_map else ''}"
    stem = home / f"{owner}_{entities}desc-{noun}_{suffix}"
    home.mkdir(parents=True, exist_ok=True)
    moved = path.rename(f"{stem}{extension}")
    if suffix + extension not in _IN_THE_SPECIFICATION:
        return set()
    table, sidecar = path.parent / "dseg.tsv", Path(f"{stem}.json")
    fields: dict[str, Any] = {"Description": f"The {noun} of {fit.model!r}", "Manual": False}
    if space and not space.startswith(("MNI", "fsLR", "fsaverage")):
        fields["SpatialReference"] = "orig"  # the maps are on the grid that the inputs were on
    if suffix == "probseg":
        components = fit.family.components(fit)
        fields["LabelMap"] = components.table["name"].tolist() if components else []
    _write_json(sidecar, fields)
    return {moved, sidecar} | ({Path(shutil.copy(table, f"{stem}.tsv"))} if suffix == "dseg" else set())


def _description(fit: Fit, noun: str) -> dict[str, Any]:
    made_by = {"Name": "voxelzoo", "Version": fit.versions["voxelzoo"], "Description": repr(fit.model)}
    return {
        "Name": f"voxelzoo {noun}",
        "BIDSVersion": _BIDS_VERSION,
        "DatasetType": "derivative",
        "GeneratedBy": [made_by],
    }


def _write_json(path: Path, fields: dict[str, Any]) -> None:
    path.write_text(json.dumps(fields, indent=2) + "\n", encoding="utf-8")
