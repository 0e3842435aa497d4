"""Proposals to merge, delete and split the categories of co-clustering.

They are ranked by the evidence for a partition of the conditions, with φ and u integrated out and the
statistics held fixed. Counts are those of `SystemStatistics.by_condition`. (category, system, 2)
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from voxelzoo.inference.systems.moves import Proposal, ranked_pairs
from voxelzoo.inference.systems.statistics import SystemStatistics
from voxelzoo.models import FunctionalSystems

Partition = list[list[int]]
"""The conditions of each category."""


class CategoryMoves:
    """The proposals for one state, whose q(c) is `category` (condition, category)."""

    def __init__(self, model: FunctionalSystems, total: SystemStatistics, category: Tensor) -> None:
        self.model, self.total = model, total
        self.counts = total.by_condition(model)
        labels = category.argmax(1)
        self.partition = [(labels == label).nonzero()[:, 0].tolist() for label in labels.unique()]

    def merges(self) -> Iterator[Proposal]:
        """Join categories for as long as the evidence rises, or failing that, the two that are most alike."""
        partition = self.partition
        while len(partition) > 1:
            gain = self._merge_gains(partition)
            pairs, partner = ranked_pairs(gain), gain.argmax(1).tolist()
            mutual = [(a, b) for a, b in pairs if partner[a] == b and partner[b] == a and gain[a, b] > 0]
            if not mutual:
                break
            partition = _joined(partition, mutual)
        if len(partition) < len(self.partition):
            yield self._proposal(partition)
        if len(self.partition) > 1:
            yield self._proposal(_joined(self.partition, ranked_pairs(self._merge_gains(self.partition))[:1]))

    def deletions(self) -> Iterator[Proposal]:
        """Hand each condition of the smallest category to the one that suits it best."""
        smallest, *others = sorted(map(list, self.partition), key=len)
        if others and len(smallest) > 1:
            gain = self._merge_gains([[s] for s in smallest] + others)[: len(smallest), len(smallest) :]
            for s, best in zip(smallest, gain.argmax(1).tolist(), strict=True):
                others[best].append(s)
            yield self._proposal(others)

    def splits(self) -> Iterator[Proposal]:
        """Part every category that gains by it, or failing that, the one that loses least."""
        halves = {index: self._best_split(own) for index, own in enumerate(self.partition) if len(own) > 1}
        ranked = sorted(halves, key=lambda index: -halves[index][0])
        gaining = [index for index in ranked if halves[index][0] > 0]
        for chosen in [gaining] * (len(gaining) > 1) + [ranked[:1]] * bool(ranked):
            kept = [own for index, own in enumerate(self.partition) if index not in chosen]
            yield self._proposal(kept + [half for index in chosen for half in halves[index][1]])

    def _best_split(self, conditions: list[int]) -> tuple[float, Partition]:
        """The best cut along the main axis of the conditions' profiles, and its gain."""
        counts = self.counts[conditions]
        steadied = self.total.standardised(counts)
        order = torch.linalg.svd(steadied - steadied.mean(0), full_matrices=False).U[:, 0].argsort()
        whole, first = counts.sum(0), counts[order].cumsum(0)[:-1]
        size = torch.arange(1, len(conditions)).to(counts)
        gain = self._evidence(first, size) + self._evidence(whole - first, size.flip(0))
        cut, ordered = int(gain.argmax()) + 1, [conditions[index] for index in order]
        return float(gain.max() - self._evidence(whole, size[-1] + 1)), [ordered[:cut], ordered[cut:]]

    def _merge_gains(self, partition: Partition) -> Tensor:
        counts = torch.stack([self.counts[own].sum(0) for own in partition])
        size = counts.new_tensor([len(own) for own in partition])
        alone = self._evidence(counts, size)
        together = torch.stack(
            [self._evidence(counts + a, size + b) for a, b in zip(counts, size, strict=True)]
        )
        return (together - alone - alone.unsqueeze(-1)).fill_diagonal_(-torch.inf)

    def _evidence(self, counts: Tensor, size: Tensor) -> Tensor:
        """A category's evidence, with its factor χ Γ(size) of the Dirichlet process."""
        return self.total.evidence(self.model, counts).sum(-1) + math.log(self.model.chi) + size.lgamma()

    def _proposal(self, partition: Partition) -> Proposal:
        labels = self.counts.new_zeros(len(self.counts), dtype=torch.long)
        for label, own in enumerate(sorted(partition, key=len, reverse=True)):
            labels[own] = label
        return Proposal(self.total, category=one_hot(labels, len(labels)).to(self.counts))


def _joined(partition: Partition, pairs: list[tuple[int, int]]) -> Partition:
    used = {index for pair in pairs for index in pair}
    kept = [own for index, own in enumerate(partition) if index not in used]
    return kept + [partition[a] + partition[b] for a, b in pairs]
