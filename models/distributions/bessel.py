"""The von Mises-Fisher normaliser and mean resultant length, in any dimension.

Both come from the Bessel function I of order M/2 − 1, which overflows for large κ and underflows for
large M. They are computed in float64 from its logarithm.
"""

import math
from typing import Any

import numpy as np
import torch
from scipy import special
from torch import Tensor

MAX_CONCENTRATION = 1e7
"""Where a fitted κ stops, since data with no spread would send it to infinity."""

_TINY = 1e-280


def log_scaled_normaliser(concentration: Tensor, dimension: int) -> Tensor:
    """log C_M(κ) + κ, the log density at the mean direction. Differentiable in κ."""
    if concentration.requires_grad:
        return _LogScaledNormaliser.apply(concentration, dimension)
    bessel = _log_scaled_bessel(dimension / 2 - 1, _array(concentration))
    return _like(-dimension / 2 * math.log(2 * math.pi) - bessel, concentration)


def mean_resultant(concentration: Tensor, dimension: int) -> Tensor:
    """A_M(κ) = I_{M/2}(κ) / I_{M/2−1}(κ), the mean cosine to the mean direction. Differentiable in κ."""
    return _MeanResultant.apply(concentration, dimension)


def solve_concentration(resultant: Tensor, dimension: int) -> Tensor:
    """The κ with A_M(κ) = `resultant`, by Newton's method from Banerjee's approximation."""
    target = np.clip(_array(resultant), 1e-8, 1 - (dimension - 1) / (2 * MAX_CONCENTRATION))
    kappa = target * (dimension - target**2) / (1 - target**2)
    for _ in range(20):
        current = _resultant(kappa, dimension)
        step = (target - current) / _resultant_slope(kappa, current, dimension)
        kappa = np.minimum(np.maximum(kappa + step, kappa / 2), kappa * 2)
        if (abs(step) < 1e-4 * kappa).all():  # the error is the square of the last step
            break
    return _like(kappa, resultant)


class _LogScaledNormaliser(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, concentration: Tensor, dimension: int) -> Tensor:
        ctx.save_for_backward(concentration)
        ctx.dimension = dimension
        return log_scaled_normaliser(concentration.detach(), dimension)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        (concentration,) = ctx.saved_tensors
        slope = 1 - mean_resultant(concentration.double(), ctx.dimension)
        return gradients[0] * slope.to(concentration.dtype), None


class _MeanResultant(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, concentration: Tensor, dimension: int) -> Tensor:
        ctx.kappa, ctx.dimension = _array(concentration), dimension
        ctx.resultant = _resultant(ctx.kappa, dimension)
        return _like(ctx.resultant, concentration)

    @staticmethod
    def backward(ctx: Any, *gradients: Tensor) -> tuple[Tensor, None]:
        slope = _resultant_slope(ctx.kappa, ctx.resultant, ctx.dimension)
        return gradients[0] * _like(slope, gradients[0]), None


def _resultant(kappa: np.ndarray, dimension: int) -> np.ndarray:
    order = dimension / 2
    if (above := special.ive(order, kappa)).min(initial=1) > _TINY:
        return above / special.ive(order - 1, kappa)
    return kappa * np.exp(_log_scaled_bessel(order, kappa) - _log_scaled_bessel(order - 1, kappa))


def _resultant_slope(kappa: np.ndarray, resultant: np.ndarray, dimension: int) -> np.ndarray:
    """A′(κ) = 1 − A² − (M − 1)A/κ, with its limits where that cancels."""
    safe = np.maximum(kappa, 1e-100)
    slope = np.where(kappa > 1e-8, 1 - resultant**2 - (dimension - 1) * resultant / safe, 1 / dimension)
    return np.where(kappa > 1e3 * dimension, (dimension - 1) / (2 * safe**2), slope)


def _log_scaled_bessel(order: float, kappa: np.ndarray) -> np.ndarray:
    """log(I(κ) exp(−κ) / κ^order), which is finite for every κ ≥ 0."""
    flat = kappa.reshape(-1)
    scaled = special.ive(order, flat)
    if scaled.min(initial=1) > _TINY:
        return (np.log(scaled) - special.xlogy(order, flat)).reshape(kappa.shape)
    with np.errstate(divide="ignore", invalid="ignore"):
        result = np.log(scaled) - special.xlogy(order, flat)
    if (underflow := scaled <= _TINY).any():
        distinct, position = np.unique(flat[underflow], return_inverse=True)
        result[underflow] = _log_series(order, distinct)[position]
    if (beyond := flat > 1e9).any():  # SciPy gives NaN; the leading terms of the expansion are enough
        large = flat[beyond]
        result[beyond] = -np.log(2 * np.pi * large) / 2 - (4 * order**2 - 1) / (8 * large)
        result[beyond] -= order * np.log(large)
    return result.reshape(kappa.shape)


def _log_series(order: float, kappa: np.ndarray) -> np.ndarray:
    """The power series of `_log_scaled_bessel`, summed well past its largest term."""
    peak = (math.hypot(order, kappa.max()) - order) / 2
    index = np.arange(int(peak + 10 * math.sqrt(peak)) + 20)[:, None]
    terms = (
        special.xlogy(2 * index, kappa / 2) - special.gammaln(index + 1) - special.gammaln(index + order + 1)
    )
    return special.logsumexp(terms, axis=0) - order * math.log(2) - kappa


def _array(tensor: Tensor) -> np.ndarray:
    return tensor.detach().cpu().numpy().astype(np.float64)


def _like(array: np.ndarray, tensor: Tensor) -> Tensor:
    return torch.as_tensor(array, dtype=tensor.dtype, device=tensor.device)
