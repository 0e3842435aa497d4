"""q = q(v) q(φ) Π_subjects q(h) Π_locations q(z) q(x) q(a) q(e) q(λ), as in Lashkari et al. (2012).

There is no q(β): the model integrates the subjects' weights out.
"""

import pyro
from pyro.distributions import Beta, Categorical, Gamma, MultivariateNormal, Normal
from pyro.distributions.constraints import corr_cholesky, positive, simplex, unit_interval
from torch import Tensor

from voxelzoo.guides.base import Factors, Guide
from voxelzoo.models.distributions import PositiveNormal, StraightThroughBernoulli
from voxelzoo.models.parts import Parameter, Part


class SignalFactors(Part):
    """One subject's factors below the activations: q(h), and q(a) q(e) q(λ) at each location."""

    hrf_mean = Parameter("lag", step=0.1)
    hrf_sd = Parameter("lag", constraint=positive)
    hrf_correlation = Parameter("lag", "other_lag", constraint=corr_cholesky, step=0.1)
    amplitude_loc = Parameter("location")
    amplitude_scale = Parameter("location", constraint=positive)
    nuisance_mean = Parameter("location", "regressor")
    nuisance_sd = Parameter("location", "regressor", constraint=positive)
    noise_shape = Parameter("location", constraint=positive, step=0.3)
    noise_rate = Parameter("location", constraint=positive, step=0.3)

    def hrf_root(self) -> Tensor:
        """The Cholesky factor of the covariance of q(h)."""
        return self.hrf_sd.unsqueeze(-1) * self.hrf_correlation

    def sample_shared(self, j: int) -> None:
        """The sites of `EstimatedHRF.regressors`."""
        pyro.sample(f"hrf_{j}", MultivariateNormal(self.hrf_mean, scale_tril=self.hrf_root()))

    def sample(self, j: int) -> None:
        """The sites of `EstimatedHRF.observe`."""
        pyro.sample(f"amplitude_{j}", PositiveNormal(self.amplitude_loc, self.amplitude_scale))
        pyro.sample(f"nuisance_{j}", Normal(self.nuisance_mean, self.nuisance_sd).to_event(1))
        pyro.sample(f"noise_precision_{j}", Gamma(self.noise_shape, self.noise_rate))


class SystemFactors(Factors):
    """One subject's q(z) and q(x), and the factors of its signal layer."""

    signal: SignalFactors

    membership = Parameter("location", "system", constraint=simplex, step=5.0)
    activation = Parameter("location", "condition", constraint=unit_interval, step=5.0)

    def sample(self, j: int) -> None:
        membership = self.membership
        self.signal.sample_shared(j)
        with pyro.plate(f"locations_{j}", len(membership), dim=-1):
            pyro.sample(f"system_{j}", Categorical(membership))
            pyro.sample(f"activation_{j}", StraightThroughBernoulli(self.activation).to_event(1))
            self.signal.sample(j)


class SystemsGuide(Guide[SystemFactors]):
    """The guide of `FunctionalSystems`, with Beta factors for the sticks v and the profiles φ."""

    stick_taken = Parameter("stick", constraint=positive)
    stick_left = Parameter("stick", constraint=positive)
    profile_active = Parameter("system", "condition", constraint=positive)
    profile_inactive = Parameter("system", "condition", constraint=positive)

    def stick(self) -> Beta:
        """q(v). (stick,)"""
        return Beta(self.stick_taken, self.stick_left)

    def profile(self) -> Beta:
        """q(φ). (system, condition)"""
        return Beta(self.profile_active, self.profile_inactive)

    def sample_group(self) -> None:
        stick, profile = self.stick(), self.profile()
        with pyro.plate("sticks", stick.batch_shape[0], dim=-1):
            pyro.sample("stick", stick)
        with pyro.plate("systems", profile.batch_shape[0], dim=-1):
            pyro.sample("profile", profile.to_event(1))
