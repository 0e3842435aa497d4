"""What to do with a parcellation: match it, score it and cross-validate it."""

from voxelzoo.parcellation.individuality import dice, homogeneity, task_inhomogeneity
from voxelzoo.parcellation.matching import align, calibration_error, compare_labels
from voxelzoo.parcellation.scores import cosine_error, dcbc, held_out_error
from voxelzoo.parcellation.validation import cross_validate, normalised_elbo

__all__ = [
    "align",
    "calibration_error",
    "compare_labels",
    "cosine_error",
    "cross_validate",
    "dcbc",
    "dice",
    "held_out_error",
    "homogeneity",
    "normalised_elbo",
    "task_inhomogeneity",
]
