"""The collapsed hierarchical Dirichlet process: memberships z, table counts t and sticks v.

With a subject's weights integrated out, log p(z | π) holds log Γ(απ_k + n_k) − log Γ(απ_k). That is
convex in log π_k, so putting w_k = exp⟨log απ_k⟩ in place of απ_k gives a lower bound, the same as the
paper's auxiliary table counts. Memberships are (system, location).
"""

import math
from typing import NamedTuple

import torch
from pyro.distributions import Beta
from torch import Tensor
from torch.nn.functional import pad

from voxelzoo.guides.systems import StickFactors
from voxelzoo.inference.systems.ascent import climbed
from voxelzoo.models.parts import total_log_prior
from voxelzoo.models.systems.priors import StickBreaking
from voxelzoo.models.systems.urn import log_rising


class Counts(NamedTuple):
    """How many of a subject's locations each system has: P(n > 0), and the moments of n given n > 0."""

    occupied: Tensor
    mean: Tensor
    variance: Tensor


def counts(membership: Tensor) -> Counts:
    """The moments of n, a sum of independent Bernoulli variables (Lashkari et al., 2012, A.19 to A.21)."""
    q = membership.double().clamp(max=1)
    mean, variance = q.sum(1), (q * (1 - q)).sum(1)
    occupied = -(-q).log1p().sum(1).expm1()
    safe = occupied.clamp(min=1e-300)
    given = (mean / safe).clamp(min=1)
    return Counts(occupied, given, ((variance + mean**2) / safe - given**2).clamp(min=0))


def log_weights(stick: Beta) -> Tensor:
    """⟨log π⟩ of a stick-breaking prior. (stick,) to (stick + 1,)"""
    taken, left = expected_logs(stick)
    return pad(taken, (0, 1)) + pad(left.cumsum(0), (1, 0))


def expected_logs(beta: Beta) -> tuple[Tensor, Tensor]:
    """⟨log p⟩ and ⟨log(1 − p)⟩."""
    total = (beta.concentration1 + beta.concentration0).digamma()
    return beta.concentration1.digamma() - total, beta.concentration0.digamma() - total


def expected_log_prior(n: Counts, weight: Tensor, alpha: float, n_locations: int) -> Tensor:
    """The bound on ⟨log p(z | π)⟩, to second order in the counts (Lashkari et al., 2012, A.25)."""
    by_system = n.occupied * (log_rising(weight, n.mean) + n.variance * (weight + n.mean).polygamma(1) / 2)
    return by_system.sum() - (math.lgamma(alpha + n_locations) - math.lgamma(alpha))


def tables(n: Counts, weight: Tensor) -> Tensor:
    """⟨t⟩ = w P(n > 0) [ψ(w + E⁺) − ψ(w) + ½ V⁺ ψ″(w + E⁺)], the slope of the bound in log w.

    Lashkari et al. (2012), A.18 and A.22.
    """
    shifted = weight + n.mean
    return (
        weight * n.occupied * (shifted.digamma() - weight.digamma() + n.variance * shifted.polygamma(2) / 2)
    )


def label_prior(membership: Tensor, weight: Tensor) -> Tensor:
    """⟨log(w + n)⟩ ≈ log(w + ⟨n⟩) − Var[n]/(2(w + ⟨n⟩)²), where n counts the subject's other locations.

    Lashkari et al. (2012), A.29.
    """
    own_variance = membership * (1 - membership)
    others = (membership.sum(1, keepdim=True) - membership).clamp(min=0)
    variance = (own_variance.sum(1, keepdim=True) - own_variance).clamp(min=0).minimum(others)
    size = (weight.to(others).unsqueeze(-1) + others).clamp(min=1e-15)
    return size.log() - variance / (2 * size**2)


def entropy(probability: Tensor) -> Tensor:
    """−Σ p log p over all entries."""
    return -(probability * probability.clamp(min=1e-30).log()).sum(dtype=torch.float64)


def normalised(logits: Tensor) -> Tensor:
    """A softmax over the first axis that makes no denormal floats, which are slow."""
    return (logits - logits.amax(0)).clamp(min=-30).softmax(0)


def update_sticks(count: Tensor, prior: Beta) -> StickFactors:
    """v_k ~ Beta(a_k + count_k, b_k + Σ_{k' > k} count_k'), under the prior Beta(a, b).

    The counts are tables of systems (Lashkari et al., 2012, A.23 and A.24), or sizes of categories (the
    supplement, 51 and 52).
    """
    later = count.flip(0).cumsum(0).flip(0)[1:]
    return StickFactors().replace(taken=prior.concentration1 + count[:-1], left=prior.concentration0 + later)


def fitted_prior(prior: StickBreaking, tables: Tensor, gamma: Tensor) -> StickBreaking:
    """The prior after gradient steps on its parameters, if it has any, with q(v) at its best throughout."""

    def evidence(own: StickBreaking) -> Tensor:
        before = own.stick_prior(len(tables), gamma)
        after = update_sticks(tables, before).distribution()
        return (_log_beta(after) - _log_beta(before)).sum() + total_log_prior(own)

    return climbed(prior, evidence)


def _log_beta(beta: Beta) -> Tensor:
    return beta.concentration1.lgamma() - log_rising(beta.concentration0, beta.concentration1)
