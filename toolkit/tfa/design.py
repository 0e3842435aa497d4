"""What the weights' prior may know of a subject's images: their order in runs, and their conditions."""

from collections.abc import Sequence

import numpy as np
import torch

from voxelzoo.data import Images
from voxelzoo.models import TFA
from voxelzoo.models.axes import has_axis
from voxelzoo.models.checks import InputError
from voxelzoo.models.tfa.data import SubjectImages

UNLABELLED = "n/a"
"""The condition of images that have none. They share a mean, since the baseline is not theirs."""


def conditions_of(model: TFA, data: Images) -> list[str]:
    """The sorted conditions of the images, if any of the model's parameters is by condition."""
    if not has_axis(model, "condition"):
        return []
    if data.conditions is None:
        raise InputError(
            "The model has parameters for each condition, but the images have no conditions. "
            "Give them with vz.Images(..., conditions=) or --conditions."
        )
    for label, own in zip(data.subjects, data.conditions, strict=True):
        if len(set(own)) == len(own) and has_axis(model.weights, "subject"):
            raise InputError(
                f"Subject {label} has one image of each condition, so their means cannot be told from the "
                "weights. Give repeated images, or use the plain Weights()."
            )
    return sorted({name or UNLABELLED for own in data.conditions for name in own})


def design_of(data: Images, conditions: Sequence[str], j: int) -> SubjectImages:
    """Subject j without values or locations."""
    follows = np.diff(data.volumes[j], prepend=-2) == 1
    follows[np.cumsum(data.run_lengths[j])[:-1]] = False
    index = {name: place for place, name in enumerate(conditions)}
    labels = [name or UNLABELLED for name in data.conditions[j]] if data.conditions else [""] * len(follows)
    condition = torch.tensor([index.get(name, -1) for name in labels])
    return SubjectImages(
        None, torch.empty(0), len(follows), follows=torch.from_numpy(follows), condition=condition
    )
