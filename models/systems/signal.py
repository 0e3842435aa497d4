"""Signal layers: how binary activations become data."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import pyro
import torch
from pyro.distributions import Gamma, MultivariateNormal, Normal, TorchDistribution, constraints
from scipy.stats import gamma
from torch import Tensor

from voxelzoo.models.checks import InputError, require_count, require_positive
from voxelzoo.models.distributions import PositiveNormal
from voxelzoo.models.parts import Part
from voxelzoo.models.systems.data import SubjectActivations, SubjectSeries


class SignalLayer(Part):
    """The likelihood of one subject's data, given which conditions activate each location."""

    free_methods: ClassVar[tuple[str, ...]] = ("lags", "canonical", "prior")

    def regressors(self, j: int, subject: Any) -> Tensor | None:
        """Each condition's response (..., time, condition), from the sites that locations share."""
        return None

    @abstractmethod
    def observe(self, j: int, subject: Any, regressors: Any, activations: TorchDistribution) -> None:
        """The Pyro sites of subject `j` inside the plate over locations, given the activations' prior."""


class ObservedActivations(SignalLayer):
    """The data are the activations themselves: one map of zeros and ones for each condition."""

    def observe(
        self, j: int, subject: SubjectActivations, regressors: None, activations: TorchDistribution
    ) -> None:
        pyro.sample(f"activation_{j}", activations, obs=None if subject.values is None else subject.values.T)


class RegressionLayer(SignalLayer):
    """y = a Σ_s x_s (regressor of s) + F e + noise, with an amplitude and a noise precision per session.

    Attributes:
        drift_order: Polynomials in time up to this degree are nuisance terms of each run.
        high_pass: So are cosines up to this frequency, in Hz. Keep it below the rate at which a condition
            recurs, or the cosines take up the response.
        ar_order: The order of the autoregressive filter that whitens each run. 0 leaves runs as they are.
    """

    _: KW_ONLY
    drift_order: int = 1
    high_pass: float = 0.0
    ar_order: int = 1

    def __post_init__(self) -> None:
        require_count("drift_order", self.drift_order, minimum=0)
        require_positive("high_pass", self.high_pass, or_zero=True)
        require_count("ar_order", self.ar_order, minimum=0)

    @abstractmethod
    def lags(self) -> Tensor:
        """The times of the knots, in seconds, between which the HRF is linear. (lag,)"""

    def canonical(self, delay: float = 0.0) -> Tensor:
        """h̄, the usual difference of two gamma densities, with a peak of 1 and `delay` s late. (lag,)"""
        seconds = self.lags().cpu().numpy() - delay
        return torch.from_numpy((gamma.pdf(seconds, 6) - gamma.pdf(seconds, 16) / 6) / _PEAK)

    def observe(
        self, j: int, subject: SubjectSeries, regressors: Tensor, activations: TorchDistribution
    ) -> None:
        prior = subject.prior
        activation = pyro.sample(f"activation_{j}", activations)
        amplitude = pyro.sample(
            f"amplitude_{j}", PositiveNormal(prior.amplitude_loc, prior.amplitude_scale).to_event(1)
        )
        nuisance = pyro.sample(f"nuisance_{j}", Normal(prior.nuisance_mean, prior.nuisance_sd).to_event(1))
        precision = pyro.sample(
            f"noise_precision_{j}", Gamma(prior.noise_shape, prior.noise_rate).to_event(1)
        )
        response = GatedRegression(
            activation, amplitude, regressors, nuisance @ subject.nuisance.T, precision, subject.session_times
        )
        pyro.sample(f"response_{j}", response, obs=None if subject.values is None else subject.values.T)


class FixedDesign(RegressionLayer):
    """Runs with the canonical HRF, or activation maps with an intercept for each partition.

    Attributes:
        noise_modes: For maps, the most spatial patterns of noise to use as confounds. They are found in the
            differences between repeated maps, and only if they stand out. Like the global signal, they take
            with them some of the response that is common to their locations.
        drift_order: For runs, as in `EstimatedHRF`. So are `high_pass` and `ar_order`.
    """

    noise_modes: int = 5

    def __post_init__(self) -> None:
        super().__post_init__()
        require_count("noise_modes", self.noise_modes, minimum=0)

    def lags(self) -> Tensor:
        return torch.linspace(0, 32, 129, dtype=torch.float64)

    def regressors(self, j: int, subject: SubjectSeries) -> Tensor:
        return subject.design.regressors(subject.rough_hrf)


class EstimatedHRF(RegressionLayer):
    """BOLD time series, with a haemodynamic response function (HRF) for each subject.

    The HRF is linear between knots. Its prior is centred on the canonical shape, scaled to a peak of 1.

    Attributes:
        duration: The time of the last knot, in seconds.
        spacing: Seconds between knots.
        stiffness: ν, the prior precision that holds each knot to the canonical shape.
        drift_order: Polynomials in time up to this degree are nuisance terms of each run.
        high_pass: So are cosines up to this frequency, in Hz.
        ar_order: The order of the autoregressive filter that whitens each run.
    """

    duration: float = 30.0
    spacing: float = 1.0
    stiffness: float = 100.0

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in ("duration", "spacing", "stiffness"):
            require_positive(f"The HRF's {name}", getattr(self, name))
        if self.spacing > self.duration:
            raise InputError(
                f"The HRF's spacing ({self.spacing:g} s) exceeds its duration ({self.duration:g} s)."
            )

    def lags(self) -> Tensor:
        return torch.arange(round(self.duration / self.spacing) + 1, dtype=torch.float64) * self.spacing

    def prior(self, like: Tensor) -> MultivariateNormal:
        """Normal(h̄, Λ⁻¹) with Λ = νI + ΔᵀΔ, where Δ takes first differences, in the dtype of `like`."""
        mean = self.canonical().to(like)
        identity = torch.ones_like(mean).diag()
        difference = identity.diff(dim=0)
        return MultivariateNormal(
            mean, precision_matrix=self.stiffness * identity + difference.T @ difference
        )

    def regressors(self, j: int, subject: SubjectSeries) -> Tensor:
        return subject.design.regressors(pyro.sample(f"hrf_{j}", self.prior(subject.rough_hrf)))


_PEAK = float(gamma.pdf(5, 6) - gamma.pdf(5, 16) / 6)


class GatedRegression(TorchDistribution):
    """y ~ Normal(baseline + amplitude · regressors @ gate, 1/precision), for gates of 0 or 1.

    The log density writes x² as x, so that it is linear in each gate.

    Args:
        gate: (..., condition)
        amplitude: (..., session)
        regressors: (..., time, condition)
        baseline: (..., time)
        precision: (..., session)
        lengths: The number of times in each session.
    """

    arg_constraints: ClassVar[dict] = {}
    support: Any = constraints.real_vector

    def __init__(
        self,
        gate: Tensor,
        amplitude: Tensor,
        regressors: Tensor,
        baseline: Tensor,
        precision: Tensor,
        lengths: list[int],
    ) -> None:
        self.gate, self.baseline, self.lengths = gate, baseline, lengths
        self.sessions = list(
            zip(amplitude.unbind(-1), regressors.split(lengths, -2), precision.unbind(-1), strict=True)
        )
        shapes = (each.shape[:-1] for each in (gate, amplitude, baseline, precision, regressors[..., 0]))
        super().__init__(torch.broadcast_shapes(*shapes), baseline.shape[-1:], validate_args=False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        pieces = [
            Normal(_times(regressors, amplitude[..., None] * self.gate), precision.rsqrt()[..., None])
            .expand((*self.batch_shape, regressors.shape[-2]))
            .sample(sample_shape)
            for amplitude, regressors, precision in self.sessions
        ]
        return self.baseline.detach() + torch.cat(pieces, -1)

    def log_prob(self, value: Tensor) -> Tensor:
        residuals = (value - self.baseline).split(self.lengths, -1)
        terms = [self._session(own, *session) for own, session in zip(residuals, self.sessions, strict=True)]
        return torch.stack(terms).sum(0)

    def _session(self, residual: Tensor, amplitude: Tensor, regressors: Tensor, precision: Tensor) -> Tensor:
        gate, gram = self.gate, regressors.mT @ regressors
        linear = (gate * _times(regressors.mT, residual)).sum(-1)
        quadratic = (gate * (_times(gram, gate) + gram.diagonal(0, -2, -1) * (1 - gate))).sum(-1)
        error = residual.square().sum(-1) - 2 * amplitude * linear + amplitude**2 * quadratic
        return (residual.shape[-1] * (precision / (2 * torch.pi)).log() - precision * error) / 2


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Unlike `@`, this does not copy a matrix that many vectors share."""
    return torch.einsum("...ab,...b->...a", matrix, vector)
