"""Fitted sources as images, and how much of new images they explain."""

import numpy as np
import torch

from voxelzoo.containers import Images
from voxelzoo.results import Fit


def source_images(fit: Fit, coordinates: np.ndarray | None = None) -> np.ndarray:
    """Each source at its mean centre and log width (source, location), by default at the fit's locations."""
    points = fit.layout.spaces[0].coordinates if coordinates is None else coordinates
    q = fit.guide.subjects[0]
    return fit.model.shape.images(
        torch.tensor(points, dtype=torch.float64), q.centre_mean, q.log_width_mean
    ).numpy()


def held_out_r2(sources: np.ndarray, images: Images) -> float:
    """1 − residual over total sum of squares, regressing one subject on `sources` (source, location)."""
    values = images.values[0].astype(np.float64)
    weights = np.linalg.lstsq(sources.T, values.T)[0]
    return float(1 - np.square(values - weights.T @ sources).sum() / np.square(values - values.mean()).sum())
