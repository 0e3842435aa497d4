"""Atlases, fused data sets, and scores for parcellations."""

from voxelzoo.parcellation.atlas import read_atlas
from voxelzoo.parcellation.fusion import Fusion
from voxelzoo.parcellation.matching import align, compare_labels
from voxelzoo.parcellation.scores import cosine_error, dcbc, held_out_error
from voxelzoo.parcellation.validation import cross_validate, normalised_elbo

__all__ = [
    "Fusion",
    "align",
    "compare_labels",
    "cosine_error",
    "cross_validate",
    "dcbc",
    "held_out_error",
    "normalised_elbo",
    "read_atlas",
]
