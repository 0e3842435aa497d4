"""Starts from least squares with the canonical HRF."""

import torch
from torch import Tensor

from voxelzoo.guides.systems import SignalFactors
from voxelzoo.inference.starts import kmeans, subsample, thin
from voxelzoo.inference.subjects import Subjects
from voxelzoo.inference.systems import signal
from voxelzoo.inference.systems.signal import ReducedRuns

_PATTERNS = 5000


def start_signal(runs: ReducedRuns) -> tuple[SignalFactors, Tensor]:
    """The signal layer's factors, and activations (condition, location).

    The amplitude is a location's largest coefficient, and activations are the coefficients as shares of it.
    """
    hrf, prior = runs.hrf_prior.mean, runs.prior
    overlap = hrf @ runs.design_nuisance
    gram = runs.gram @ hrf @ hrf - overlap @ overlap.T
    projection = hrf @ runs.design_data.double()
    coefficient = torch.linalg.pinv(gram, hermitian=True, rtol=1e-10) @ projection
    rate = prior.noise_rate + (runs.unexplained - (coefficient * projection).sum(0)).clamp(min=0) / 2
    shape = torch.zeros_like(rate) + prior.noise_shape + runs.n_times / 2
    error = (rate / shape / gram.diagonal().mean()).sqrt()
    amplitude = coefficient.amax(0).maximum(error)
    activation = (coefficient / amplitude).clamp(0.01, 0.99).to(runs.design_data.dtype)
    q = SignalFactors().replace(
        amplitude_loc=amplitude, amplitude_scale=error, noise_shape=shape, noise_rate=rate
    )
    q = signal.with_hrf(q, hrf, runs.hrf_prior.covariance_matrix / 100)
    return signal.update_nuisance(runs, q, activation), activation


def start_profiles(subjects: Subjects[ReducedRuns], n_systems: int) -> Tensor:
    """Activation probabilities (system, condition), by k-means on some of each subject's activations."""
    patterns = subsample(torch.cat(subjects.gather(_patterns)), _PATTERNS)
    return kmeans(patterns, n_systems, tries=3).double().clamp(0.05, 0.95)


def _patterns(runs: ReducedRuns) -> Tensor:
    return thin(start_signal(runs)[1].T, _PATTERNS)
