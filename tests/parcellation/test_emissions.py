"""Emissions against quadrature, planted parameters and gradient ascent."""

import numpy as np
import pytest
import torch
from parcellation.cases import ARRANGEMENTS, EMISSIONS, PAIRS
from pyro.distributions import Normal
from scipy import integrate, stats

import voxelzoo as vz
from voxelzoo.inference.estimator import enumerated
from voxelzoo.models import (
    Gaussian,
    GaussianExponential,
    GaussianGamma,
    Multinomial,
    Parcellation,
    VonMisesFisher,
)
from voxelzoo.models.distributions.scaled_normal import ScaledNormal, Strength
from voxelzoo.models.kernels.fused import fused_pass
from voxelzoo.models.parcellation.arrangements import softmax_evidence
from voxelzoo.parcellation import align


@pytest.mark.parametrize("shape", [None, 0.2, 0.6, 1.0, 7.0])
@pytest.mark.parametrize("size", [-30.0, -1.0, 0.0, 0.5, 4.0])
def test_the_strength_is_integrated_out(shape, size):
    loc, scale, alpha = np.array([1.0, -2.0, 0.5]), 0.8, shape or 1.0
    value = size * loc + [0.3, 0.1, -0.2]
    strength = Strength(shape and torch.tensor(shape, dtype=torch.float64))
    found = float(
        ScaledNormal(torch.tensor(loc), torch.tensor(scale), strength).log_prob(torch.tensor(value))
    )

    def mean(function):
        def integrand(u):
            s = np.exp(u)
            log_prior = alpha * (np.log(alpha) + u - s) - float(torch.tensor(alpha).lgamma())
            return function(s) * np.exp(log_prior - (((value - s * loc) / scale) ** 2).sum() / 2 - found)

        return integrate.trapezoid([integrand(u) for u in grid], grid) * stats.norm.pdf(0, 0, scale) ** 3

    grid = np.r_[np.arange(-90, -12, 0.2), np.arange(-12, 3, 0.02)]
    _, *moments = strength.posterior(torch.tensor(loc @ value / scale**2), torch.tensor(loc @ loc / scale**2))
    assert mean(np.ones_like) == pytest.approx(1, abs=1e-3)
    for moment, function in zip(moments, (np.abs, np.square, np.log), strict=True):
        assert moment is None or float(moment) == pytest.approx(mean(function), rel=2e-3, abs=1e-6)


def test_a_gamma_of_shape_1_is_the_exponential():
    projection = torch.linspace(-9, 7, 300, dtype=torch.float64).sinh()
    tabulated, closed = (
        Strength(shape).posterior(projection, torch.tensor(2.0).double())
        for shape in (torch.tensor(1.0), None)
    )
    np.testing.assert_allclose(tabulated[0], closed[0], atol=1e-4)
    np.testing.assert_allclose(torch.stack(tabulated[1:3]), torch.stack(closed[1:3]), rtol=1e-4)


@pytest.mark.parametrize(
    "emission",
    [
        VonMisesFisher().replace(concentration=15.0),
        VonMisesFisher("parcel").replace(concentration=[10.0, 20.0, 40.0]),
        VonMisesFisher("subject").replace(concentration=[10.0, 20.0, 40.0, 15.0]),
        VonMisesFisher("both").replace(concentration=np.outer([1, 2, 1.5, 3], [10.0, 15.0, 20.0])),
        Gaussian().replace(noise_variance=0.7),
        GaussianExponential().replace(noise_variance=0.3),
        GaussianGamma().replace(noise_variance=0.2, strength_shape=0.6),
        GaussianGamma().replace(noise_variance=0.5, strength_shape=4.0),
        Multinomial().replace(log_odds=0.8),
        EMISSIONS["own"].replace(scale=0.7),
    ],
    ids=repr,
)
def test_planted_parameters_come_back(emission):
    maps, truth = vz.simulate(Parcellation(3, emission=emission), subjects=4, locations=1200, conditions=8)
    found = align(vz.fit(Parcellation(3, emission=emission), maps, restarts=2).posterior, truth)
    for name in emission.parameters():
        np.testing.assert_allclose(found[name], truth[name], rtol=0.12)
    assert np.linalg.norm(found["profile"] - truth["profile"]) < 0.12 * np.linalg.norm(truth["profile"])


def test_gradient_steps_reach_the_closed_form_answer():
    class Rewritten(Gaussian):
        def distribution(self, label, design, subject):
            return Normal((self.profile @ design.matrix.T)[label], self.noise_variance.sqrt())

    assert Gaussian().closed_form and not Rewritten().closed_form
    maps = PAIRS["independent", "gaussian"].data
    closed, stepped = (
        vz.fit(Parcellation(3, emission=own), maps, restarts=1, tol=1e-8) for own in (Gaussian(), Rewritten())
    )
    assert stepped.elbo == pytest.approx(closed.elbo, abs=0.01)
    np.testing.assert_allclose(stepped.posterior["profile"], closed.posterior["profile"], atol=0.01)


@pytest.mark.parametrize("arrangement", ARRANGEMENTS)
@pytest.mark.parametrize("emission", EMISSIONS)
def test_every_pair_fits_with_both_engines_and_has_pyros_elbo(arrangement, emission):
    case = PAIRS[arrangement, emission]
    fit = case.fit("svi", start=case.fit(restarts=1, max_iter=5), max_iter=1)
    model, guide, loss = enumerated(fit.model.clone(), fit.guide.clone())
    with torch.random.fork_rng():
        assert -loss.loss(model, guide, fit.data.replace(dtype=torch.float64)) == pytest.approx(
            fit.elbo, abs=0.005
        )
    assert (
        vz.parcellation.compare_labels(fit.posterior["label"], case.planted[1]["label"])["ari"] >= case.enough
    )


@pytest.mark.parametrize("emission", [name for name in EMISSIONS if name != "multinomial"])
def test_labels_depend_on_neither_units_nor_the_order_of_subjects(emission):
    model = Parcellation(4, emission=EMISSIONS[emission])
    maps, _ = vz.simulate(model, subjects=3, locations=150, partitions=1, noise=0.8)
    values = np.array(maps.values, np.float32)
    usual, small, large, turned = (
        vz.fit(model, vz.Maps(own), restarts=2, max_iter=15).posterior["label"].to_numpy()
        for own in (values, values * 1e-6, values * 1e6, values[::-1])
    )
    for labels in (small, large, turned[::-1]):
        np.testing.assert_array_equal(labels, usual)


@pytest.mark.parametrize(("n_parcels", "n_locations", "threads"), [(1, 5, 1), (7, 700, 1), (33, 60_000, 2)])
def test_the_compiled_pass_equals_the_one_in_torch(n_parcels, n_locations, threads, monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: threads)
    random = np.random.default_rng(0)
    prior, coefficients, features = (
        torch.tensor(random.normal(0, 3, shape))
        for shape in ((n_parcels, n_locations), (n_parcels, 4), (2, 4, n_locations))
    )
    responsibility, elbo, total = fused_pass(prior.float(), coefficients, list(features.float()))
    each, elbos = zip(*(softmax_evidence(prior, coefficients @ own) for own in features), strict=True)
    np.testing.assert_allclose(responsibility, sum(each), atol=2e-5)
    np.testing.assert_allclose(total, (torch.stack(each) @ features.mT).sum(0), rtol=1e-4, atol=1e-3)
    assert elbo == pytest.approx(sum(elbos), rel=1e-6)
