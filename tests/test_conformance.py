"""One suite over every model, guide and engine. Each family lists its variants in its `cases.py`."""

import random

import numpy as np
import pyro
import pytest
import torch
import xarray as xr
from parcellation.cases import CASES as PARCELLATION
from pyro import poutine
from support import assert_same, monte_carlo, pyro_elbo
from systems.cases import CASES as SYSTEMS
from tfa.cases import CASES as TFA

import voxelzoo as vz
from voxelzoo.fitting.checkpoints import Checkpointer
from voxelzoo.inference.estimator import enumerated

CASES = [*PARCELLATION, *SYSTEMS, *TFA]


def each(choose):
    """Parametrise by case, keeping a case's tests in one process, where they share its fit."""
    return [
        pytest.param(case, *rest, id="-".join([case.name, *rest]), marks=pytest.mark.xdist_group(case.name))
        for case in CASES
        for rest in choose(case)
    ]


every_case = pytest.mark.parametrize("case", each(lambda case: [()]))
every_exact_case = pytest.mark.parametrize("case", each(lambda case: [()] * case.monotone))
every_stochastic = pytest.mark.parametrize(("case", "method"), each(lambda c: zip(c.stochastic)))
every_method = pytest.mark.parametrize(
    ("case", "method"), each(lambda c: zip(["closed-form", *c.stochastic]))
)


def assert_agrees(case, fit, estimate):
    mean, error = estimate
    slack = 4 * error + 1e-6 * abs(fit.elbo)
    assert -slack < mean - fit.elbo < case.gap(fit) + slack


@every_case
def test_pyros_elbo_is_the_engines(case):
    assert_agrees(case, case.fitted, pyro_elbo(case.fitted))


@every_case
def test_svis_objective_is_the_engines(case):
    fit = case.fitted
    model, guide, loss = enumerated(fit.model.clone(), fit.guide.clone(), particles=4)
    study = fit.data.replace(dtype=torch.float64)
    assert_agrees(case, fit, monte_carlo(lambda: loss.loss(model, guide, study)))


@every_exact_case
def test_the_elbo_does_not_fall(case):
    elbo = case.fitted.trace["elbo"].to_numpy()
    assert elbo[-1] > elbo[0]
    assert np.diff(elbo).min() > -1e-7 * abs(elbo[-1])


@every_case
def test_closed_form_recovers_the_truth(case):
    """A start can have the labels right already. The fit must then explain the data better than it does."""
    fit, truth = case.fitted, case.planted[1]
    assert fit.converged
    assert case.recovery(fit, truth) >= case.enough
    if case.monotone:
        assert fit.elbo > fit.trace["elbo"][0] + 0.1
    else:
        assert case.recovery(case.fit(max_iter=0), truth) < case.enough


@every_stochastic
def test_stochastic_methods_recover_the_truth_and_hand_over(case, method):
    fit = case.fit(method)
    assert case.recovery(fit, case.planted[1]) >= case.enough
    assert_agrees(case, fit, pyro_elbo(fit, particles=4))
    polished = case.fit(start=fit, restarts=1)
    assert polished.trace["elbo"][0] == pytest.approx(fit.elbo, rel=1e-6)
    if case.monotone:
        start = fit.trace["elbo"][0]
        assert fit.elbo - start > 0.5 * (polished.elbo - start) > 0


@every_stochastic
def test_stochastic_methods_carry_on_from_closed_form(case, method):
    fit = case.fit(method, start=case.fitted, restarts=1, max_iter=2, tol=0)
    assert fit.trace["iteration"].tolist() == [0, 1, 2]
    assert fit.trace["elbo"][0] == pytest.approx(case.fitted.elbo, rel=1e-6)


def global_state():
    return [
        torch.get_rng_state(),
        np.random.get_state(),
        random.getstate(),
        str(torch.get_default_dtype()),
        torch.get_num_threads(),
        pyro.settings.get(),
        {name: value.detach().clone() for name, value in pyro.get_param_store().items()},
    ]


@every_method
def test_a_seed_repeats_and_no_global_state_changes(case, method):
    with pyro.get_param_store().scope():
        pyro.param("the_users_own", torch.ones(2))
        before, declared = global_state(), case.model.clone()
        first = case.fit(method, seed=3, restarts=1, max_iter=3, tol=0)
        assert_same(before, global_state())
    assert_same(declared, case.model)
    torch.rand(1)
    second = case.fit(method, seed=3, restarts=1, max_iter=3, tol=0)
    assert first.iterations == 3
    assert first.trace["elbo"].tolist() == second.trace["elbo"].tolist()
    assert_same([first.model, first.guide], [second.model, second.guide])


@every_case
def test_saving_loses_nothing(case, tmp_path):
    fit = case.fitted
    fit.save(tmp_path / "fit.nc")
    loaded = vz.load(tmp_path / "fit.nc")
    for name in ("model", "guide", "layout", "settings", "attempts"):
        assert_same(getattr(fit, name), getattr(loaded, name), name)
    assert_same(fit.data.without_values(), loaded.data)
    assert loaded.summary() == fit.summary()
    xr.testing.assert_identical(loaded.posterior, fit.posterior)
    resumed = case.fit(start=loaded, restarts=1, max_iter=0)
    assert resumed.elbo == pytest.approx(fit.elbo, rel=1e-6)


@every_method
def test_an_interrupted_fit_ends_where_an_unbroken_one_does(case, method, tmp_path, monkeypatch):
    """It is stopped within the first start, within the second, and just before the end."""
    options, passes = {"restarts": 2, "max_iter": 3, "tol": 0}, []
    save = Checkpointer.__call__
    monkeypatch.setattr(Checkpointer, "__call__", lambda *_: passes.append(None))
    unbroken = case.fit(method, checkpoint=tmp_path / "unused.nc", **options)
    stops = [2, len(passes) // 2 + 1, len(passes) - 1]
    passes.clear()

    def stopping(checkpointer, engine, search):
        passes.append(None)
        if len(passes) in stops:
            save(checkpointer, engine, search)
            raise KeyboardInterrupt

    monkeypatch.setattr(Checkpointer, "__call__", stopping)
    options["checkpoint"] = vz.Checkpoint(tmp_path / "checkpoint.nc", every=0)
    for _ in set(stops):
        with pytest.raises(KeyboardInterrupt):
            case.fit(method, **options)
    resumed = case.fit(method, **options)
    assert len(passes) == stops[-1] + 1
    assert resumed.trace["elbo"].to_numpy() == pytest.approx(unbroken.trace["elbo"].to_numpy(), rel=1e-9)
    assert_same([resumed.model, resumed.guide], [unbroken.model, unbroken.guide], rtol=1e-6)


@every_case
def test_the_posterior_is_finite(case):
    for name, values in case.fitted.posterior.items():
        assert np.isfinite(values).all(), name


@every_case
def test_transform_gives_back_the_fitted_subjects(case):
    again = case.fitted.transform(case.data)
    name = "label" if "label" in again else "weight"
    close = np.isclose(again[name], case.fitted.posterior[name], atol=0.05)
    assert close.mean() > 0.95


@every_case
def test_the_guide_has_the_models_latent_sites_in_order(case):
    def latent(program):
        trace = poutine.util.prune_subsample_sites(poutine.trace(program).get_trace(case.fitted.data))
        return trace.stochastic_nodes

    with torch.random.fork_rng():
        assert latent(case.fitted.guide.clone()) == latent(case.fitted.model.clone())
