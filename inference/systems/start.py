"""Starts: each subject's signal layer from least squares, and first systems from a sample of locations."""

import numpy as np
import torch
from torch import Tensor

from voxelzoo.guides.systems_subjects import SignalFactors
from voxelzoo.inference.starts import kmeans, subsample, thin
from voxelzoo.inference.systems import hrf, signal
from voxelzoo.inference.systems.assignment import Group, assignment_of
from voxelzoo.inference.systems.group import largest_first
from voxelzoo.inference.systems.local import (
    Reduced,
    Regrouping,
    SystemsLocal,
    applied,
    field_of,
    local_step,
    measure,
)
from voxelzoo.inference.systems.reduced import ReducedSeries, Setting
from voxelzoo.inference.systems.statistics import SystemStatistics
from voxelzoo.models import FunctionalSystems
from voxelzoo.models.distributions import PositiveNormal

SAMPLE = 4000
"""How many locations the first systems are found from."""

_FIRST_SYSTEMS = 20


def first_step(
    amplitude_first: bool, change: Regrouping, group: Group, subject: Reduced, index: int
) -> tuple[SystemsLocal, SystemStatistics]:
    """A subject's factors from least squares, with its locations assigned to the group's systems."""
    own = applied(group, subject, index)
    local = _first_factors(own, amplitude_first)
    assignment = change.assign(group, field_of(own, local.signal)[0], local.assignment)
    local = SystemsLocal(local.signal, assignment, index)
    return local, measure(group, subject, local)


def thinned(at_most: int, subject: Reduced) -> Reduced:
    """A subject at evenly spaced locations."""
    return (
        thin(subject.T, at_most).T.contiguous() if isinstance(subject, Tensor) else subject.thinned(at_most)
    )


def sample_evidence(
    amplitude_first: bool, at_most: int, subject: Reduced, offset: Tensor | None = None
) -> Tensor:
    """The log likelihood ratios of x at some of a subject's locations. (location, condition)

    They follow a few passes under one system, which every condition activates with probability ½.
    """
    if isinstance(subject, Tensor):
        return thin(subject.T, at_most).clamp(-15, 15)
    setting = Setting(offsets=None if offset is None else offset[None])
    subject = setting.applied(subject.thinned(max(at_most, 500)), 0)
    local = _first_factors(subject, amplitude_first)
    half = subject.rough_hrf.new_full((1, len(subject.design_nuisance)), 0.5).log()
    for _ in range(4):
        local = local_step(Group(1.0, half.new_ones(1), half, half, setting), subject, local)[0]
    return sample_evidence(
        amplitude_first, at_most, field_of(subject, local.signal)[0].evidence(local.assignment.mean)
    )


def _first_factors(subject: Reduced, amplitude_first: bool) -> SystemsLocal:
    """With one system."""
    q, x = (
        (None, subject.sigmoid()) if isinstance(subject, Tensor) else _binary_start(subject, amplitude_first)
    )
    return SystemsLocal(q, assignment_of(torch.ones_like(x[:1]), x.unsqueeze(1)))


def least_squares(series: ReducedSeries, signed: bool) -> tuple[signal.Regression, Tensor, Tensor]:
    """The regression, its coefficients (condition, location), and first amplitudes (session, location).

    The paper's amplitude is the largest coefficient, which noise inflates and which may be negative. So here
    that, or the length of a `signed` profile, is taken in size and relative to the other locations'.
    """
    regression, prior = signal.regression(series, None), series.prior
    gram = regression.gram.sum(0) - regression.leak @ regression.leak.T
    projection = regression.projection.sum(0)
    coefficient = torch.linalg.pinv(gram, hermitian=True, rtol=1e-8).to(projection) @ projection
    size = coefficient.norm(dim=0) if signed else coefficient.amax(0).abs()
    typical = PositiveNormal(prior.amplitude_loc, prior.amplitude_scale).mean
    return regression, coefficient, typical * (size / size.mean()).nan_to_num(1.0).clamp(0.1, 10)


def sample_profiles(at_most: int, signed: bool, series: ReducedSeries) -> Tensor:
    """The coefficients of some locations, in units of their amplitudes. (location, condition)"""
    _, coefficient, amplitude = least_squares(series.thinned(at_most), signed)
    return (coefficient / amplitude.mean(0).to(coefficient)).T


def first_signal(
    series: ReducedSeries, amplitude: Tensor, response: signal.Response, refit: bool = False
) -> SignalFactors:
    """The signal layer's factors under some first activations. The amplitudes are kept unless `refit`."""
    prior = series.prior
    mean_square = (prior.noise_rate + series.unexplained / 2) / (prior.noise_shape + series.n_times / 2)
    q = SignalFactors().replace(
        amplitude_loc=amplitude,
        amplitude_scale=amplitude / 10,
        noise_shape=torch.ones_like(mean_square),
        noise_rate=mean_square,
    )
    if series.hrf_prior is not None:
        q = q.replace(hrf=hrf.hrf_factors(series.rough_hrf, series.hrf_prior.covariance_matrix / 100))
    q = (signal.update_amplitude if refit else signal.update_nuisance)(series, q, response)
    return signal.update_noise(series, q, response)


def _binary_start(series: ReducedSeries, amplitude_first: bool) -> tuple[SignalFactors, Tensor]:
    """The paper's start, in which activations are the coefficients scaled to lie between 0 and 1.

    The first update is of a or else of x.
    """
    regression, coefficient, amplitude = least_squares(series, signed=False)
    if series.offset is not None:
        coefficient = coefficient - torch.outer(series.offset, amplitude.mean(0)).to(coefficient)
    low, high = coefficient.aminmax(dim=0)
    x = ((coefficient - low) / (high - low)).nan_to_num(0.5).clamp(0.01, 0.99)
    overlap = (regression.gram - regression.gram.diagonal(0, 1, 2).diag_embed()).to(x)
    response = signal.binary_response(regression, x, ((overlap @ x) * x).sum(1))
    return first_signal(series, amplitude, response, amplitude_first), x


def kmeans_labels(model: FunctionalSystems, samples: list[Tensor]) -> tuple[Tensor, Tensor]:
    """A sample of the subjects' evidence (location, condition), and its labels by k-means."""
    evidence = subsample(torch.cat(samples), SAMPLE)
    return evidence, clustered(model, evidence.sigmoid())


def clustered(model: FunctionalSystems, x: Tensor) -> Tensor:
    """The first systems of activations (location, condition), by k-means."""
    centres = kmeans(x, min(model.max_systems, _FIRST_SYSTEMS, len(x) // 10 + 2))
    return torch.cdist(x, centres).argmin(1)


def first_categories(model: FunctionalSystems, total: SystemStatistics) -> Tensor | None:
    """q(c), with each condition in a category of its own, if the model co-clusters."""
    return torch.ones_like(total.active[0]).diag() if model.cocluster else None


def restaurant_labels(model: FunctionalSystems, samples: list[Tensor]) -> tuple[Tensor, Tensor]:
    """The same by the paper's Chinese restaurant franchise, which seats locations one by one.

    A location joins system k with probability ∝ (n_jk + α π_k) p(x | those seated there), where π follows
    the table counts and leaves γ for a new system.
    """
    subject = np.repeat(np.arange(len(samples)), [len(own) for own in samples])
    order = torch.randperm(len(subject))[:SAMPLE]
    evidence, draws = torch.cat(samples)[order], torch.rand(len(order), 2, dtype=torch.float64).cpu().numpy()
    counts = np.tile(np.array(model.profile_prior, float)[:, None], (model.max_systems, 1, evidence.shape[1]))
    seated, tables, labels = np.zeros((len(samples), model.max_systems)), np.zeros(model.max_systems), []
    for j, x, draw in zip(subject[order.cpu().numpy()], evidence.sigmoid().cpu().numpy(), draws, strict=True):
        pattern, n_open = np.stack([x, 1 - x]), min(np.count_nonzero(tables) + 1, model.max_systems)
        fresh = (
            model.alpha * np.where(tables > 0, tables, model.gamma)[:n_open] / (tables.sum() + model.gamma)
        )
        fit = (pattern * np.log(counts[:n_open] / counts[:n_open].sum(1, keepdims=True))).sum((1, 2))
        odds = ((seated[j, :n_open] + fresh) * np.exp(fit - fit.max())).cumsum()
        k = int(odds.searchsorted(draw[0] * odds[-1]))
        tables[k] += draw[1] * (seated[j, k] + fresh[k]) <= fresh[k]
        seated[j, k] += 1
        counts[k] += pattern
        labels.append(k)
    return evidence, torch.tensor(labels, device=evidence.device)


def tally(evidence: Tensor, labels: Tensor) -> SystemStatistics:
    """The counts of a labelled sample, with the largest system first."""
    member = largest_first(labels)
    members = member.sum(1)
    return SystemStatistics(0.0, 0, members.sqrt(), members, member @ evidence.sigmoid().double())
