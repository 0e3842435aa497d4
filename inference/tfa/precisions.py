"""Noise per location: the gamma factors of the relative precisions ρ.

They divide σ² in the first term of eq. S1 of Manning et al. (2014), and their prior is conjugate to it.
"""

import torch
from torch import Tensor
from torch.distributions import kl_divergence

from voxelzoo.guides.tfa import PrecisionFactors
from voxelzoo.inference.tfa.state import ReducedImages, SubjectSources, SubjectVariances
from voxelzoo.models import TFA

_ROUNDS = 3


def even(model: TFA, subject: ReducedImages) -> PrecisionFactors | None:
    """Factors with the same precision everywhere, or None if the model has no others."""
    if (prior := model.noise.precision_prior(subject.energy)) is None:
        return None
    return _factors(prior.concentration + len(subject.values) / 2, torch.ones_like(subject.energy))


def updated(model: TFA, subject: ReducedImages, local: SubjectSources, errors: Tensor) -> SubjectVariances:
    """q(ρ) = Gamma(a + N/2, a + error/2σ²), for each location's squared error over N images.

    The likelihood sees only σ²/ρ. So unless σ² is given, both are rescaled to suit the prior, with mean ρ 1.
    """
    prior, noise = model.noise.precision_prior(errors), local.variances.noise
    assert prior is not None
    concentration = prior.concentration + len(subject.values) / 2
    for _ in range(_ROUNDS):
        mean = concentration / (prior.rate + errors / (2 * noise))
        if not model.noise_sd:
            mean, noise = mean / mean.mean(), noise / float(mean.mean())
    return local.variances.replace(noise=noise, precision=_factors(concentration, mean))


def elbo(model: TFA, factors: PrecisionFactors | None, n_images: int) -> float:
    """N/2 Σ⟨log ρ⟩ − KL(q(ρ) ‖ p(ρ))"""
    if factors is None:
        return 0.0
    q, prior = factors.precision(), model.noise.precision_prior(factors.log_mean)
    assert prior is not None
    return float((n_images / 2 * (q.concentration.digamma() - q.rate.log()) - kl_divergence(q, prior)).sum())


def _factors(concentration: Tensor, mean: Tensor) -> PrecisionFactors:
    log_concentration = concentration.log().expand_as(mean).clone()
    return PrecisionFactors().replace(log_mean=mean.log(), log_concentration=log_concentration)
