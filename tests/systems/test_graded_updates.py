"""Updates with offsets and a weight, against finite differences of the ELBO."""

import pytest
import torch

import voxelzoo as vz
from voxelzoo.inference.randomness import isolated
from voxelzoo.inference.systems import graded, group, hdp, hrf, signal
from voxelzoo.models import FunctionalSystems, SmoothHRF, SubjectDifferences
from voxelzoo.systems.family import FAMILY


class Rough:
    """Three subjects with two sessions, just after a start that is far from the optimum."""

    def __init__(self, responses):
        differences, layer = SubjectDifferences(weight=0.4), SmoothHRF(12, 3)
        model = FunctionalSystems(3, cocluster=True, responses=responses, signal=layer, f_test=1)
        runs, _ = vz.simulate(model, locations=30, conditions=4, sessions=2, runs=1, noise=2)
        model, study, *_ = FAMILY.prepare(model.replace(differences=differences), runs)
        self.engine = FAMILY.engine(model)(model, study.replace(dtype=torch.float64), moves=False)
        with isolated(0):
            state = self.engine.start(0)
            self.model, guide = self.engine.finish(state)
            category = torch.randn(4, 4, dtype=torch.float64).softmax(1)
        self.guide = guide.replace(
            subjects=list(guide.subjects), categories=guide.categories.replace(membership=category)
        )
        self.state = self.engine.adopt(self.model, self.guide)
        self.shared = self.engine.share(self.model, self.guide)
        self.series = self.shared.setting.applied(self.engine.subjects.gather(lambda own: own)[0], 0)

    def slope(self, path, value, tangent=lambda direction: direction, **others):
        """Along a random direction in one parameter, which is set to `value`."""
        with isolated(1):
            direction = 1e-5 * tangent(torch.randn_like(value))
        ends = []
        for sign in (1, -1):
            values = {path: value + sign * direction} | others
            model, guide = (
                own.with_values({name: values[name] for name, _ in own.slots() if name in values})
                for own in (self.model, self.guide)
            )
            ends.append(self.engine.adopt(model, guide).elbo)
        return abs(ends[0] - ends[1]) / 2e-5

    def settles(self, path, value, *tangent, **others):
        before = dict([*self.model.slots(), *self.guide.slots()])[path].current()
        return self.slope(path, value, *tangent, **others) < 1e-4 < 0.01 < self.slope(path, before, *tangent)


@pytest.fixture(scope="module", params=["binary", "graded"])
def rough(request):
    return Rough(request.param)


@pytest.fixture(scope="module")
def rough_graded():
    return Rough("graded")


def test_the_offsets_leave_no_slope_and_sum_to_zero(rough):
    offset = group.update_model(rough.model, rough.state.statistics).differences.offset
    assert offset.sum(0).abs().max() < 1e-10
    assert rough.settles("differences.offset", offset)


def test_the_hrf_and_its_scale_leave_no_slope(rough):
    local, path = rough.state.locals[0], "subjects.0.signal."
    signed = rough.model.responses.signed
    moments = graded.Mixture.of(rough.shared, local.membership) if signed else local.assignment
    assert rough.settles(path + "hrf.mean", hrf.update_hrf(rough.series, local.signal, moments).hrf.mean)

    def elbo(q, c):
        scaled = {"hrf.mean": q.hrf.mean / c, "hrf.sd": q.hrf.sd / c}
        scaled |= {"amplitude_loc": c * q.amplitude_loc, "amplitude_scale": c * q.amplitude_scale}
        guide = rough.guide.with_values({path + name: own for name, own in scaled.items()})
        return rough.engine.adopt(rough.model, guide).elbo

    best = hrf.update_scale(rough.series, local.signal)
    assert abs(elbo(best, 1.0001) - elbo(best, 0.9999)) < 1e-8 < elbo(best, 1) - elbo(local.signal, 1)


def test_the_hrfs_prior_climbs_the_elbo(rough):
    layer = rough.model.signal
    for _ in range(20):
        layer = hrf.update_prior(layer, rough.state.statistics.hrf_scatters)
    logs = {f"signal.{name}": own for name, own in layer.parameters().items()}
    start = rough.model.signal.hrf_roughness.double()
    after = rough.slope("signal.hrf_roughness", logs.pop("signal.hrf_roughness"), **logs)
    assert after < rough.slope("signal.hrf_roughness", start) / 20


def test_graded_profiles_leave_no_slope(rough_graded):
    own = rough_graded
    guide = group.update_group(own.model, own.state.statistics, own.guide.categories.membership)
    assert own.settles("profile_mean", guide.profile_mean)
    assert own.settles("profile_sd", guide.profile_sd, lambda direction: direction * guide.profile_sd)


def test_the_last_graded_category_leaves_no_slope(rough_graded):
    """Conditions take turns, so only the last is at its best given all others."""
    own = rough_graded
    wide = own.guide.replace(
        profile_mean=own.guide.profile_mean / 100, profile_sd=0.03 + 0 * own.guide.profile_sd
    )
    category = own.state.statistics.update_categories(wide)

    def slope(value):
        def within_the_simplex(direction):
            last = value[-1] * (direction[-1] - value[-1] @ direction[-1])
            return torch.cat([0 * direction[:-1], last[None]])

        return own.slope("categories.membership", value, within_the_simplex, **wide.parameters())

    assert category[-1].min() > 1e-3
    assert slope(category) < 1e-5 < 1e-2 < slope(wide.categories.membership)


def test_graded_memberships_are_the_softmax_of_the_expected_log_likelihood(rough_graded):
    own, local = rough_graded, rough_graded.state.locals[0]
    regression, n_systems = signal.regression(own.series, local.signal.hrf), len(local.membership)
    found = graded.update_membership(own.shared, own.series, local.signal, regression, local.membership)

    def expected(k):
        membership = local.membership.clone()
        membership[:, 0] = torch.eye(n_systems)[k]
        response = graded.Mixture.of(own.shared, membership).response(regression)
        return signal.signal_elbo(own.series, local.signal, response) / own.series.weight

    prior = hdp.label_prior(local.membership, own.shared.weight[:n_systems])[:, 0]
    torch.testing.assert_close(
        found[:, 0], (torch.stack([*map(expected, range(n_systems))]) + prior).softmax(0)
    )
