"""The collapsed hierarchical Dirichlet process: memberships z, table counts t and sticks v.

With a subject's weights integrated out, log p(z | π) holds log Γ(απ_k + n_k) − log Γ(απ_k). That is
convex in log π_k, so putting w_k = exp⟨log απ_k⟩ in place of απ_k gives a lower bound, the same as the
paper's auxiliary table counts. Memberships are (system, location).
"""

from typing import NamedTuple

import torch
from pyro.distributions import Beta
from torch import Tensor
from torch.nn.functional import pad

from voxelzoo.models.systems.urn import log_rising


class Counts(NamedTuple):
    """How many of a subject's locations each system has: P(n > 0), and the moments of n given n > 0."""

    occupied: Tensor
    mean: Tensor
    variance: Tensor


def counts(membership: Tensor) -> Counts:
    """The moments of n, a sum of independent Bernoulli variables."""
    q = membership.double().clamp(max=1)
    mean, variance = q.sum(1), (q * (1 - q)).sum(1)
    occupied = -(-q).log1p().sum(1).expm1()
    safe = occupied.clamp(min=1e-300)
    given = (mean / safe).clamp(min=1)
    return Counts(occupied, given, ((variance + mean**2) / safe - given**2).clamp(min=0))


def prior_weight(stick: Beta, alpha: float) -> Tensor:
    """w = exp⟨log απ⟩. (system,)"""
    taken, left = expected_logs(stick)
    return (alpha * (pad(taken, (0, 1)) + pad(left.cumsum(0), (1, 0))).exp()).clamp(min=1e-100)


def expected_logs(beta: Beta) -> tuple[Tensor, Tensor]:
    """⟨log p⟩ and ⟨log(1 − p)⟩."""
    total = (beta.concentration1 + beta.concentration0).digamma()
    return beta.concentration1.digamma() - total, beta.concentration0.digamma() - total


def label_elbo(membership: Tensor, evidence: Tensor, weight: Tensor, alpha: float) -> Tensor:
    """The bound's terms in z: ⟨log p(z)⟩ to second order in the counts, the evidence, and the entropy."""
    n, total = counts(membership), weight.new_tensor(alpha)
    prior = n.occupied * (log_rising(weight, n.mean) + n.variance * (weight + n.mean).polygamma(1) / 2)
    rest = (membership * evidence + torch.special.entr(membership)).sum(dtype=torch.float64)
    return prior.sum() - log_rising(total, total.new_tensor(membership.shape[1])) + rest


def tables(membership: Tensor, weight: Tensor) -> Tensor:
    """⟨t⟩ = w P(n > 0) [ψ(w + E⁺) − ψ(w) + ½ V⁺ ψ″(w + E⁺)], the slope of the bound in log w."""
    n = counts(membership)
    shifted = weight + n.mean
    return (
        weight * n.occupied * (shifted.digamma() - weight.digamma() + n.variance * shifted.polygamma(2) / 2)
    )


def update_membership(membership: Tensor, evidence: Tensor, weight: Tensor, alpha: float) -> Tensor:
    """log q ∝ log(w + ⟨n⟩) − Var[n]/(2(w + ⟨n⟩)²) + evidence, where n counts the other locations.

    Moving all locations at once is not an exact coordinate step, so it is shortened until the bound holds.
    """
    own_variance = membership * (1 - membership)
    others = (membership.sum(1, keepdim=True) - membership).clamp(min=0)
    variance = (own_variance.sum(1, keepdim=True) - own_variance).clamp(min=0).minimum(others)
    size = (weight.to(others).unsqueeze(-1) + others).clamp(min=1e-15)
    target = normalised(size.log() - variance / (2 * size**2) + evidence)
    before = label_elbo(membership, evidence, weight, alpha)
    for fraction in (1, 1 / 2, 1 / 4, 1 / 8):
        proposal = membership.lerp(target, fraction)
        if label_elbo(proposal, evidence, weight, alpha) >= before:
            return proposal
    return membership


def normalised(logits: Tensor) -> Tensor:
    """A softmax over the first axis that makes no denormal floats, which are slow."""
    return (logits - logits.amax(0)).clamp(min=-40).softmax(0)


def update_sticks(table_total: Tensor, gamma: float) -> tuple[Tensor, Tensor]:
    """v_k ~ Beta(1 + Σ_j ⟨t_jk⟩, γ + Σ_j Σ_{k' > k} ⟨t_jk'⟩)"""
    return 1 + table_total[:-1], gamma + table_total.flip(0).cumsum(0).flip(0)[1:]
