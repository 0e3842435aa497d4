"""Coordinate updates of q(z, x): each location's system, and the conditions that activate it."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor

from voxelzoo.inference.systems import hdp
from voxelzoo.inference.systems.reduced import Setting
from voxelzoo.models.records import Record

CANDIDATES = 4
"""How many systems the structured guide keeps for each location."""

_MARGIN = 0.5
"""The nats by which a system must beat a location's weakest candidate to take its place."""


class Field(NamedTuple):
    """⟨log p(y | x)⟩ = const + Σ_s linear_s x_s − ½ Σ_sessions gain · xᵀ overlap x

    Attributes:
        linear: (condition, location)
        overlap: G with its diagonal set to 0. (session, condition, condition)
        gain: ⟨λ⟩⟨a²⟩. (session, location)
    """

    linear: Tensor
    overlap: Tensor
    gain: Tensor

    def evidence(self, activation: Tensor) -> Tensor:
        """Each x_s's log likelihood ratio, with the others at their means. (condition, location)"""
        if not self.overlap.any():
            return self.linear
        return self.linear - (self.gain.unsqueeze(1) * (self.overlap @ activation)).sum(0)


class Group(NamedTuple):
    """The group's expectations: w (system,), and ⟨log φ⟩ and ⟨log(1 − φ)⟩ (system, condition)."""

    alpha: float
    weight: Tensor
    log_active: Tensor
    log_inactive: Tensor
    setting: Setting = Setting()

    def first(self, n_systems: int) -> "Group":
        """Those of the systems in use."""
        used = slice(n_systems)
        return Group(
            self.alpha, self.weight[used], self.log_active[used], self.log_inactive[used], self.setting
        )

    def logit(self, like: Tensor) -> Tensor:
        """⟨log φ − log(1 − φ)⟩. (system, condition)"""
        return (self.log_active - self.log_inactive).to(like)

    def silent(self, like: Tensor) -> Tensor:
        """⟨log p(x = 0 | z)⟩. (system,)"""
        return self.log_inactive.sum(1).to(like)


class Assignment(Record):
    """One subject's q(z, x). A mean-field guide has no `candidate`, and one q(x) for all systems.

    Attributes:
        membership: q(z). (system, location)
        activation: q(x = 1 | z) for each candidate. (condition, candidate, location)
        mean: q(x = 1). (condition, location)
        candidate: The systems to which q(z) is confined. (candidate, location)
    """

    membership: Tensor
    activation: Tensor
    mean: Tensor
    candidate: Tensor | None

    def share(self) -> Tensor:
        """The probability of each candidate. (candidate, location)"""
        if self.candidate is None:
            return torch.ones_like(self.mean[:1])
        return self.membership.gather(0, self.candidate)

    def joint(self) -> Tensor:
        """q(z), split by the candidate whose q(x | z) goes with it. (system, candidate · location)"""
        if self.candidate is None:
            return self.membership
        return _scattered(self.share().flatten()[None], self.candidate.flatten()[None], len(self.membership))

    def pairs(self, weight: Tensor) -> Tensor:
        """Σ_locations weight · ⟨x xᵀ⟩. (condition, condition)"""
        x = self.activation.flatten(1)
        products = (x * (self.share() * weight).flatten()) @ x.T
        return products + (self.mean @ weight - products.diagonal()).diag()


class Spread(NamedTuple):
    """The terms of the bound that are not linear in q(x | z).

    Attributes:
        entropy: (candidate, location)
        crosstalk: xᵀ overlap x. (session, candidate, location)
    """

    entropy: Tensor
    crosstalk: Tensor


def assignment_of(membership: Tensor, activation: Tensor, candidate: Tensor | None = None) -> Assignment:
    """From q(x | z), and q(z) over the candidates or, if there are none, over all systems."""
    if candidate is None:
        return Assignment(membership, activation, activation[:, 0], None)
    return Assignment(
        membership, activation, (activation * membership.gather(0, candidate)).sum(1), candidate
    )


def spread(field: Field, activation: Tensor, logit: Tensor | None = None) -> Spread:
    """The entropy and the crosstalk of each candidate's activations. Their `logit` saves time."""
    x, lesser = activation, torch.minimum(activation, 1 - activation)
    logit = lesser.logit(1e-20) if logit is None else logit
    entropy = (lesser * logit.abs()).sum(0) - _sum_of_logs(1 - lesser, 100)
    if not field.overlap.any():
        return Spread(entropy, x.new_zeros(len(field.overlap), *entropy.shape))
    return Spread(entropy, torch.stack([(torch.tensordot(own, x, 1) * x).sum(0) for own in field.overlap]))


def update_activation(field: Field, alone: Tensor, activation: Tensor) -> tuple[Tensor, Tensor]:
    """q(x_s | z), and its logit: `alone` − Σ_sessions gain Σ_{s' ≠ s} G_ss' q(x_s' | z)

    `alone` is the prior's logit plus the field's linear part. Conditions take turns, since they compete for
    the same signal. All locations and candidates move at once.

    Lashkari et al. (2012), A.31 and A.32.
    """
    if not field.overlap.any():
        return alone.clamp(min=-30).sigmoid_(), alone
    x, logit = activation.flatten(1).clone(), alone.flatten(1).clone()
    gains, occurs = field.gain.repeat(1, activation.shape[1]).unbind(), field.overlap.any(2).T.tolist()
    for row, own, overlap, present in zip(x, logit, field.overlap.unbind(1), occurs, strict=True):
        for m in itertools.compress(itertools.count(), present):
            own.addcmul_(gains[m], overlap[m] @ x, value=-1)
        torch.sigmoid(own.clamp_(min=-30), out=row)
    return x.view(alone.shape), logit.view(alone.shape)


def update_mean_field(group: Group, field: Field, old: Assignment, pace: float) -> tuple[Assignment, Spread]:
    """q(x) under the mean of the systems' logits, then log q(z) ∝ ⟨log p(z | rest)⟩ + ⟨log p(x | z)⟩.

    Lashkari et al. (2012), A.26 and Table A.1.
    """
    logit = group.logit(field.linear)
    alone = field.linear.addmm(logit.T, old.membership).unsqueeze(1)
    x, final = update_activation(field, alone, old.activation)
    evidence = logit @ x[:, 0] + group.silent(x).unsqueeze(-1)
    target = hdp.normalised(evidence + hdp.label_prior(old.membership, group.weight))
    return assignment_of(old.membership.lerp(target, pace), x), spread(field, x, final)


def update_structured(group: Group, field: Field, old: Assignment, pace: float) -> tuple[Assignment, Spread]:
    """q(x | z) for each candidate, then log q(z) ∝ ⟨log p(z | rest)⟩ + the bound's terms in that q(x | z).

    At full pace, a better system may first take the place of a location's least probable candidate.

    It is A.26 of Lashkari et al. (2012), with q(x | z) in place of q(x).
    """
    prior, candidate, x = hdp.label_prior(old.membership, group.weight), old.candidate, old.activation
    assert candidate is not None
    if pace == 1 and len(candidate) < len(prior):
        candidate, x = _challenged(old, prior + screen(group, field.evidence(old.mean)))
    alone = _candidate_logit(group, field, candidate)
    x, final = update_activation(field, alone, x)
    terms = spread(field, x, final)
    evidence = (x * alone).sum(0) + terms.entropy - (field.gain.unsqueeze(1) * terms.crosstalk).sum(0) / 2
    target = hdp.normalised(evidence + group.silent(x)[candidate] + prior.gather(0, candidate))
    membership = _scattered(target, candidate, len(prior))
    return assignment_of(old.membership.lerp(membership, pace), x, candidate), terms


def reassigned(group: Group, field: Field, mean: Tensor, prior: Tensor, structured: bool) -> Assignment:
    """A first q(z, x) under new systems, from ⟨x⟩ and the labels' log prior (system, location)."""
    score = prior + screen(group, field.evidence(mean))
    if not structured:
        return assignment_of(hdp.normalised(score), mean.unsqueeze(1))
    best, candidate = score.topk(min(CANDIDATES, len(score)), 0)
    x = mean.unsqueeze(1).repeat(1, len(candidate), 1)
    x, _ = update_activation(field, _candidate_logit(group, field, candidate), x)
    return assignment_of(_scattered(hdp.normalised(best), candidate, len(score)), x, candidate)


def screen(group: Group, evidence: Tensor) -> Tensor:
    """log Π_s (φ¹ e^m + φ⁰) up to a constant, for log likelihood ratios m. (system, location)"""
    on, chance = group.logit(evidence).sigmoid().T, evidence.clamp(-14, 14).sigmoid_()
    # Three conditions' factors multiply out to a sum over their eight patterns, which is a matrix product.
    agreement = _patterns(on).mT @ _patterns(chance)
    scale = group.log_active.logaddexp(group.log_inactive).sum(1, keepdim=True)
    return _sum_of_logs(agreement, 2) + scale.to(on)


def _patterns(chance: Tensor) -> Tensor:
    """The probability of each pattern of three conditions' (condition, column). (triple, pattern, column)"""
    both = chance.new_zeros(-(-len(chance) // 3) * 3, 2, chance.shape[1])
    both[: len(chance), 0] = chance
    both[:, 1] = 1 - both[:, 0]
    first, second, third = both.unflatten(0, (-1, 3)).unbind(1)
    pairs = (first[:, :, None] * second[:, None]).flatten(1, 2)
    return (pairs[:, :, None] * third[:, None]).flatten(1, 2)


def _sum_of_logs(values: Tensor, at_once: int) -> Tensor:
    """Over the first axis. Logarithms are slow, so each is of a product, which must stay above 1e-37."""
    whole = len(values) // at_once * at_once
    products = torch.cat([values[:whole].unflatten(0, (-1, at_once)).prod(1), values[whole:].prod(0)[None]])
    return products.clamp(min=1e-37).log().sum(0)


def _challenged(old: Assignment, score: Tensor) -> tuple[Tensor, Tensor]:
    assert old.candidate is not None
    held, weakest = score.gather(0, old.candidate), old.share().min(0).indices
    best, challenger = score.scatter(0, old.candidate, -torch.inf).max(0)
    beaten = (best > held.gather(0, weakest[None])[0] + _MARGIN) & (best > held.amax(0) - 10)
    location = beaten.nonzero()[:, 0]
    candidate, x = old.candidate.clone(), old.activation.clone()
    candidate[weakest[location], location] = challenger[location]
    x[:, weakest[location], location] = old.mean[:, location]
    return candidate, x


def _candidate_logit(group: Group, field: Field, candidate: Tensor) -> Tensor:
    logit, flat = group.logit(field.linear), candidate.flatten()[None]
    chosen = logit.T @ _scattered(logit.new_ones(flat.shape), flat, len(logit))
    return chosen.unflatten(1, candidate.shape).add_(field.linear.unsqueeze(1))


def _scattered(values: Tensor, system: Tensor, n_systems: int) -> Tensor:
    """`values` (row, column) moved to the rows `system`, with zeros elsewhere. (system, column)"""
    return values.new_zeros(n_systems, values.shape[1]).scatter(0, system, values)
