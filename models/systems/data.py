"""Time series and their designs as tensors."""

from torch import Tensor

from voxelzoo.models.records import Record
from voxelzoo.models.study import Study, Subject


class SignalPrior(Record):
    """One subject's priors on amplitudes a, nuisance coefficients e and noise precisions λ.

    Attributes:
        amplitude_loc: a ~ PositiveNormal(amplitude_loc, amplitude_scale).
        nuisance_mean: e ~ Normal(nuisance_mean, nuisance_sd). Both (regressor,).
        noise_shape: λ ~ Gamma(noise_shape, noise_rate).
    """

    amplitude_loc: Tensor
    amplitude_scale: Tensor
    nuisance_mean: Tensor
    nuisance_sd: Tensor
    noise_shape: Tensor
    noise_rate: Tensor


class SubjectRuns(Subject):
    """One subject's runs, end to end. `values` is (time, location).

    Attributes:
        design: Ξ, which turns an HRF into each condition's regressor. (time, condition, lag)
        nuisance: F, with orthonormal columns. (time, regressor)
    """

    design: Tensor
    nuisance: Tensor
    prior: SignalPrior
    n_locations: int


class RunStudy(Study[SubjectRuns]):
    """Subjects who share their conditions and nothing else."""

    n_conditions: int
