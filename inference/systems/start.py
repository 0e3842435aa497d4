"""Starts: each subject's signal layer from least squares, and first systems from a sample of locations."""

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import one_hot

from voxelzoo.guides.systems import SignalFactors
from voxelzoo.inference.starts import kmeans, subsample, thin
from voxelzoo.inference.systems import signal
from voxelzoo.inference.systems.assignment import Group, assignment_of, spread
from voxelzoo.inference.systems.group import SystemStatistics
from voxelzoo.inference.systems.local import Reduced, Regrouping, SystemsLocal, field_of, local_step, measure
from voxelzoo.inference.systems.reduced import ReducedSeries
from voxelzoo.models import FunctionalSystems
from voxelzoo.models.distributions import PositiveNormal

SAMPLE = 4000
"""How many locations the first systems are found from."""

_FIRST_SYSTEMS = 20


def first_step(
    amplitude_first: bool, change: Regrouping, group: Group, subject: Reduced, _: None
) -> tuple[SystemsLocal, SystemStatistics]:
    """A subject's factors from least squares, with its locations assigned to the group's systems."""
    local = _first_factors(subject, amplitude_first)
    local = local.replace(
        assignment=change.assign(group, field_of(subject, local.signal)[0], local.assignment)
    )
    return local, measure(group, subject, local)


def sample_evidence(amplitude_first: bool, at_most: int, subject: Reduced) -> Tensor:
    """The log likelihood ratios of x at some of a subject's locations. (location, condition)

    They follow a few passes under one system, which every condition activates with probability ½.
    """
    if isinstance(subject, Tensor):
        return thin(subject.T, at_most).clamp(-15, 15)
    subject = subject.thinned(max(at_most, 500))
    local = _first_factors(subject, amplitude_first)
    half = subject.rough_hrf.new_full((1, len(subject.design_nuisance)), 0.5).log()
    for _ in range(4):
        local = local_step(Group(1.0, half.new_ones(1), half, half), subject, local)[0]
    return sample_evidence(
        amplitude_first, at_most, field_of(subject, local.signal)[0].evidence(local.assignment.mean)
    )


def _first_factors(subject: Reduced, amplitude_first: bool) -> SystemsLocal:
    """With one system."""
    q, x = (
        (None, subject.sigmoid()) if isinstance(subject, Tensor) else _least_squares(subject, amplitude_first)
    )
    return SystemsLocal(q, assignment_of(torch.ones_like(x[:1]), x.unsqueeze(1)))


def _least_squares(series: ReducedSeries, amplitude_first: bool) -> tuple[SignalFactors, Tensor]:
    """The paper's start, in which activations are the coefficients scaled to lie between 0 and 1.

    Its amplitude is the largest coefficient, which noise inflates and which may be negative. So here that
    is taken in size, and relative to the other locations'. The first update is of a or else of x.
    """
    regression, prior = signal.regression(series, None), series.prior
    gram = regression.gram.sum(0) - regression.leak @ regression.leak.T
    projection = regression.projection.sum(0)
    coefficient = torch.linalg.pinv(gram, hermitian=True, rtol=1e-8).to(projection) @ projection
    low, high = coefficient.aminmax(dim=0)
    x = ((coefficient - low) / (high - low)).nan_to_num(0.5).clamp(0.01, 0.99)
    size = (high.abs() / high.abs().mean()).nan_to_num(1.0).clamp(0.1, 10)
    typical = PositiveNormal(prior.amplitude_loc, prior.amplitude_scale).mean
    mean_square = (prior.noise_rate + series.unexplained / 2) / (prior.noise_shape + series.n_times / 2)
    q = SignalFactors().replace(
        amplitude_loc=typical * size,
        amplitude_scale=typical * size / 10,
        noise_shape=torch.ones_like(mean_square),
        noise_rate=mean_square,
    )
    if series.hrf_prior is not None:
        q = q.replace(hrf=signal.hrf_factors(series.rough_hrf, series.hrf_prior.covariance_matrix / 100))
    q = signal.update_nuisance(series, q, signal.response(regression, x, torch.zeros_like(mean_square)))
    crosstalk = spread(signal.field(series, q, regression), x.unsqueeze(1)).crosstalk[:, 0]
    response = signal.response(regression, x, crosstalk)
    if amplitude_first:
        q = signal.update_amplitude(series, q, response)
    return signal.update_noise(series, q, response), x


def kmeans_labels(model: FunctionalSystems, samples: list[Tensor]) -> tuple[Tensor, Tensor]:
    """A sample of the subjects' evidence (location, condition), and its labels by k-means."""
    evidence = subsample(torch.cat(samples), SAMPLE)
    x = evidence.sigmoid()
    centres = kmeans(x, min(model.max_systems, _FIRST_SYSTEMS, len(x) // 10 + 2))
    return evidence, torch.cdist(x, centres).argmin(1)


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
    member = one_hot(labels).double().T
    member = member[member.sum(1).argsort(descending=True, stable=True)[: len(labels.unique())]]
    members = member.sum(1)
    return SystemStatistics(0.0, 0, members.sqrt(), members, member @ evidence.sigmoid().double())
