"""The files that a fit is expected to write, so that a clash is refused before the work and not after it.

Safety does not rest on these names. Every file is checked again when it is about to be put in place.
"""

from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path

from voxelzoo.files.names import subject_stems
from voxelzoo.files.output import FIT, REPORT, SUMMARY
from voxelzoo.models import TFA, FunctionalSystems, Model, Parcellation
from voxelzoo.reports.derivative import bids_labels

_FORMATS = (".nii.gz", ".dlabel.nii", ".dscalar.nii", ".plabel.nii", ".pscalar.nii", ".*.gii", ".tsv")
_SEGMENTATIONS = [
    f"{side}{kind}{end}" for side in ("", "hemi-?_") for kind in ("dseg", "probseg") for end in _FORMATS
]
_OF_LABELS = ["dseg.tsv", "profiles.tsv", *(f"group_{name}" for name in _SEGMENTATIONS)]
_OF_GROUP = {
    Parcellation: _OF_LABELS,
    FunctionalSystems: [*_OF_LABELS, "support.tsv", "hrf.tsv", "categories.tsv"],
    TFA: ["sources.tsv", "network.tsv", *(f"source_maps{end}" for end in _FORMATS)],
}
_OF_SUBJECT = {
    Parcellation: _SEGMENTATIONS,
    FunctionalSystems: _SEGMENTATIONS,
    TFA: ["sources.tsv", "weights.tsv"],
}


def names_at_stake(
    folder: Path, model: Model, subjects: Sequence[str], report: bool, bids: bool
) -> list[str]:
    """The names in a folder that the result of this model is expected to take."""
    patterns = [FIT, SUMMARY, "trace.tsv", "inventory.tsv", "intervals.tsv", *[REPORT] * report]
    names, stems = sorted(path.name for path in folder.iterdir()), set(subject_stems(subjects).values())
    found = []
    if bids:
        patterns += ["dataset_description.json", ".bidsignore"]
        bids_labels(list(subjects))  # refuses labels that will not do
        stems = set()
    for kind in (kind for kind in _OF_GROUP if isinstance(model, kind)):
        patterns += _OF_GROUP[kind]
        for name in names:
            owners = stems.intersection(name[:end] for end, letter in enumerate(name) if letter == "_")
            if any(fnmatchcase(name[len(stem) + 1 :], own) for stem in owners for own in _OF_SUBJECT[kind]):
                found.append(name)
    return [name for name in names if any(fnmatchcase(name, pattern) for pattern in patterns)] + found
