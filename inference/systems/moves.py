"""Proposals to merge, delete and split systems. The engine keeps one only if the ELBO rises.

Each kind first offers all of its promising changes at once, and then its best few alone.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from voxelzoo.inference.subjects import Statistics
from voxelzoo.inference.systems.assignment import Group
from voxelzoo.inference.systems.differences import Sums
from voxelzoo.inference.systems.local import Reduced, SystemsLocal
from voxelzoo.inference.systems.statistics import SystemStatistics
from voxelzoo.models import FunctionalSystems

_ALONE = 2
"""How many changes of a kind are tried alone."""

_APART = 0.01
"""Large systems whose memberships have a smaller cosine are distinct beyond doubt."""

_EMPTY = 0.5
"""A system with fewer expected locations is dropped from every proposal."""


class Proposal(NamedTuple):
    """Counts from which to make a new group.

    Attributes:
        origin: The share of each old system that each new one takes, if the systems change.
        category: q(c), if the categories change. (condition, category)
    """

    total: SystemStatistics
    origin: Tensor | None = None
    category: Tensor | None = None


class SystemMoments(Statistics):
    """What guides the proposals.

    Attributes:
        overlap: Σ q(z = k) q(z = k'). (system, system)
        scatter: Σ q(z = k) s sᵀ, where a location's score s is ⟨x | k⟩ if responses are binary.
            (system, condition, condition)
        sums: Those of the scores, for each subject.
    """

    overlap: Tensor
    scatter: Tensor
    sums: list[Sums]


def moments(group: Group, subject: Reduced, local: SystemsLocal) -> tuple[None, SystemMoments]:
    """One subject's share of the moments."""
    own = local.assignment
    patterns = own.activation.flatten(1).T.contiguous()
    chosen = ((share, (share > 1e-3).nonzero()[:, 0]) for share in own.joint())
    scores = ((share[likely], patterns[likely]) for share, likely in chosen)
    return None, moments_of(own.membership, scores, group.setting.weight)


def moments_of(membership: Tensor, scores: Iterable[tuple[Tensor, Tensor]], weight: float) -> SystemMoments:
    """From each system's likely locations: their q(z = k), and their scores (location, condition)."""
    sums = ((share.sum()[None], share @ rows, (rows.T * share) @ rows) for share, rows in scores)
    count, first, scatter = (torch.stack(own).double() for own in zip(*sums, strict=True))
    overlap, own = (membership @ membership.T).double(), Sums(count, first, scatter.diagonal(0, 1, 2).clone())
    return SystemMoments(0.0, 0, weight * overlap, weight * scatter, [own])


def merges(total: SystemStatistics, overlap: Tensor) -> Iterator[Proposal]:
    """Join systems that compete for the same locations."""
    scale = (overlap.diagonal().clamp(min=1e-30).rsqrt() * (total.members >= _EMPTY)).unsqueeze(-1)
    likeness, small = overlap * scale * scale.T, _is_small(total) & (total.members >= _EMPTY)
    pairs = [
        (a, b) for a, b in ranked_pairs(likeness) if likeness[a, b] > (0 if small[a] or small[b] else _APART)
    ]
    together = _disjoint([pair for pair in pairs if likeness[pair] > likeness[pairs[0]] / 2])
    for chosen in _batches(together, pairs):
        origin = _identity(total)
        for kept, joined in chosen:
            origin[kept, joined], origin[joined, joined] = 1, 0
        yield _tidied(total, origin)


def deletions(total: SystemStatistics, overlap: Tensor) -> Iterator[Proposal]:
    """Hand the locations of the smallest systems to the others."""
    doubtful = (_is_small(total) | (overlap.diagonal() < (1 - 5 * _APART) * total.members)) & (
        total.members >= _EMPTY
    )
    smallest = [k for k in total.members.argsort().tolist()[:-1] if doubtful[k]]
    tiny = [k for k in smallest if total.members[k] < total.members.mean() / 10]
    for chosen in _batches(tiny, smallest[:1]):
        yield without(total, chosen)


def without(total: SystemStatistics, systems: list[int]) -> Proposal:
    """Hand the locations of some systems to the others."""
    origin = _identity(total)
    origin[systems] = 0
    return _tidied(total, origin)


def tidying(total: SystemStatistics) -> Iterator[Proposal]:
    """Only drop the empty systems and put the others in order. Near ties are not worth a trial."""
    members = total.members
    if (members < _EMPTY).any() or (members > 2 * members.cummin(0).values).any():
        yield _tidied(total, _identity(total))


def splits(model: FunctionalSystems, total: SystemStatistics, scatter: Tensor) -> Iterator[Proposal]:
    """Part a system along the axis on which its locations vary more than the model expects."""
    n, (excess, offset) = total.members.clamp(min=1), total.main_axes(model, scatter)
    # The gain of a Gaussian with that much more variance, over the cost of one more profile.
    promise = n * (excess - excess.log1p()) / (total.active.shape[1] * n.log1p())
    spare = model.max_systems - int((total.members >= _EMPTY).sum())
    ranked = [k for k in promise.argsort(descending=True).tolist() if promise[k] > 0.05] if spare else []
    for chosen in _batches([k for k in ranked if promise[k] > 1][:spare], ranked):
        origin = _identity(total)
        origin[chosen] /= 2
        origin, shift = torch.cat([origin, origin[chosen]]), torch.zeros_like(offset)
        shift[chosen] = offset[chosen]
        yield _tidied(total, origin, torch.cat([shift, -shift[chosen]]))


def ranked_pairs(score: Tensor) -> list[tuple[int, int]]:
    """All pairs of different rows of a symmetric matrix, from the highest score down."""
    first, second = torch.triu_indices(len(score), len(score), 1, device=score.device)
    order = score[first, second].argsort(descending=True, stable=True)
    return list(zip(first[order].tolist(), second[order].tolist(), strict=True))


def _disjoint(pairs: Sequence[tuple[int, int]]) -> list[tuple[int, int]]:
    """The pairs that share nothing with an earlier choice."""
    chosen, used = [], set[int]()
    for pair in pairs:
        if used.isdisjoint(pair):
            chosen.append(pair)
            used.update(pair)
    return chosen


def _batches(together: list, ranked: list) -> Iterator[list]:
    if len(together) > 1:
        yield together
    yield from ([change] for change in ranked[:_ALONE])


def _is_small(total: SystemStatistics) -> Tensor:
    """Whether a system has so few locations that its profile could set them apart by chance."""
    return total.members < 5 * total.active.shape[1]


def _identity(total: SystemStatistics) -> Tensor:
    return torch.ones_like(total.members).diag()


def _tidied(total: SystemStatistics, origin: Tensor, shift: Tensor | None = None) -> Proposal:
    """Without its empty systems, and with the largest first, as the stick-breaking prior prefers."""
    members = origin @ total.members
    order = members.argsort(descending=True, stable=True)[: max(int((members >= _EMPTY).sum()), 1)]
    new = total.regrouped(origin[order])
    return Proposal(new if shift is None else new.replace(active=new.active + shift[order]), origin[order])
