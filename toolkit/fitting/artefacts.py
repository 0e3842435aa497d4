"""What a scanner adds to simulated images and the model leaves out: correlated noise, and drift."""

import math

import numpy as np
import torch
from scipy.spatial import KDTree

_WAVES = 12


def correlated(noise: np.ndarray, coordinates: np.ndarray, fwhm: float, autocorrelation: float) -> np.ndarray:
    """White noise (image, location), smoothed over space and made AR(1) over images, at the same variance."""
    if fwhm:
        tree, sd = KDTree(coordinates), fwhm / math.sqrt(8 * math.log(2))
        kernel = tree.sparse_distance_matrix(tree, 3.5 * sd, output_type="coo_matrix")
        kernel.data = np.exp(-((kernel.data / sd) ** 2) / 2).astype(np.float32)
        noise = (kernel.tocsr() @ noise.T).T / np.sqrt(kernel.power(2) @ np.ones(tree.n, np.float32))
    noise = noise.copy()
    for n in range(1, len(noise)):
        noise[n] = autocorrelation * noise[n - 1] + math.sqrt(1 - autocorrelation**2) * noise[n]
    return noise


def slow_drift(n_images: int, coordinates: np.ndarray) -> np.ndarray:
    """A linear and a quadratic trend, each with a broad random map. Its SD is 1. (image, location)"""
    trends = np.polynomial.legendre.legvander(np.linspace(-1, 1, n_images), 2)[:, 1:]
    frequency = torch.randn(2, _WAVES, coordinates.shape[1]).numpy() * 2 / coordinates.std(0).max()
    phase = 2 * np.pi * torch.rand(2, _WAVES, 1).numpy()
    drift = trends @ np.cos(frequency @ coordinates.T + phase).sum(1)
    return (drift / drift.std()).astype(np.float32)
