"""Signal layers: how activations become data."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY
from typing import Any, ClassVar

import pyro
import torch
from pyro.distributions import Gamma, MultivariateNormal, Normal
from torch import Tensor

from voxelzoo.models.checks import InputError, require_count, require_positive
from voxelzoo.models.distributions import PositiveNormal
from voxelzoo.models.parts import Part
from voxelzoo.models.records import built_in
from voxelzoo.models.systems.data import SubjectActivations, SubjectSeries
from voxelzoo.models.systems.regression import GatedRegression
from voxelzoo.models.systems.responses import Activations

CERTAIN = 1e4
"""The log likelihood ratio of an activation that is observed."""

_LIKELY = 3.0
"""The log likelihood ratio of an activation that is guessed."""


class SignalLayer(Part):
    """The likelihood of one subject's data, given how each condition activates each location.

    A direct subclass gets maps as they are, and needs only `observe`.
    """

    free_methods: ClassVar[tuple[str, ...]] = ("lags", "canonical", "prior", "reported", "evidence")

    takes: ClassVar[tuple[str, ...]] = ("maps",)
    """The kinds of data that suit the layer, of "runs" and "maps"."""

    regresses: ClassVar[bool] = False
    """Whether its subjects are `SubjectSeries`, with a design, nuisance terms and priors fitted to them."""

    estimates_hrf: ClassVar[bool] = False
    """Whether it draws an HRF for each subject."""

    learns_hrf_prior: ClassVar[bool] = False
    """Whether the HRF's prior has parameters."""

    @property
    def linear(self) -> bool:
        """Whether the log likelihood is known to be linear in each binary activation."""
        return built_in(next(kind for kind in type(self).__mro__ if "observe" in vars(kind)))

    @property
    def observes_activations(self) -> bool:
        """Whether the data are the activations, and so must be one binary map for each condition."""
        return self.linear and not self.regresses

    def regressors(self, j: int, subject: Any) -> Tensor | None:
        """Each condition's response (..., time or map, condition), from the sites that locations share."""
        return subject.design

    @abstractmethod
    def observe(self, j: int, subject: Any, regressors: Any, activations: Activations) -> None:
        """The Pyro sites of subject `j` inside the plate over locations.

        They begin with `pyro.sample(f"activation_{j}", activations)`, and end with the data, which are
        `subject.by_location`.
        """

    def evidence(self, subject: SubjectActivations) -> Tensor:
        """Rough log likelihood ratios of the activations, from which a fit starts. (condition, location)

        By default the conditions' effects are parted into low and high ones, and the high ones are active.
        """
        assert subject.values is not None
        if self.observes_activations:
            return CERTAIN * (2 * subject.values - 1)
        effect = subject.values if subject.design is None else subject.design.pinverse() @ subject.values
        high = effect > effect.mean()
        for _ in range(10):
            high = effect > (effect[high].mean() + effect[~high].mean()) / 2
        return _LIKELY * (2 * high.to(effect) - 1)


class ObservedActivations(SignalLayer):
    """The data are the activations themselves: one map of zeros and ones for each condition."""

    def observe(self, j: int, subject: SubjectActivations, regressors: Any, activations: Activations) -> None:
        if (values := subject.by_location) is not None and not activations.support.check(values).all():
            raise InputError("Observed activations must be 0 or 1. Use FixedDesign() otherwise.")
        pyro.sample(f"activation_{j}", activations, obs=values)


class RegressionLayer(SignalLayer):
    """y = a Σ_s x_s (regressor of s) + F e + noise, with an amplitude and a noise precision per session.

    Attributes:
        drift_order: Polynomials in time up to this degree are nuisance terms of each run.
        high_pass: So are cosines up to this frequency, in Hz. Keep it below the rate at which a condition
            recurs, or the cosines take up the response.
        ar_order: The order of the autoregressive filter that whitens each run. 0 leaves runs as they are.
    """

    takes: ClassVar[tuple[str, ...]] = ("runs", "maps")
    regresses: ClassVar[bool] = True

    _: KW_ONLY
    drift_order: int = 1
    high_pass: float = 0.0
    ar_order: int = 1

    def __post_init__(self) -> None:
        require_count("drift_order", self.drift_order, minimum=0)
        require_positive("high_pass", self.high_pass, or_zero=True)
        require_count("ar_order", self.ar_order, minimum=0)

    def lags(self) -> Tensor:
        """The times of the knots, in seconds, between which the HRF is linear. (lag,)"""
        return torch.linspace(0, 32, 129, dtype=torch.float64)

    def canonical(self, delay: float = 0.0) -> Tensor:
        """h̄, the usual difference of two gamma densities, with a peak of 1 and `delay` s late. (lag,)"""
        seconds = (self.lags().cpu() - delay).clamp(min=0)
        return _double_gamma(seconds) / _double_gamma(seconds.new_tensor(5))

    def prior(self, like: Tensor) -> MultivariateNormal | None:
        """The prior of a subject's HRF in the dtype of `like`, if the layer estimates one."""
        return None

    def reported(self, hrf: MultivariateNormal) -> tuple[Tensor, Tensor]:
        """The mean and SD of a subject's HRF, given the posterior of its site. Both (lag,)."""
        return hrf.mean, hrf.stddev

    def regressors(self, j: int, subject: SubjectSeries) -> Tensor:
        prior = self.prior(subject.rough_hrf)
        hrf = subject.rough_hrf if prior is None else pyro.sample(f"hrf_{j}", prior)
        return subject.design.regressors(hrf)

    def observe(self, j: int, subject: SubjectSeries, regressors: Tensor, activations: Activations) -> None:
        prior = subject.prior
        drive = activations.drive(pyro.sample(f"activation_{j}", activations))
        amplitude = pyro.sample(
            f"amplitude_{j}", PositiveNormal(prior.amplitude_loc, prior.amplitude_scale).to_event(1)
        )
        nuisance = pyro.sample(f"nuisance_{j}", Normal(prior.nuisance_mean, prior.nuisance_sd).to_event(1))
        precision = pyro.sample(
            f"noise_precision_{j}", Gamma(prior.noise_shape, prior.noise_rate).to_event(1)
        )
        response = GatedRegression(
            *drive, amplitude, regressors, nuisance @ subject.nuisance.T, precision, subject.session_times
        )
        pyro.sample(f"response_{j}", response, obs=subject.by_location)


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

    takes: ClassVar[tuple[str, ...]] = ("runs",)
    estimates_hrf: ClassVar[bool] = True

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


def _double_gamma(seconds: Tensor) -> Tensor:
    """The gamma density of shape 6, less a sixth of that of shape 16."""
    return (seconds**5 / math.factorial(5) - seconds**15 / float(math.factorial(15)) / 6) * (-seconds).exp()
