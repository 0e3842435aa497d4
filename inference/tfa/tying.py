"""Tying subjects' centres to the template, where they would otherwise drift apart from it.

Real images are not sums of a few blobs. What is left over differs between subjects, and a likelihood that
counts every location as a fresh witness lets it drag each subject's sources wherever it likes. The sign of
that is a spread around the template beyond the ceiling of the jitter, which a real jitter stays under.
"""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from voxelzoo.inference.subjects import Subjects
from voxelzoo.inference.tfa.state import ReducedImages, SubjectSources, n_axes
from voxelzoo.inference.tfa.template import SourceStatistics
from voxelzoo.models import TFA

_MARGIN = 0.87
"""Half the diagonal of a cube. A point within a mask is at most this many spacings from a location."""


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


def confined(subjects: Subjects, spacing: float, best: Tensor, before: Tensor | None = None) -> Tensor:
    """Sources (source, parameter), with their centres drawn back to the mask of the median subject.

    The template's ELBO falls with the distance from its `best`, so a centre that was nearer `before` stays.
    """
    nearest = torch.stack(subjects.gather(partial(_nearest_locations, best)))
    centres, widths = best.tensor_split([nearest.shape[-1]], 1)
    distance, subject = (centres - nearest).norm(dim=-1).median(0)
    excess = (1 - _MARGIN * spacing / distance).clamp(min=0).unsqueeze(-1)
    inside = centres.lerp(nearest[subject, torch.arange(len(best))], excess)
    if before is not None:
        stays = (before - centres).norm(dim=1) < (inside - centres).norm(dim=1)
        inside = before.where(stays.unsqueeze(-1), inside)
    return torch.cat([inside, widths], 1)


def _nearest_locations(sources: Tensor, subject: ReducedImages) -> Tensor:
    coordinates = subject.locations.coordinates
    return coordinates[torch.cdist(sources[:, : coordinates.shape[1]], coordinates).argmin(1)]
