"""The one pass over time, after which no update depends on the number of volumes."""

from typing import NamedTuple

import numpy as np
import torch
from pyro.distributions import MultivariateNormal
from scipy.sparse import csr_array
from torch import Tensor

from voxelzoo.inference.starts import thin
from voxelzoo.models.systems.data import SignalPrior, SparseDesign, SubjectSeries
from voxelzoo.models.systems.signal import RegressionLayer


class SessionProducts(NamedTuple):
    """The large products of one session, for the conditions that occur in it.

    Attributes:
        conditions: Their indices. (condition,)
        pairs: The indices s ≤ s' of those whose responses overlap. (2, pair)
        gram: Ξ_sᵀΞ_s' for each pair. (pair, lag · lag)
        design_data: Ξᵀ(y − FFᵀy), in the study's dtype. (condition, lag, location)
    """

    conditions: Tensor
    pairs: Tensor
    gram: Tensor
    design_data: Tensor


class ReducedSeries(NamedTuple):
    """The products of a subject's design Ξ, nuisance F and data y.

    Attributes:
        design_nuisance: ΞᵀF. (condition, lag, regressor)
        nuisance_data: Fᵀy. (regressor, location)
        unexplained: yᵀy − ‖Fᵀy‖². (session, location)
        owner: 1 where a column of F belongs to a session. (session, regressor)
        n_times: (session, 1)
        prior: With an axis of length 1 for the locations.
        hrf_prior: None for a fixed design.
        weight: That of each location in the ELBO.
        offset: δ, which is added to every location's activations. (condition,)
    """

    sessions: list[SessionProducts]
    design_nuisance: Tensor
    nuisance_data: Tensor
    unexplained: Tensor
    owner: Tensor
    n_times: Tensor
    prior: SignalPrior
    rough_hrf: Tensor
    hrf_prior: MultivariateNormal | None
    weight: float = 1.0
    offset: Tensor | None = None

    def thinned(self, at_most: int) -> "ReducedSeries":
        """Those of evenly spaced locations."""
        some = thin(torch.arange(self.unexplained.shape[1]), at_most)
        return self._replace(
            sessions=[own._replace(design_data=own.design_data[..., some]) for own in self.sessions],
            nuisance_data=self.nuisance_data[:, some],
            unexplained=self.unexplained[:, some],
        )


class Setting(NamedTuple):
    """What the model has learned that changes a subject's regression.

    Attributes:
        offsets: (subject, condition)
        hrf_prior: If it is learned.
    """

    weight: float = 1.0
    offsets: Tensor | None = None
    hrf_prior: MultivariateNormal | None = None

    def applied(self, series: ReducedSeries, index: int) -> ReducedSeries:
        """The series of the subject with this index, as it stands now."""
        offset = None if self.offsets is None else self.offsets[index].double()
        return series._replace(
            weight=self.weight, offset=offset, hrf_prior=self.hrf_prior or series.hrf_prior
        )


def reduce_series(layer: RegressionLayer, subject: SubjectSeries, dtype: torch.dtype) -> ReducedSeries:
    """Ξᵀy is taken after removing F from y, so that a baseline costs no digits."""
    assert subject.values is not None
    nuisance, design = subject.nuisance.double(), _transposed(subject.design)
    times, columns = _slices(subject.session_times), _slices(subject.session_regressors)
    sessions, nuisance_data, unexplained = [], [], []
    for rows, own in zip(times, columns, strict=True):
        basis, cleaned = nuisance[rows, own], subject.values[rows].to(torch.float64, copy=True)
        nuisance_data.append(basis.T @ cleaned)
        cleaned.addmm_(basis, nuisance_data[-1], alpha=-1)
        sessions.append(_session_products(design[:, rows], subject.design.shape[2], cleaned.to(dtype)))
        unexplained.append(cleaned.square_().sum(0))
    rough_hrf, widths = subject.rough_hrf.double(), nuisance.new_tensor(subject.session_regressors).long()
    return ReducedSeries(
        sessions=sessions,
        design_nuisance=nuisance.new_tensor(design @ nuisance.cpu().numpy()).unflatten(
            0, subject.design.shape[1:]
        ),
        nuisance_data=torch.cat(nuisance_data),
        unexplained=torch.stack(unexplained),
        owner=nuisance.new_ones(len(times)).diag().repeat_interleave(widths, 1),
        n_times=nuisance.new_tensor(subject.session_times).unsqueeze(-1),
        prior=subject.prior.map(lambda moment: moment.double().unsqueeze(-1)),
        rough_hrf=rough_hrf,
        hrf_prior=layer.prior(rough_hrf),
    )


def _transposed(design: SparseDesign) -> csr_array:
    """Ξᵀ as (condition · lag, time)."""
    n_times, n_conditions, n_lags = design.shape
    row, column = (design.condition * n_lags + design.lag).cpu().numpy(), design.time.cpu().numpy()
    return csr_array((design.weight.double().cpu().numpy(), (row, column)), (n_conditions * n_lags, n_times))


def _session_products(design: csr_array, n_lags: int, cleaned: Tensor) -> SessionProducts:
    occurs = np.diff(design.indptr).reshape(-1, n_lags).any(1)
    design, values = design[np.flatnonzero(occurs.repeat(n_lags))], cleaned.cpu().numpy()
    shape = (int(occurs.sum()), n_lags)
    gram = (design @ design.T).toarray().reshape(shape + shape).transpose(0, 2, 1, 3)
    pairs, conditions = np.nonzero(np.triu(gram.any((2, 3)))), np.flatnonzero(occurs)
    design_data = (design.astype(values.dtype) @ values).reshape(*shape, values.shape[1])
    arrays = (conditions, conditions[np.array(pairs)], gram[pairs].reshape(-1, n_lags**2), design_data)
    return SessionProducts(*(torch.from_numpy(array).to(cleaned.device) for array in arrays))


def _slices(lengths: list[int]) -> list[slice]:
    return [slice(end - length, end) for length, end in zip(lengths, np.cumsum(lengths), strict=True)]
