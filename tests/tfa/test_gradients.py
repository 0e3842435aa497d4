"""The black-box, reparameterised and closed-form gradients, against autograd and each other."""

from functools import cache, partial

import pytest
import torch
from pyro.infer import Trace_ELBO
from torch.autograd.functional import hessian
from torch.distributions import Normal, kl_divergence

import voxelzoo as vz
from voxelzoo.inference.randomness import isolated
from voxelzoo.inference.tfa import black_box, bound
from voxelzoo.inference.tfa.curvature import curvature_of
from voxelzoo.inference.tfa.engine import TFAEngine
from voxelzoo.inference.tfa.state import IndependentNormals, SubjectVariances, packed
from voxelzoo.inference.tfa.svi import SubsampledVI
from voxelzoo.models import TFA, Blob, Ellipsoid


@cache
def unfinished(subjects=1, shape=Blob):
    """A fit whose parameters have all been pushed off their optimum, so that no gradient is 0."""
    model = TFA(2, shape=shape())
    fit = vz.fit(model, vz.simulate(model, subjects=subjects, images=4, locations=27, jitter=0.5)[0])
    with isolated(0):
        fit.guide = fit.guide.replace(subjects=list(fit.guide.subjects))
        fit.guide = fit.guide.map(lambda value: value + 0.2 * torch.randn_like(value))
    fit.data = fit.data.replace(dtype=torch.float64)
    return fit


def closed_form_gradient(fit):
    """Central differences of the engine's ELBO, by every parameter of the guide."""
    engine, guide, gradient = TFAEngine(fit.model, fit.data), fit.guide.map(torch.clone), []
    for _, slot in guide.slots():
        for value in slot.value.view(-1):
            elbos = []
            for shift in (1e-5, -2e-5):
                value += shift
                elbos.append(engine.adopt(fit.model, guide).elbo)
            value += 1e-5
            gradient.append((elbos[0] - elbos[1]) / 2e-5)
    return torch.tensor(gradient).double()


def estimates(fit, loss, repeats, **batches):
    """Draws of the ELBO's gradient by every parameter of the guide, each the mean over one pass."""
    engine, draws = SubsampledVI(fit.model, fit.data, **batches), []
    with isolated(1):
        for _ in range(repeats):
            guide, blocks = fit.guide.clone(), list(engine.batches())
            for block in blocks:
                (loss(fit.model.clone(), guide, block) / len(blocks)).backward()
            draws.append(-torch.cat([slot.leaf.grad.flatten() for _, slot in guide.slots()]))
    return torch.stack(draws)


def test_the_scores_are_autograds():
    draw, mean, log_precision = torch.linspace(-2, 3, 21).double().reshape(3, 7)
    leaves = mean.clone().requires_grad_(), log_precision.clone().requires_grad_()
    expected = torch.autograd.grad(Normal(leaves[0], (-leaves[1] / 2).exp()).log_prob(draw).sum(), leaves)
    torch.testing.assert_close(black_box.mean_score(draw, mean, log_precision), expected[0])
    torch.testing.assert_close(black_box.log_precision_score(draw, mean, log_precision), expected[1])


SCORE_FUNCTION = partial(black_box.surrogate_loss, particles=400)
PATHWISE = Trace_ELBO(100, max_plate_nesting=1, vectorize_particles=True).differentiable_loss
BATCHES = {"image_batch": 2, "location_batch": 9}


@pytest.mark.parametrize(
    ("loss", "variant", "batches"),
    [
        (SCORE_FUNCTION, (), {}),
        (SCORE_FUNCTION, (2, Ellipsoid), {}),
        (SCORE_FUNCTION, (), BATCHES),
        (PATHWISE, (), BATCHES),
    ],
    ids=["bbvi", "bbvi-hierarchical-ellipsoid", "bbvi-subsampled", "svi-subsampled"],
)
def test_the_mean_gradient_is_that_of_the_closed_form(loss, variant, batches):
    fit, repeats = unfinished(*variant), 50
    exact, draws = closed_form_gradient(fit), estimates(fit, loss, repeats, **batches)
    error = draws.std(0) / repeats**0.5
    assert ((draws.mean(0) - exact).abs() < 4 * error + 0.005 * exact.abs()).all()
    assert error.norm() < 0.1 * exact.norm()


def test_control_variates_lower_the_variance():
    plain, controlled = (
        estimates(unfinished(), partial(black_box.surrogate_loss, particles=50, control_variates=on), 40).var(
            0
        )
        for on in (False, True)
    )
    assert (controlled < plain).all()
    assert plain.sum() > 100 * controlled.sum()


def test_a_pass_sees_every_value_once():
    values = [torch.arange(n * 10.0).reshape(n, 10).numpy() for n in (7, 5)]
    fit = vz.fit(TFA(1, scaling="none"), vz.Images(values, torch.arange(10.0)[:, None].numpy()), max_iter=0)
    with isolated(0):
        batches = list(SubsampledVI(fit.model, fit.data, image_batch=3, location_batch=4).batches())
    for j, own in enumerate(values):
        blocks = [batch.subjects[j].values for batch in batches]
        assert all(len(block) <= 3 and block.shape[1] <= 4 for block in blocks)
        assert sorted(torch.cat([block.flatten() for block in blocks]).tolist()) == own.ravel().tolist()


@pytest.mark.parametrize(
    "options",
    [
        {"method": "svi"},
        {"method": "bbvi"},
        {"method": "svi", "image_batch": 10, "location_batch": 108, "max_iter": 120},
    ],
    ids=["svi", "bbvi", "svi-subsampled"],
)
def test_the_methods_reach_the_same_elbo(options):
    images = vz.simulate(TFA(2), images=20, locations=216, noise=0.3)[0]
    best, fit = vz.fit(TFA(2), images), vz.fit(TFA(2), images, init="k-means", **{"max_iter": 300} | options)
    assert fit.trace["elbo"][0] < best.elbo - 0.05 * abs(best.elbo)
    assert fit.elbo == pytest.approx(best.elbo, rel=0.01)


@pytest.mark.parametrize("locations", [125, 3375], ids=["one tile", "four tiles"])
def test_the_curvature_is_the_hessian_with_the_weights_eliminated(locations):
    images = vz.simulate(TFA(3), given={"log_width": 3.0}, images=10, locations=locations, noise=0.1)[0]
    fit = vz.fit(TFA(3), images, max_iter=0)
    engine = TFAEngine(fit.model, fit.data.replace(dtype=torch.float64))
    shared, (subject,) = engine.share(fit.model, fit.guide), engine.subjects.gather(lambda own: own)
    mean, (variances,) = packed(fit.guide.subjects[0]).mean, SubjectVariances.of(fit.model)
    variance = variances.noise
    sources = IndependentNormals(mean, torch.full_like(mean, 30))
    moments = bound.products(fit.model, subject, sources)
    weights = bound.best_weights(fit.model, subject, moments, variances)

    def loss(flat):
        f = fit.model.shape.at(subject.locations.coordinates, flat.reshape_as(mean))
        precision, linear = f @ f.T / variance + torch.eye(3) / variances.weight, f @ subject.values.T
        explained = (linear * torch.linalg.solve(precision, linear)).sum() / variance
        return (weights.variance.sum(0) @ f.square().sum(1) - explained) / variance / 2

    local = bound.scored(fit.model, subject, sources, weights, 0.0, variances, refit=False)
    curvature, stiffness = curvature_of(shared, subject, local, moments, gauss_newton=False)
    scale = stiffness.outer(stiffness).sqrt()
    torch.testing.assert_close(curvature / scale, hessian(loss, mean.flatten()) / scale, rtol=0, atol=2e-3)


def test_the_template_and_the_jitter_are_at_the_optimum():
    fit = vz.fit(TFA(2), vz.simulate(TFA(2), subjects=4, images=20, locations=343, jitter=1)[0], tol=1e-9)
    q, (centre_prior, _) = (
        fit.guide.template.centre(),
        fit.model.prior.distributions(fit.model.noise_variance),
    )
    leaves = [
        value.clone().requires_grad_() for value in (q.mean, q.stddev.log(), fit.model.centre_variance.log())
    ]
    template, jitter = Normal(leaves[0], leaves[1].exp()), (leaves[2] / 2).exp()
    elbo = -kl_divergence(template, centre_prior).sum()
    for subject in fit.guide.subjects:
        divergence = kl_divergence(subject.centre(), Normal(template.mean, jitter))
        elbo -= (divergence + template.variance / jitter**2 / 2).sum()
    assert max(gradient.abs().max() for gradient in torch.autograd.grad(elbo, leaves)) < 0.01
