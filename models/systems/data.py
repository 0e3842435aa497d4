"""Responses and their designs as tensors."""

from torch import Tensor

from voxelzoo.models.records import Record
from voxelzoo.models.study import Study, Subject


class SignalPrior(Record):
    """One subject's priors on amplitudes a, nuisance coefficients e and noise precisions λ.

    Attributes:
        amplitude_loc: a ~ PositiveNormal(amplitude_loc, amplitude_scale). Both (session,).
        nuisance_mean: e ~ Normal(nuisance_mean, nuisance_sd). Both (regressor,).
        noise_shape: λ ~ Gamma(noise_shape, noise_rate). Both (session,).
    """

    amplitude_loc: Tensor
    amplitude_scale: Tensor
    nuisance_mean: Tensor
    nuisance_sd: Tensor
    noise_shape: Tensor
    noise_rate: Tensor


class SparseDesign(Record):
    """Ξ (time, condition, lag), which turns an HRF into each condition's regressor, by its nonzero entries.

    A fixed design has one lag, and its HRF is the number 1.
    """

    shape: tuple[int, int, int]
    time: Tensor
    condition: Tensor
    lag: Tensor
    weight: Tensor

    def regressors(self, hrf: Tensor) -> Tensor:
        """Ξh. Takes (..., lag) and gives (..., time, condition)."""
        n_times, n_conditions, _ = self.shape
        flat = hrf.new_zeros(*hrf.shape[:-1], n_times * n_conditions)
        flat = flat.index_add(-1, self.time * n_conditions + self.condition, hrf[..., self.lag] * self.weight)
        return flat.unflatten(-1, (n_times, n_conditions))


class SystemsSubject(Subject):
    """One subject's measurements at its own locations."""

    n_locations: int

    @property
    def by_location(self) -> Tensor | None:
        """The values as a data site takes them (location, map or time), or None in a simulation."""
        return None if self.values is None else self.values.T


class SubjectActivations(SystemsSubject):
    """One subject's maps as they are. `values` is (map, location).

    Attributes:
        design: How much of each condition is in each map. If every condition has one map, the maps are in
            the conditions' order. Observed activations need none. (map, condition)
    """

    design: Tensor | None = None


class SubjectSeries(SystemsSubject):
    """One subject's whitened runs, or maps, end to end and session by session. `values` is (time, location).

    Attributes:
        nuisance: F, with orthonormal columns, each of which lies within a session. (time, regressor)
        session_times: The number of rows of each session.
        session_regressors: The number of columns of F of each session.
        rough_hrf: The HRF that the priors were fitted with, and that a fit starts from. (lag,)
    """

    design: SparseDesign
    nuisance: Tensor
    session_times: list[int]
    session_regressors: list[int]
    prior: SignalPrior
    rough_hrf: Tensor


class SystemsStudy(Study[SubjectActivations | SubjectSeries]):
    """Subjects who share their conditions and nothing else."""

    n_conditions: int
