"""Tying subjects' centres to the template, where they would otherwise drift apart from it.

Real images are not sums of a few blobs. What is left over differs between subjects, and a likelihood that
counts every location as a fresh witness lets it drag each subject's sources wherever it likes. The sign of
that is a spread around the template beyond the ceiling of the jitter, which a real jitter stays under.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from voxelzoo.inference.tfa.state import ReducedImages, SubjectSources, n_axes
from voxelzoo.inference.tfa.template import SourceStatistics
from voxelzoo.models import TFA

_NEIGHBOURS = 8
_MARGIN = 0.87
"""Half the diagonal of a cube. A point within a mask is nearer than this, in spacings, to its neighbours."""


def astray(model: TFA, sums: SourceStatistics, n_subjects: int) -> bool:
    """Whether subjects' centres of the median source spread more widely than the jitter's ceiling."""
    variance = sums.squares / n_subjects - (sums.total / n_subjects) ** 2
    return float(variance[:, : n_axes(model)].mean(1).median()) > model.centre_ceiling()


def centre_variance(model: TFA, subject: ReducedImages, local: SubjectSources) -> Tensor:
    """The typical variance of a centre, which says how much a subject's images weigh."""
    return local.sources.variance[:, : n_axes(model)].median()


def tied(model: TFA, variances: Sequence[Tensor]) -> TFA:
    """The model in which the template weighs as much as a typical subject's images do."""
    return model.replace(tied=True, centre_variance=torch.stack(list(variances)).median())


def neighbourhoods(centres: Tensor, subject: ReducedImages) -> Tensor:
    """The mean of the subject's locations that are nearest to each centre. (source, axis)"""
    coordinates = subject.locations.coordinates
    nearest = (
        torch.cdist(centres, coordinates).topk(min(_NEIGHBOURS, len(coordinates)), largest=False).indices
    )
    return coordinates[nearest].mean(1)


def confined(best: Tensor, before: Tensor, around: Sequence[Tensor], spacing: float) -> Tensor:
    """The template's `best` centres (source, axis), drawn back to the mask of the median subject.

    The ELBO falls with the distance from the best, so a centre that was nearer `before` stays there.
    """
    offsets = best - torch.stack(list(around))
    distance, subject = offsets.norm(dim=-1).median(0)
    excess = (1 - _MARGIN * spacing / distance).clamp(min=0).unsqueeze(-1)
    back = excess * offsets[subject, torch.arange(len(best))]
    return torch.where((back.norm(dim=1) <= (best - before).norm(dim=1)).unsqueeze(-1), best - back, before)
