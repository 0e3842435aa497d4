"""Pyro's own tools work on the models."""

import numpy as np
import pyro
import pytest
import torch
from pyro import poutine
from pyro.infer import MCMC, NUTS, SVI, Predictive, Trace_ELBO, TraceEnum_ELBO
from pyro.infer.autoguide import AutoNormal, init_to_value
from test_arviz import each_family

import voxelzoo as vz
from voxelzoo.inference.randomness import isolated
from voxelzoo.models import RBM, TFA, FunctionalSystems, Parcellation, Potts


@pytest.fixture(autouse=True)
def private_pyro():
    with isolated(0), pyro.get_param_store().scope():
        yield


def observed(fit):
    trace = poutine.util.prune_subsample_sites(poutine.trace(fit.model.clone()).get_trace(fit.data))
    name = [name for name in trace.observation_nodes if not trace.nodes[name]["infer"].get("is_auxiliary")][
        -1
    ]
    return name, trace.nodes[name]["value"]


@each_family
@pytest.mark.parametrize("parallel", [False, True])
def test_predictive_draws_resemble_the_data(case, parallel):
    fit, (name, data) = case.fitted, observed(case.fitted)
    predictive = Predictive(fit.model.clone(), guide=fit.guide.clone(), num_samples=10, parallel=parallel)
    mean = predictive(fit.data.without_values())[name].mean(0)
    assert np.corrcoef(mean.flatten(), data.flatten())[0, 1] > 0.4


@each_family
def test_render_model_shows_the_data(case):
    assert (
        observed(case.fitted)[0] in pyro.render_model(case.fitted.model.clone(), (case.fitted.data,)).source
    )


@each_family
def test_conditioning_on_the_data_is_observing_it(case):
    fit = vz.fit(case.model, vz.simulate(case.model, subjects=1, locations=125)[0], restarts=1, max_iter=2)
    name, data = observed(fit)
    model = poutine.replay(fit.model.clone(), poutine.trace(fit.guide.clone()).get_trace(fit.data))
    conditioned = poutine.trace(poutine.condition(model, {name: data})).get_trace(fit.data.without_values())
    plain = poutine.trace(model).get_trace(fit.data)
    first, second = (
        trace.nodes[name]["fn"].log_prob(trace.nodes[name]["value"]) for trace in (conditioned, plain)
    )
    torch.testing.assert_close(first, second)


@pytest.fixture(scope="module")
def small():
    return vz.fit(TFA(1), vz.simulate(TFA(1), images=8, locations=64, noise=0.2)[0])


def means(fit):
    q = fit.guide.subjects[0]
    return {"centre_0": q.centre().mean, "log_width_0": q.log_width().mean, "weight_0": q.weight().mean}


def assert_near(centre, fit):
    ours = fit.guide.subjects[0].centre()
    assert ((centre - ours.mean).abs() < 3 * ours.stddev).all()


def test_an_autoguide_finds_the_same_source(small):
    model, start = small.model.clone(), {name: value.float() + 0.3 for name, value in means(small).items()}
    guide = AutoNormal(model, init_loc_fn=init_to_value(values=start))
    svi = SVI(model, guide, pyro.optim.ClippedAdam({"lr": 0.05, "lrd": 0.99}), Trace_ELBO())
    for _ in range(250):
        svi.step(small.data)
    assert_near(guide.median()["centre_0"], small)


def test_nuts_finds_the_same_source(small):
    start = {name: value.float() + 0.3 for name, value in means(small).items()}
    kernel = NUTS(small.model.clone(), init_strategy=init_to_value(values=start), max_tree_depth=4)
    mcmc = MCMC(kernel, num_samples=50, warmup_steps=40, disable_progbar=True)
    mcmc.run(small.data)
    assert_near(mcmc.get_samples()["centre_0"].mean(0), small)


def stock_enumeration(model):
    fit = vz.fit(model, vz.simulate(model, subjects=2, locations=49)[0], restarts=1, max_iter=2)

    def labels_only(site):
        return {"enumerate": "parallel"} if site["name"].startswith(("label_", "system_")) else {}

    guide = poutine.infer_config(fit.guide.clone(), labels_only)
    return fit, -TraceEnum_ELBO(max_plate_nesting=1).loss(fit.model.clone(), guide, fit.data)


def test_stock_enumeration_is_right_for_independent_labels():
    fit, elbo = stock_enumeration(Parcellation(3))
    assert elbo == pytest.approx(fit.elbo, rel=1e-5)


@pytest.mark.parametrize(
    "model", [Parcellation(3, Potts()), Parcellation(3, RBM()), FunctionalSystems(4)], ids=repr
)
def test_stock_enumeration_of_coupled_labels_raises(model):
    with pytest.raises(vz.InputError, match="affect each other"):
        stock_enumeration(model)


def test_an_autoguide_takes_over_the_continuous_sites_of_systems():
    model = FunctionalSystems(3, f_test=1)
    data = vz.simulate(model, subjects=1, locations=30, conditions=4)[0]
    exact = vz.fit(model, data, restarts=1)
    fit = vz.fit(model, data, guide=AutoNormal, start=exact, max_iter=2)
    assert {"profile", "amplitude_0"} <= set(fit.guide.completion.covered)
    assert (fit.posterior["label"] == exact.posterior["label"]).all()
    np.testing.assert_allclose(fit.posterior["profile"], exact.posterior["profile"], atol=0.06)
