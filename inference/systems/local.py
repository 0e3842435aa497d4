"""The local step: the order of one subject's updates, and what it reports to the group."""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from voxelzoo.guides.systems_subjects import BinaryFactors, MeanFieldFactors, SignalFactors, StructuredFactors
from voxelzoo.inference.systems import hdp, hrf, signal
from voxelzoo.inference.systems.assignment import (
    Assignment,
    Field,
    Group,
    Spread,
    assignment_of,
    reassigned,
    spread,
    update_mean_field,
    update_structured,
)
from voxelzoo.inference.systems.reduced import ReducedSeries, Setting
from voxelzoo.inference.systems.statistics import SystemStatistics
from voxelzoo.models.records import Record
from voxelzoo.models.systems.signal import CERTAIN

Reduced = ReducedSeries | Tensor
"""A subject's time series or maps, or else fixed log likelihood ratios of x (condition, location)."""


class SystemsLocal(Record):
    """The factors of the subject with this `index`, laid out for speed."""

    signal: SignalFactors | None
    assignment: Assignment
    index: int = 0


class Regrouping(NamedTuple):
    """Says that the systems are new, so that every location is assigned afresh.

    Attributes:
        origin: The share of each old system that each new one takes. (new system, old system)
    """

    origin: Tensor
    structured: bool

    def assign(self, group: Group, field: Field, old: Assignment) -> Assignment:
        """A first q(z, x) under the new systems."""
        group = group.first(len(self.origin))
        prior = hdp.label_prior(self.origin.to(old.membership) @ old.membership, group.weight)
        return reassigned(group, field, old.mean, prior, self.structured)


def local_step(
    shared: Group, subject: Reduced, local: SystemsLocal, pace: float = 1, change: Regrouping | None = None
) -> tuple[SystemsLocal, SystemStatistics]:
    """Update h, then x and z, then a, e and λ. q(z) moves the fraction `pace` of the way."""
    q, assignment, subject = local.signal, local.assignment, applied(shared, subject, local.index)
    if isinstance(subject, ReducedSeries) and subject.hrf_prior is not None and q is not None:
        q = hrf.update_scale(subject, hrf.update_hrf(subject, q, assignment))
    field, regression = field_of(subject, q)
    if change is not None:
        assignment = change.assign(shared, field, assignment)
    group = shared.first(len(assignment.membership))
    update = update_mean_field if assignment.candidate is None else update_structured
    assignment, terms = update(group, field, assignment, pace)
    response = _response(regression, assignment, terms)
    if isinstance(subject, ReducedSeries) and q is not None and response is not None:
        q = signal.update_noise(subject, signal.update_amplitude(subject, q, response), response)
    local = SystemsLocal(q, assignment, local.index)
    return local, _statistics(group, subject, local, terms, regression, response)


def measure(group: Group, subject: Reduced, local: SystemsLocal) -> SystemStatistics:
    """The statistics of any factors."""
    subject = applied(group, subject, local.index)
    field, regression = field_of(subject, local.signal)
    terms = spread(field, local.assignment.activation)
    response = _response(regression, local.assignment, terms)
    return _statistics(
        group.first(len(local.assignment.membership)), subject, local, terms, regression, response
    )


def applied(group: Group, subject: Reduced, index: int) -> Reduced:
    """The subject under the group's `Setting`."""
    return subject if isinstance(subject, Tensor) else group.setting.applied(subject, index)


def signal_terms(
    setting: Setting, series: ReducedSeries, q: SignalFactors, regression: signal.Regression, mean: Tensor
) -> dict[str, list]:
    """The statistics for whatever the model learns of the signal layer, given ⟨x⟩."""
    terms: dict[str, list] = {}
    if setting.offsets is not None:
        terms["offset_terms"] = [signal.offset_terms(series, q, regression, mean)]
    if setting.hrf_prior is not None and q.hrf is not None:
        gap = q.hrf.mean - setting.hrf_prior.mean
        terms["hrf_scatters"] = [torch.outer(gap, gap) + q.hrf.distribution().covariance_matrix]
    return terms


def field_of(subject: Reduced, q: SignalFactors | None) -> tuple[Field, signal.Regression | None]:
    """The likelihood's terms in x, and the regression that they come from if there is one."""
    if isinstance(subject, Tensor):
        n_conditions, n_locations = subject.shape
        none = subject.new_zeros(0, n_conditions, n_conditions), subject.new_zeros(0, n_locations)
        return Field(subject, *none), None
    assert q is not None
    regression = signal.regression(subject, q.hrf)
    return signal.field(subject, q, regression), regression


def sizes(subject: Reduced) -> tuple[int, int]:
    """The numbers of a subject's values and locations."""
    if isinstance(subject, Tensor):
        return subject.numel(), subject.shape[1]
    n_locations = subject.unexplained.shape[1]
    return int(subject.n_times.sum()) * n_locations, n_locations


def to_factors(subject: Reduced, local: SystemsLocal) -> BinaryFactors:
    """The guide's factors that a local state stands for."""
    own, latent = local.assignment, isinstance(subject, Tensor) and bool(subject.abs().max() < CERTAIN)
    if own.candidate is None:
        factors = MeanFieldFactors(local.signal, latent=latent)
        return factors.replace(membership=own.membership.T, activation=own.mean.T)
    return StructuredFactors(local.signal, own.candidate.T, len(own.membership), latent=latent).replace(
        membership=own.share().T, activation=own.activation.permute(2, 1, 0)
    )


def from_factors(factors: BinaryFactors) -> SystemsLocal:
    """The local state of a guide's factors."""
    membership, activation = (marginal.T.contiguous() for marginal in factors.marginals())
    if not isinstance(factors, StructuredFactors):
        return SystemsLocal(factors.signal, assignment_of(membership, activation.unsqueeze(1)))
    given = factors.activation.permute(2, 1, 0).contiguous()
    return SystemsLocal(
        factors.signal, Assignment(membership, given, activation, factors.candidate.T.contiguous())
    )


def _response(
    regression: signal.Regression | None, assignment: Assignment, terms: Spread
) -> signal.Response | None:
    if regression is None:
        return None
    return signal.binary_response(regression, assignment.mean, (terms.crosstalk * assignment.share()).sum(1))


def _statistics(
    group: Group,
    subject: Reduced,
    local: SystemsLocal,
    terms: Spread,
    regression: signal.Regression | None,
    response: signal.Response | None,
) -> SystemStatistics:
    own = local.assignment
    (size, n_locations), counts = sizes(subject), hdp.counts(own.membership)
    members = own.membership.sum(1, dtype=torch.float64)
    active = (own.joint() @ own.activation.flatten(1).T).double()
    elbo = (
        hdp.expected_log_prior(counts, group.weight, group.alpha, n_locations)
        + (active * group.logit(active)).sum()
        + members @ group.silent(members)
        + hdp.entropy(own.membership)
        + (own.share() * terms.entropy).sum(dtype=torch.float64)
    )
    scale, extra = group.setting.weight, dict[str, Any]()
    if isinstance(subject, Tensor):
        elbo = scale * (elbo + (own.mean * subject - subject.relu()).sum(dtype=torch.float64))
    else:
        assert local.signal is not None and regression is not None and response is not None
        elbo = scale * elbo + signal.signal_elbo(subject, local.signal, response)
        extra = signal_terms(group.setting, subject, local.signal, regression, own.mean)
    sums = scale * hdp.tables(counts, group.weight), scale * members, scale * active
    return SystemStatistics(elbo.item(), round(scale * size), *sums, by_subject=[members], **extra)
