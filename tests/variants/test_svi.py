"""SVI's own choices: optimisers, summed labels and minibatches."""

import numpy as np
import pyro
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO
from pyro.infer.autoguide import AutoNormal
from tfa.declared import Falling, HeavyTails
from variants.declared import Means, MeansGuide, Robust

import voxelzoo as vz
from voxelzoo.fitting.engines import build
from voxelzoo.inference import svi
from voxelzoo.inference.randomness import isolated
from voxelzoo.models import TFA, FunctionalSystems, Gaussian, Parcellation, Potts

SETTINGS = {"AdagradRMSProp": {"eta": 0.1}, "Adafactor": {"lr": 0.5}, "Adadelta": {"lr": 10.0}}
NOT_FOR_DENSE_VECTORS = {"SparseAdam", "LBFGS", "Muon"}
OPTIMISERS = [
    name
    for name in dir(pyro.optim)
    if name not in NOT_FOR_DENSE_VECTORS
    and (
        name in ("ClippedAdam", "AdagradRMSProp", "DCTAdam")
        or (
            isinstance(kind := getattr(torch.optim, name, None), type)
            and issubclass(kind, torch.optim.Optimizer)
        )
    )
]


@pytest.fixture(scope="module")
def study():
    return vz.fit(Means(), vz.Maps(np.random.default_rng(0).normal(3, 1, (2, 4, 30))), max_iter=0).data


@pytest.mark.parametrize("name", [*OPTIMISERS, "fused"])
def test_an_optimiser_keeps_its_training(name, study):
    settings = {"lr": 0.02, "fused": True} if name == "fused" else SETTINGS.get(name, {"lr": 0.02})
    guide, optimiser = MeansGuide(), getattr(pyro.optim, name.replace("fused", "Adam"))(settings)
    with isolated(0):
        svi = SVI(Means(), guide, optimiser, Trace_ELBO())
        for _ in range(5):
            svi.step(study)
        trained = pyro.poutine.trace(guide).get_trace(study).nodes["mean"]["fn"].mean
    assert trained.mean() > 1e-3
    torch.testing.assert_close(guide.clone().loc, trained)


def gradient(state, batches):
    for batch in batches:
        state.svi.loss_and_grads(state.svi.model, state.svi.guide, batch)
    leaves = [slot.leaf for slot in state.optimiser.slots().values() if slot.leaf is not None]
    return torch.cat([leaf.grad.flatten() for leaf in leaves if leaf.grad is not None]) / len(batches)


def engine_at(fit, dtype=torch.float64, **options):
    engine = build(fit.model, fit.data.replace(dtype=dtype), "svi", True, options, "cpu")
    return engine, engine.adopt(fit.model, fit.guide)


@pytest.fixture(scope="module")
def fused():
    model = Parcellation(3, emission=[Gaussian(), vz.models.VonMisesFisher()])
    data = vz.simulate(model, subjects=4, locations=60, conditions=5)[0]
    return vz.fit(model, vz.Fusion(data.datasets, weights=[1, 0.4]), restarts=1, max_iter=1)


def test_summing_labels_out_gives_the_elbo_at_the_best_guide(fused):
    engine, state = engine_at(fused)
    assert -state.svi.evaluate_loss(engine.study) == pytest.approx(fused.elbo, rel=1e-6)


@pytest.mark.parametrize(
    "sizes", [{"subject_batch": 2}, {"location_batch": 20}, {"subject_batch": 1, "location_batch": 30}]
)
def test_a_pass_of_minibatches_has_the_whole_gradient(fused, sizes):
    (whole, at_once), (engine, state) = engine_at(fused), engine_at(fused, **sizes)
    batches = list(engine.batches())
    assert len(batches) > 1
    torch.testing.assert_close(
        gradient(state, batches), gradient(at_once, [whole.study]), atol=1e-5, rtol=1e-5
    )


@pytest.mark.parametrize(
    ("model", "sizes"),
    [
        (Parcellation(3, Potts()), {"subject_batch": 1}),
        (FunctionalSystems(4, f_test=1), {"subject_batch": 1, "location_batch": 20}),
    ],
    ids=["Potts", "systems"],
)
def test_minibatches_of_coupled_labels_have_no_bias(model, sizes):
    fit = vz.fit(model, vz.simulate(model, subjects=2, locations=40, conditions=4)[0], restarts=1, max_iter=2)
    engine, state = engine_at(fit, fit.data.dtype, **sizes)
    with isolated(0):
        passes = [-np.mean([state.svi.evaluate_loss(batch) for batch in engine.batches()]) for _ in range(20)]
    assert np.mean(passes) == pytest.approx(fit.elbo, abs=4 * np.std(passes) / 20**0.5 + 1e-3 * abs(fit.elbo))


def test_minibatches_fit_systems():
    model = FunctionalSystems(5, f_test=1)
    data = vz.simulate(model, subjects=2, locations=60, conditions=5)[0]
    fit = vz.fit(model, data, "svi", subject_batch=1, location_batch=30, max_iter=25, tol=0, moves=False)
    start, best = fit.trace["elbo"][0], vz.fit(model, data, start=fit, moves=False).elbo
    assert fit.elbo - start > 0.5 * (best - start)


def test_locations_that_affect_each_other_are_not_cut_up():
    model = Parcellation(3, Potts())
    with pytest.raises(vz.InputError, match="independent"):
        vz.fit(model, vz.simulate(model, subjects=2, locations=40)[0], "svi", location_batch=10)


def test_images_are_cut_up_only_in_the_ways_that_a_program_scales(monkeypatch):
    monkeypatch.setattr(svi, "_FINAL_DRAWS", 3)
    monkeypatch.setattr(svi, "summarised", lambda guide, study: guide)
    images = vz.simulate(TFA(1), images=8, locations=27)[0]
    assert vz.fit(Robust(1), images, max_iter=1, tol=0, image_batch=4).iterations == 1
    with pytest.raises(vz.InputError, match="a batch as 33% of the data"):
        vz.fit(Robust(1), images, max_iter=0, location_batch=9)


def test_batches_take_a_part_that_is_given_all_of_the_data_but_no_guide_of_ones_own(monkeypatch):
    monkeypatch.setattr(svi, "_FINAL_DRAWS", 3)
    monkeypatch.setattr(svi, "summarised", lambda guide, study: guide)
    images = vz.simulate(TFA(1), images=8, locations=27)[0]
    fit = vz.fit(TFA(1, noise=Falling()), images, max_iter=1, tol=0, image_batch=4, location_batch=14)
    assert fit.posterior["growth"] != 0
    with pytest.raises(vz.InputError, match="program of your own"):
        vz.fit(TFA(1, noise=HeavyTails()), images, image_batch=4)
    with pytest.raises(vz.InputError, match="program of your own"):
        vz.fit(
            TFA(1), images, "svi", start=vz.fit(TFA(1), images, guide=AutoNormal, max_iter=0), image_batch=4
        )
