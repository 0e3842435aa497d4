"""The likelihood of a location's time series or maps."""

from collections.abc import Sequence
from typing import Any, ClassVar

import torch
from pyro.distributions import Normal, TorchDistribution, constraints
from torch import Tensor


class GatedRegression(TorchDistribution):
    """y ~ Normal(baseline + amplitude · regressors @ gate, 1/precision)

    Args:
        gate: (..., condition)
        excess: What the log density adds to each gate's square, from `Activations.drive`. (..., condition)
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
        excess: Tensor,
        amplitude: Tensor,
        regressors: Tensor,
        baseline: Tensor,
        precision: Tensor,
        lengths: list[int],
    ) -> None:
        self.gate, self.excess, self.baseline, self.lengths = gate, excess, baseline, lengths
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
        quadratic = (gate * _times(gram, gate) + gram.diagonal(0, -2, -1) * self.excess).sum(-1)
        error = residual.square().sum(-1) - 2 * amplitude * linear + amplitude**2 * quadratic
        return (residual.shape[-1] * (precision / (2 * torch.pi)).log() - precision * error) / 2


def _times(matrix: Tensor, vector: Tensor) -> Tensor:
    """Unlike `@`, this does not copy a matrix that many vectors share."""
    return torch.einsum("...ab,...b->...a", matrix, vector)
