import math

import mpmath
import numpy as np
import pytest
import torch
from scipy import stats

from voxelzoo.inference.randomness import isolated
from voxelzoo.models.distributions import PositiveNormal, VonMisesFisher
from voxelzoo.models.distributions.bessel import mean_resultant, solve_concentration


def double(value, grad=False):
    return torch.tensor(value, dtype=torch.float64, requires_grad=grad)


def pole(dimension):
    return torch.eye(dimension, dtype=torch.float64)[0]


@pytest.mark.parametrize("dimension", [2, 3, 29, 400, 3000])
@pytest.mark.parametrize("kappa", [1e-6, 0.5, 30.0, 2e3, 1e5])
def test_vmf_density_and_gradient_match_high_precision_bessel_functions(dimension, kappa):
    with mpmath.workdps(40):
        lower, upper = (mpmath.besseli(dimension / 2 + shift, kappa, maxterms=10**6) for shift in (-1, 0))
        log_c = (dimension / 2 - 1) * mpmath.log(kappa) - mpmath.log(
            (2 * mpmath.pi) ** (dimension / 2) * lower
        )
        peak, slope = float(log_c + kappa), float(1 - upper / lower)
    concentration = double(kappa, grad=True)
    log_prob = VonMisesFisher(pole(dimension), concentration).log_prob(pole(dimension))
    log_prob.backward()
    assert log_prob.item() == pytest.approx(peak, rel=1e-9)
    assert concentration.grad.item() == pytest.approx(slope, rel=1e-5)


@pytest.mark.parametrize(("dimension", "kappa"), [(2, 1.0), (3, 0.01), (10, 20.0), (200, 5e4)])
def test_vmf_draws_match_scipys(dimension, kappa):
    loc = torch.ones(dimension, dtype=torch.float64) / math.sqrt(dimension)
    with isolated(0):
        ours = VonMisesFisher(loc, kappa).sample([4000]).numpy()
    theirs = stats.vonmises_fisher(loc.numpy(), kappa).rvs(4000, random_state=0)
    for direction in (loc.numpy(), pole(dimension).numpy()):
        assert stats.ks_2samp(ours @ direction, theirs @ direction).pvalue > 1e-3


@pytest.mark.parametrize("dimension", [2, 29, 3000])
def test_solving_for_the_concentration_inverts_the_mean_resultant(dimension):
    kappa = torch.logspace(-2, 5, 15, dtype=torch.float64)
    np.testing.assert_allclose(
        solve_concentration(mean_resultant(kappa, dimension), dimension), kappa, rtol=1e-4
    )


@pytest.mark.parametrize("loc", [40.0, 3.0, 0.0, -4.0, -100.0, -1e5])
def test_positive_normal_matches_high_precision_formulas(loc):
    scale = 2.0
    with mpmath.workdps(60):

        def log_density(location):
            return mpmath.log(mpmath.npdf(0.25, location, scale) / mpmath.ncdf(location / scale))

        bound = -mpmath.mpf(loc) / scale
        hazard = mpmath.npdf(bound) / mpmath.ncdf(-bound)
        expected = [
            log_density(mpmath.mpf(loc)),
            mpmath.diff(log_density, loc),
            scale * (hazard - bound),
            scale**2 * (1 - hazard * (hazard - bound)),
        ]
    location = double(loc, grad=True)
    ours = PositiveNormal(location, double(scale))
    log_prob = ours.log_prob(double(0.25))
    found = [log_prob, *torch.autograd.grad(log_prob, location), ours.mean, ours.variance]
    assert [value.item() for value in found] == pytest.approx([float(value) for value in expected], rel=1e-7)


@pytest.mark.parametrize("loc", [3.0, -1.0, -8.0, -60.0])
def test_positive_normal_draws_follow_scipy_and_carry_the_gradient_of_the_mean(loc):
    location = double(loc, grad=True)
    with isolated(0):
        draws = PositiveNormal(location, double(1.0)).rsample([20000])
    reference = stats.truncnorm(-loc, np.inf, loc=loc)
    assert stats.kstest(draws.detach().numpy(), reference.cdf).pvalue > 1e-3
    draws.mean().backward()
    assert location.grad.item() == pytest.approx(reference.var(), rel=0.05)
