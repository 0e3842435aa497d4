"""Signal layers: how binary activations become data."""

from collections.abc import Sequence
from typing import Any, ClassVar

import pyro
import torch
from pyro.distributions import Gamma, MultivariateNormal, Normal, TorchDistribution, constraints
from scipy.stats import gamma
from torch import Tensor

from voxelzoo.models.checks import InputError, require_count, require_positive
from voxelzoo.models.distributions import PositiveNormal
from voxelzoo.models.parts import Part
from voxelzoo.models.systems.data import SubjectRuns


class SignalLayer(Part):
    """The likelihood of one subject's data, given which conditions activate each location."""

    def regressors(self, j: int, subject: SubjectRuns) -> Tensor:
        """Each condition's response (..., time, condition), from the sites that locations share."""
        raise NotImplementedError

    def observe(self, j: int, subject: SubjectRuns, regressors: Tensor, activation: Tensor) -> None:
        """The Pyro sites of subject `j` below `activation` (..., location, condition), inside the plate."""
        raise NotImplementedError


class EstimatedHRF(SignalLayer):
    """BOLD time series, with a haemodynamic response function (HRF) for each subject.

    The HRF is linear between knots. Its prior is centred on the canonical shape, scaled to a peak of 1.

    Attributes:
        duration: The time of the last knot, in seconds.
        spacing: Seconds between knots.
        stiffness: ν, the prior precision that holds each knot to the canonical shape.
        drift_order: Polynomials in time up to this degree are nuisance terms of each run.
        high_pass: So are cosines up to this frequency, in Hz. Keep it below the rate at which a condition
            recurs, or the cosines take up the response.
    """

    duration: float = 30.0
    spacing: float = 1.0
    stiffness: float = 100.0
    drift_order: int = 1
    high_pass: float = 0.0

    def __post_init__(self) -> None:
        for name in ("duration", "spacing", "stiffness"):
            require_positive(f"The HRF's {name}", getattr(self, name))
        require_count("drift_order", self.drift_order, minimum=0)
        require_positive("high_pass", self.high_pass, or_zero=True)
        if self.spacing > self.duration:
            raise InputError(
                f"The HRF's spacing ({self.spacing:g} s) exceeds its duration ({self.duration:g} s)."
            )

    def lags(self) -> Tensor:
        """The times of the knots, in seconds. (lag,)"""
        return torch.arange(round(self.duration / self.spacing) + 1, dtype=torch.float64) * self.spacing

    def canonical(self) -> Tensor:
        """h̄, the usual difference of two gamma densities. (lag,)"""
        seconds = self.lags().numpy()
        shape = gamma.pdf(seconds, 6) - gamma.pdf(seconds, 16) / 6
        return torch.from_numpy(shape / shape.max())

    def precision(self) -> Tensor:
        """Λ = νI + ΔᵀΔ, where Δ takes first differences. (lag, lag)"""
        identity = torch.eye(len(self.lags()), dtype=torch.float64)
        difference = identity.diff(dim=0)
        return self.stiffness * identity + difference.T @ difference

    def regressors(self, j: int, subject: SubjectRuns) -> Tensor:
        mean, precision = self.canonical().to(subject.design), self.precision().to(subject.design)
        hrf = pyro.sample(f"hrf_{j}", MultivariateNormal(mean, precision_matrix=precision))
        return torch.einsum("tsl,...l->...ts", subject.design, hrf)

    def observe(self, j: int, subject: SubjectRuns, regressors: Tensor, activation: Tensor) -> None:
        prior = subject.prior
        amplitude = pyro.sample(f"amplitude_{j}", PositiveNormal(prior.amplitude_loc, prior.amplitude_scale))
        nuisance = pyro.sample(f"nuisance_{j}", Normal(prior.nuisance_mean, prior.nuisance_sd).to_event(1))
        precision = pyro.sample(f"noise_precision_{j}", Gamma(prior.noise_shape, prior.noise_rate))
        bold = GatedRegression(activation, amplitude, regressors, nuisance @ subject.nuisance.T, precision)
        pyro.sample(f"bold_{j}", bold, obs=None if subject.values is None else subject.values.T)


class GatedRegression(TorchDistribution):
    """y ~ Normal(baseline + amplitude · regressors @ gate, 1/precision), for gates of 0 or 1.

    Args:
        gate: (..., condition)
        amplitude: (...)
        regressors: (..., time, condition)
        baseline: (..., time)
        precision: (...)
    """

    arg_constraints: ClassVar[dict] = {}
    support: Any = constraints.real_vector

    def __init__(
        self, gate: Tensor, amplitude: Tensor, regressors: Tensor, baseline: Tensor, precision: Tensor
    ) -> None:
        mean = baseline + torch.einsum("...ts,...s->...t", regressors, amplitude.unsqueeze(-1) * gate)
        self.normal = Normal(mean, precision.rsqrt().unsqueeze(-1)).to_event(1)
        # This is 0 for binary gates. It writes x² as x, so that the log density is linear in each gate.
        self.linearising = (
            precision * amplitude**2 * (regressors.square().sum(-2) * gate * (gate - 1)).sum(-1) / 2
        )
        super().__init__(self.normal.batch_shape, self.normal.event_shape, validate_args=False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        return self.normal.sample(sample_shape)

    def log_prob(self, value: Tensor) -> Tensor:
        return self.normal.log_prob(value) + self.linearising
