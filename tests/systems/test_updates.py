"""Each update against autograd of a bound that is summed over every configuration of z, x and c."""

import itertools
import math

import numpy as np
import pytest
import torch
from pyro.distributions import Beta, Gamma, Normal
from scipy import stats
from systems.cases import CASES
from torch.distributions import kl_divergence

import voxelzoo as vz
from voxelzoo.guides.systems_subjects import HRFFactors
from voxelzoo.inference.randomness import isolated
from voxelzoo.inference.systems import assignment, group, hdp, hrf, local, signal
from voxelzoo.inference.systems.engine import SystemsEngine
from voxelzoo.models import EstimatedHRF, FunctionalSystems
from voxelzoo.models.distributions import PositiveNormal
from voxelzoo.models.systems.priors import break_sticks
from voxelzoo.models.systems.urn import log_rising
from voxelzoo.systems.prepare import prepare

N_CONDITIONS, N_SYSTEMS, N_LOCATIONS = 3, 3, 5
PATTERNS = torch.tensor(list(itertools.product([0.0, 1.0], repeat=N_CONDITIONS)), dtype=torch.float64)


class Tiny:
    """One subject with two sessions, and factors that are far from their optimum."""

    def __init__(self, structured):
        model = FunctionalSystems(N_SYSTEMS, cocluster=True, signal=EstimatedHRF(12, 3), f_test=1, alpha=3)
        runs, _ = vz.simulate(model, subjects=1, locations=N_LOCATIONS, conditions=N_CONDITIONS, noise=2)
        (first, second) = runs.runs[0]
        tables = [first.events, second.events[second.events["condition"] != "c2"]]
        runs = vz.Runs([[first.values, second.values]], tables, 2, condition="condition", sessions=["a", "b"])
        self.model, study, *_ = prepare(model, runs)
        self.subject = study.subjects[0].to(torch.float64)
        self.engine = SystemsEngine(self.model, study.replace(dtype=torch.float64), moves=False)
        (self.series,) = self.engine.subjects.gather(lambda reduced: reduced)
        with isolated(0):
            self.signal = self.engine.start(0).locals[0].signal
            membership, x = (
                torch.rand(N_SYSTEMS, N_LOCATIONS).double(),
                torch.rand(3, 3, N_LOCATIONS).double(),
            )
            total = group.SystemStatistics(0, 0, *(torch.tensor([3.0, 2, 1]).double(),) * 2, x[..., 0])
            self.guide = group.update_group(self.model, total, x[..., 1].softmax(1))
            candidate = torch.rand(N_SYSTEMS, N_LOCATIONS).argsort(0) if structured else None
        self.own = assignment.assignment_of(membership.softmax(0), x if structured else x[:, :1], candidate)

    def bound(self, q=None, own=None, guide=None):
        """All terms but the labels' prior, from the time series themselves."""
        q, own, guide = q or self.signal, own or self.own, guide or self.guide
        given = own.activation.expand(-1, N_SYSTEMS, -1)
        if own.candidate is not None:
            given = given.take_along_dim(own.candidate.argsort(0)[None], 1)
        chance = torch.where(PATTERNS[..., None, None] == 1, given, 1 - given).prod(1) * own.membership
        log_on, log_off = hdp.expected_logs(guide.profile())
        by_category = torch.where(PATTERNS[:, None, :, None] == 1, log_on[:, None], log_off[:, None])
        log_prior = (by_category * guide.categories.membership).sum((2, 3))
        terms = log_prior[..., None] + self._log_likelihood(q)[:, None] - chance.log()
        prior, amplitude = self.series.prior, q.amplitude()
        amplitude_prior = PositiveNormal(prior.amplitude_loc, prior.amplitude_scale)
        return (
            (chance * terms).sum()
            + amplitude_prior.expected_log_prob(amplitude.mean, amplitude.variance).sum()
            + amplitude.entropy().sum()
            - kl_divergence(
                Normal(q.nuisance_mean, q.nuisance_sd), Normal(prior.nuisance_mean, prior.nuisance_sd)
            ).sum()
            - kl_divergence(
                Gamma(q.noise_shape, q.noise_rate), Gamma(prior.noise_shape, prior.noise_rate)
            ).sum()
            - kl_divergence(q.hrf.distribution(), self.series.hrf_prior)
            + group.group_elbo(self.model, guide)
        )

    def _log_likelihood(self, q):
        subject, hrf, amplitude = self.subject, q.hrf.distribution(), q.amplitude()
        session = torch.arange(2).repeat_interleave(torch.tensor(subject.session_times))
        mean, square = amplitude.mean[session], (amplitude.variance + amplitude.mean**2)[session]
        response = (subject.design.regressors(hrf.mean) @ PATTERNS.T).T[..., None]
        wobble = (subject.design.regressors(hrf.scale_tril.T) @ PATTERNS.T).square().sum(0).T[..., None]
        rest = subject.values - subject.nuisance @ q.nuisance_mean
        error = rest**2 + subject.nuisance**2 @ q.nuisance_sd**2 - 2 * rest * mean * response
        error = error + square * (response**2 + wobble)
        log_precision = (q.noise_shape.digamma() - q.noise_rate.log())[session] - math.log(2 * math.pi)
        return (log_precision - q.noise_precision()[session] * error).sum(1) / 2

    def expectations(self):
        return group.expectations(self.model, self.guide)

    def response(self):
        field, regression = local.field_of(self.series, self.signal)
        crosstalk = assignment.spread(field, self.own.activation).crosstalk
        return signal.binary_response(regression, self.own.mean, (crosstalk * self.own.share()).sum(1))

    def statistics(self):
        return local.measure(self.expectations(), self.series, local.SystemsLocal(self.signal, self.own))


@pytest.fixture(scope="module", params=[True, False], ids=["structured", "mean-field"])
def tiny(request):
    return Tiny(request.param)


def slope(function, *points):
    leaves = [point.clone().requires_grad_() for point in points]
    return torch.cat([own.flatten() for own in torch.autograd.grad(function(*leaves), leaves)])


def slope_in(tiny, q, names):
    def bound(*values):
        return tiny.bound(q.replace(**dict(zip(names, values, strict=True))))

    return slope(bound, *(getattr(q, name) for name in names)).abs().max()


def test_the_engines_elbo_is_the_enumerated_one(tiny):
    counts, weight = hdp.counts(tiny.own.membership), tiny.expectations().weight
    labels = hdp.expected_log_prior(counts, weight, tiny.model.alpha, N_LOCATIONS)
    elbo = tiny.statistics().elbo + tiny.engine.group_elbo(tiny.model, tiny.guide)
    assert elbo == pytest.approx(float(tiny.bound() + labels), abs=1e-6)


@pytest.mark.parametrize(
    ("update", "names"),
    [
        (signal.update_amplitude, ("amplitude_loc", "amplitude_scale", "nuisance_mean", "nuisance_sd")),
        (signal.update_nuisance, ("nuisance_mean", "nuisance_sd")),
        (signal.update_noise, ("noise_shape", "noise_rate")),
    ],
)
def test_a_signal_update_leaves_no_slope(tiny, update, names):
    assert slope_in(tiny, tiny.signal, names) > 0.1
    assert slope_in(tiny, update(tiny.series, tiny.signal, tiny.response()), names) < 1e-6


def test_the_hrf_update_leaves_no_slope(tiny):
    q = hrf.update_hrf(tiny.series, tiny.signal, tiny.own)

    def bound(mean, sd, correlation):
        return tiny.bound(
            q.replace(hrf=HRFFactors().replace(mean=mean, sd=sd, correlation=correlation.tril()))
        )

    assert slope(bound, q.hrf.mean, q.hrf.sd, q.hrf.correlation).abs().max() < 1e-7


def test_no_other_scale_is_better(tiny):
    def bound(q, c):
        hrf = q.hrf.replace(mean=q.hrf.mean / c, sd=q.hrf.sd / c)
        return tiny.bound(
            q.replace(hrf=hrf, amplitude_loc=c * q.amplitude_loc, amplitude_scale=c * q.amplitude_scale)
        )

    q, one = hrf.update_scale(tiny.series, tiny.signal), torch.ones((), dtype=torch.float64)
    assert abs(slope(lambda c: bound(tiny.signal, c), one)) > 0.1
    assert abs(slope(lambda c: bound(q, c), one)) < 1e-7


def test_activations_and_memberships_reach_the_optimum(tiny):
    field, own, shared = local.field_of(tiny.series, tiny.signal)[0], tiny.own, tiny.expectations()
    update = assignment.update_mean_field if own.candidate is None else assignment.update_structured
    for _ in range(30):
        own = update(shared, field, own, 0)[0]
    logit = own.activation.logit()
    assert slope(lambda m: tiny.bound(own=own.replace(activation=m.sigmoid())), logit).abs().max() < 1e-7

    prior, own = hdp.label_prior(own.membership, shared.weight), update(shared, field, own, 1)[0]
    by_system = (
        slope(lambda z: tiny.bound(own=own.replace(membership=z)), own.membership).view_as(prior) + prior
    )
    assert by_system.std(0).max() < 1e-7


def test_the_groups_updates_leave_no_slope(tiny):
    total, category = tiny.statistics(), tiny.guide.categories.membership
    guide = group.update_group(tiny.model, total, category)

    def bound(active, inactive, taken, left):
        categories = guide.categories.replace(sticks=guide.sticks.replace(taken=taken, left=left))
        return tiny.bound(
            guide=guide.replace(profile_active=active, profile_inactive=inactive, categories=categories)
        )

    sticks = guide.categories.sticks
    assert (
        slope(bound, guide.profile_active, guide.profile_inactive, sticks.taken, sticks.left).abs().max()
        < 1e-8
    )

    def by_category(membership):
        return tiny.bound(guide=guide.replace(categories=guide.categories.replace(membership=membership)))

    assert slope(by_category, total.update_categories(guide)).view_as(category).std(1).max() < 1e-8


def test_the_sticks_settle_where_the_bound_has_no_slope(tiny):
    counts, sticks, model = hdp.counts(tiny.own.membership), tiny.guide.sticks, tiny.model

    def weight(taken, left):
        return model.alpha * hdp.log_weights(Beta(taken, left)).exp()

    def bound(taken, left):
        divergence = kl_divergence(Beta(taken, left), Beta(*taken.new_tensor([1, model.gamma]))).sum()
        return hdp.expected_log_prior(counts, weight(taken, left), model.alpha, N_LOCATIONS) - divergence

    for _ in range(50):
        sticks = hdp.update_sticks(
            hdp.tables(counts, weight(sticks.taken, sticks.left)), group.stick_prior(model, sticks.taken)
        )
    assert slope(bound, sticks.taken, sticks.left).abs().max() < 1e-8


def count_distribution(membership):
    """The exact probabilities of n. (system, n)"""
    sizes = np.arange(membership.shape[1] + 1)
    return torch.tensor(
        np.array([stats.poisson_binom.pmf(sizes, own) for own in membership.double().numpy()])
    )


def test_the_second_order_terms_in_the_counts_are_close_to_exact():
    with isolated(0):
        membership = (2 * torch.randn(3, 60, dtype=torch.float64)).softmax(0)
    weight, sizes = torch.tensor([2.0, 0.7, 0.1], dtype=torch.float64), torch.arange(61)
    exact = (count_distribution(membership) * log_rising(weight[:, None], sizes)).sum()
    exact -= math.lgamma(63) - math.lgamma(3)
    assert abs(hdp.expected_log_prior(hdp.counts(membership), weight, 3, 60) - exact) < 5e-3
    others = (count_distribution(membership[:, 1:]) * (weight[:, None] + sizes[:-1]).log()).sum(1)
    np.testing.assert_allclose(hdp.label_prior(membership, weight)[:, 0], others, atol=1e-3)


def test_the_gap_of_the_collapsed_bound_is_the_stated_one():
    """The bound differs from the program's ELBO only in ⟨log p(z | π)⟩, which is summed exactly here."""
    case = CASES[0]
    fit, gap = case.fitted, 0.0
    alpha, weight = fit.model.alpha, group.expectations(fit.model, fit.guide).weight
    with isolated(0):
        drawn = alpha * break_sticks(fit.guide.sticks.distribution().sample([20_000]))
    for factors in fit.guide.subjects:
        membership = factors.marginals()[0].T
        n_systems, n_locations = membership.shape
        chance, sizes = count_distribution(membership), torch.arange(n_locations + 1)
        n, own, mean_log = hdp.counts(membership), drawn[:, :n_systems], weight[:n_systems]
        exact = (chance * log_rising(own[..., None], sizes)).sum((1, 2))
        exact -= (own / mean_log).log() @ hdp.tables(n, mean_log)  # its mean is 0, and it cancels most noise
        exact = exact.mean() - math.lgamma(alpha + n_locations) + math.lgamma(alpha)
        gap += float(exact - hdp.expected_log_prior(n, mean_log, alpha, n_locations))
    assert gap == pytest.approx(case.gap(fit), rel=0.1)


@pytest.mark.parametrize("n_conditions", [1, 3, 7, 70])
def test_screening_ranks_systems_by_their_marginal_likelihood(n_conditions):
    random = np.random.default_rng(0)
    on, off = torch.tensor(np.log(random.uniform(1e-4, 0.5, (2, 5, n_conditions))))
    evidence = torch.tensor(random.uniform(-13, 13, (n_conditions, 9)))
    expected = (on[..., None] + evidence).logaddexp(off[..., None]).sum(1)
    found = assignment.screen(assignment.Group(1.0, torch.ones(5), on, off), evidence.float())
    np.testing.assert_allclose(found - found[0], expected - expected[0], atol=5e-3)
