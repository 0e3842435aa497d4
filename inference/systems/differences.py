"""Updates for `SubjectDifferences`: the subjects' offsets δ, and the weight of a location."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from voxelzoo.models import FunctionalSystems
from voxelzoo.models.systems.differences import SubjectDifferences

_BY_CHANCE = 1.5
"""A design effect below this is taken for 1."""


class Sums(NamedTuple):
    """One subject's sums over the locations of each system, of a score that has a value for each condition.

    Attributes:
        members: (system, 1)
        first: Of the score. (system, condition)
        second: Of its square. (system, condition)
    """

    members: Tensor
    first: Tensor
    second: Tensor


def update_offsets(part: SubjectDifferences, terms: Sequence[tuple[Tensor, Tensor]]) -> SubjectDifferences:
    """δ_j = (P_j + I/τ²)⁻¹ (b_j − η), where η makes them sum to 0 if they are balanced.

    The ELBO's terms in a subject's offset are b_jᵀδ_j − δ_jᵀP_jδ_j/2, and `terms` holds each (P_j, b_j).
    """
    precision, linear = (torch.stack(own) for own in zip(*terms, strict=True))
    covariance = torch.linalg.inv(precision + torch.ones_like(linear[0]).diag() / part.offset_sd**2)
    offset = (covariance @ linear.unsqueeze(-1)).squeeze(-1)
    if part.balanced:
        offset = offset - covariance @ torch.linalg.solve(covariance.sum(0), offset.sum(0))
    return part.replace(offset=offset)


def weighted(model: FunctionalSystems, weight: float) -> FunctionalSystems:
    """The model with this weight of a location, if it has one."""
    if (part := model.differences) is None:
        return model
    return model.replace(
        differences=part.replace(**{"estimate" if part.weight is None else "weight": weight})
    )


def rests_on_one(count: Tensor) -> Tensor:
    """Whether without one subject, a system has under half of the share that the others' sizes would give.

    Takes expected numbers of locations (subject, system) and gives (system,).
    """
    due = 1 - count.sum(1, keepdim=True) / count.sum()
    return (count.sum(0) - count < count.sum(0) * due / 2).any(0)


def design_effect(subjects: Sequence[Sums]) -> float:
    """Kish's design effect, with subjects for clusters, in the median system.

    That is the scatter of the subjects' summed scores, over what it would be for independent locations.
    """
    count, first, second = (torch.stack(own) for own in zip(*subjects, strict=True))
    total = count.sum(0).clamp(min=1e-9)
    between = (first - count * first.sum(0) / total).square().sum((0, 2))
    within = (second - first**2 / count.clamp(min=1e-9)).sum(0) / (count - 1).clamp(min=0).sum(0).clamp(min=1)
    shared = (count * (1 - count / total)).sum((0, 2))
    expected = shared * within.sum(1)
    effect, order = torch.where(expected > 1e-6 * second.sum((0, 2)), between / expected, 1).sort()
    sizes = shared[order].cumsum(0)
    median = float(effect[sizes >= sizes[-1] / 2][0])
    return median if median > _BY_CHANCE else 1.0
