"""The noise, weights, prior and shape of TFA are fitted as they are declared."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import pyro
import pytest
import torch
import xarray as xr
from pyro.infer import Trace_ELBO
from scipy.stats import multivariate_normal
from support import monte_carlo
from tfa import declared as own
from tfa.cases import centre_errors, pairing

import voxelzoo as vz
from voxelzoo.inference import completing, svi
from voxelzoo.inference.held import HeldSVI
from voxelzoo.models import TFA, AutoregressiveWeights, ConditionWeights, LocationNoise, SourcePrior
from voxelzoo.models.distributions.autoregressive import Autoregressive

SMALL = {"images": 30, "locations": 216}


@dataclass
class Variant:
    """`error` takes the posterior and the truth, and must be below `within`."""

    named: str
    model: TFA
    planted: TFA
    error: object
    within: float
    sizes: dict = field(default_factory=dict)

    @cached_property
    def simulated(self):
        return vz.simulate(self.planted, **SMALL | self.sizes)

    @cached_property
    def fitted(self):
        return vz.fit(self.model, self.simulated[0], max_iter=250, tol=0)


def learning(slot, part, name, value, within, n_sources=1, settings=None, **sizes):
    """A variant whose parameter `name` is planted at `value`."""
    model, planted = (
        TFA(n_sources, **{slot: each}, **settings or {}) for each in (part, part.replace(**{name: value}))
    )

    def error(posterior, truth):
        return float(abs(posterior[name] / truth[name] - 1).max())

    return Variant(f"{type(part).__name__}.{name}", model, planted, error, within, sizes)


def scale_error(posterior, truth):
    first, second = posterior["scale"].to_numpy()[0, pairing(posterior, truth)]
    return abs(np.log(first / second / 4))


VARIANTS = [
    learning("noise", own.HeavyTails(), "degrees", 3.0, 0.2),
    learning("noise", own.Falling(), "growth", 0.1, 0.1),
    learning("weights", own.Trend(), "rise", 3.0, 0.25, settings={"scaling": "none"}, subjects=2, jitter=1),
    learning("prior", own.LearnedWidths(), "typical", 3.0, 0.05, n_sources=2, noise=0.2),
    learning("shape", own.Plateau(), "power", 2.0, 0.15, noise=0.2),
    Variant(
        "OwnScales.distribution",
        *[TFA(2, weights=own.OwnScales())] * 2,
        scale_error,
        0.5,
        {"given": {"scale": [2.0, 0.5]}, "images": 60, "noise": 0.2},
    ),
]

each_variant = pytest.mark.parametrize(
    "variant", [pytest.param(v, id=v.named, marks=pytest.mark.xdist_group(v.named)) for v in VARIANTS]
)


def plain_elbo(fit, study, repeats=30):
    model, guide, loss = fit.model.clone(), fit.guide.clone(), Trace_ELBO()
    return monte_carlo(lambda: loss.loss(model, guide, study), repeats=repeats)


@each_variant
def test_it_is_recovered_by_learning(variant):
    truth, start = variant.simulated[1], variant.fitted.posterior.copy()
    for name, slot in variant.model.slots():
        start[name.partition(".")[2]] = slot.current().item()
    if "scale" in start:
        start["scale"] = xr.ones_like(start["scale"])
    assert variant.error(variant.fitted.posterior, truth) < variant.within < variant.error(start, truth)


@each_variant
def test_its_elbo_is_pyros_and_it_is_saved_whole(variant, tmp_path):
    (fit := variant.fitted).save(tmp_path / "fit.nc")
    loaded = vz.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.posterior.load(), fit.posterior)
    elbo, error = plain_elbo(loaded, fit.data)
    assert fit.elbo == pytest.approx(elbo, abs=4 * np.hypot(error, fit.elbo_error) + 0.05)


@each_variant
def test_it_compares_and_other_methods_refuse_it(variant, monkeypatch):
    monkeypatch.setattr(svi, "_FINAL_DRAWS", 3)
    images = variant.simulated[0]
    assert variant.fitted.method == "svi"
    with pytest.raises(vz.InputError, match=variant.named):
        vz.fit(variant.model, images, "closed-form")
    with pytest.raises(vz.InputError, match='Use "svi"'):
        vz.fit(variant.model, images, "bbvi")
    table = vz.compare(variant.model, images, max_iter=2).table
    assert np.isfinite(table[["elbo", "held_out"]]).all(axis=None)


@each_variant
def test_new_images_keep_the_sources_and_the_parameters(variant, monkeypatch):
    fit, images = variant.fitted, variant.simulated[0]
    monkeypatch.setattr(HeldSVI, "defaults", HeldSVI.defaults.replace(max_iter=40))
    monkeypatch.setattr(svi, "_FINAL_DRAWS", 3)
    with pytest.warns(vz.ConvergenceWarning):
        new = fit.transform(images.select(images.subjects[-1:]))
    old = fit.posterior.isel(subject=[-1], missing_dims="ignore")
    for name in {"centre", "subject_centre", "width", "noise_sd", variant.named.partition(".")[2]} & set(old):
        np.testing.assert_allclose(new[name], old[name], rtol=1e-6, err_msg=name)
    assert (abs(new["weight"] - old["weight"]) / old["weight_sd"]).mean() < 1.5


@pytest.mark.filterwarnings("ignore:Converting a tensor with requires_grad")
def test_source_images_and_scores_have_a_shapes_fitted_values(monkeypatch):
    monkeypatch.setattr(svi, "_FINAL_DRAWS", 3)
    monkeypatch.setattr(completing, "_DRAWS_OF_SITES", 0)
    images = vz.simulate(TFA(1), images=8, locations=27)[0]
    fit = vz.fit(TFA(1, shape=own.Lifted()), images, max_iter=3, tol=0)
    q = fit.posterior
    peak = vz.tfa.source_images(fit, q["centre"].to_numpy()).item()
    assert peak == pytest.approx(float(q["floor"] + q["height"]))
    raised = replace(fit, model=fit.model.with_values({"stored.param_floor": torch.tensor(5.0)}))
    assert vz.tfa.held_out_r2(raised, images) < vz.tfa.held_out_r2(fit, images)
    assert not pyro.get_param_store().keys()


@pytest.mark.parametrize(
    "variant", [pytest.param(VARIANTS[-1], marks=pytest.mark.xdist_group(VARIANTS[-1].named))]
)
def test_a_lone_subjects_own_site_does_not_make_a_group_of_it(variant):
    fit = variant.fitted
    np.testing.assert_array_equal(vz.tfa.source_images(fit, subject="01"), vz.tfa.source_images(fit))


def test_the_autoregressive_density_and_draws_are_those_of_its_covariance():
    link = torch.tensor([0, 0.8, 0.8, 0, 0.8]).double()
    run, time = np.array([0, 0, 0, 1, 1]), np.arange(5)
    covariance = 4 * 0.8 ** abs(time - time[:, None]) * (run == run[:, None])
    chain = Autoregressive(torch.ones(5, 1).double(), torch.tensor(2.0), link)
    with torch.random.fork_rng():
        torch.manual_seed(0)
        draws = chain.sample((20_000,))
    np.testing.assert_allclose(np.cov(draws[..., 0].T), covariance, atol=0.15)
    expected = multivariate_normal(np.ones(5), covariance).logpdf(draws[:9, :, 0])
    np.testing.assert_allclose(chain.log_prob(draws[:9]), expected)


each_engine = pytest.mark.parametrize(
    "options", [{}, {"method": "svi", "max_iter": 200, "tol": 0}], ids=["exact", "svi"]
)


@each_engine
def test_each_subjects_autocorrelation_comes_back(options):
    planted = AutoregressiveWeights().replace(autocorrelation=[0.9, -0.3])
    images = vz.simulate(TFA(2, weights=planted), subjects=2, images=200, locations=125, jitter=1)[0]
    found = vz.fit(TFA(2, weights=AutoregressiveWeights()), images, **options).posterior
    np.testing.assert_allclose(found["autocorrelation"], [0.9, -0.3], atol=0.1)


def test_autoregressive_weights_are_nearer_the_truth():
    model = TFA(2, weights=AutoregressiveWeights().replace(autocorrelation=0.95), scaling="none")
    images, truth = vz.simulate(model, images=200, locations=216, noise=2)
    fits = [vz.fit(each, images).posterior for each in (TFA(2, scaling="none"), model)]
    plain, linked = (np.square(q["weight"][:, pairing(q, truth)].data - truth["weight"]).mean() for q in fits)
    assert linked < 0.5 * plain


def test_images_are_not_linked_across_runs_or_gaps():
    values, places = np.random.default_rng(0).normal(size=(2, 5, 8)), np.argwhere(np.ones((2, 2, 2)))
    images = vz.Images([list(values)], places).select(images=[[0, 1, 3, 4, 5, 6]])
    fit = vz.fit(TFA(1, weights=AutoregressiveWeights()), images, max_iter=0)
    assert fit.data.subjects[0].follows.tolist() == [False, True, False, True, False, True]


@each_engine
def test_each_locations_noise_comes_back(options):
    model = TFA(2, noise=LocationNoise())
    images, truth = vz.simulate(model, images=100, locations=216)
    images.values[0][:, 3] = np.nan
    with pytest.warns(vz.InputWarning, match="1 of 216"):
        fits = [vz.fit(model, images, **options | stop) for stop in ({"max_iter": 0}, {})]
    start, end = (
        abs(np.log(fit.posterior["location_noise_sd"] / truth["location_noise_sd"])) for fit in fits
    )
    assert np.flatnonzero(np.isnan(end)).tolist() == [3]
    assert end.mean() < 0.08 < start.mean()


def test_a_few_wild_locations_do_not_draw_sources_to_them(tmp_path):
    images, truth = vz.simulate(TFA(3), images=60, locations=512, noise=0.3)
    images.values[0][:, ::40] += np.random.default_rng(0).normal(0, 5, (60, 13))
    plain, uneven = vz.fit(TFA(3), images), vz.fit(TFA(3, noise=LocationNoise()), images)
    assert centre_errors(uneven.posterior, truth).max() < 0.5 < centre_errors(plain.posterior, truth).max()
    images.values[0][:, :3] = np.nan  # the rest must keep their own precisions
    with pytest.warns(vz.InputWarning, match="3 of 512"):
        again = uneven.transform(images.select(images=[[4]]))
    np.testing.assert_allclose(again["location_noise_sd"][3:], uneven.posterior["location_noise_sd"][3:])
    np.testing.assert_allclose(again["weight"][0], uneven.posterior["weight"][4], atol=0.05)
    uneven.write(tmp_path)
    assert list(tmp_path.glob("sub-01_noise_sd.*"))


@each_engine
def test_the_effects_of_conditions_come_back(options):
    model = TFA(2, weights=ConditionWeights(), prior=SourcePrior(weight_sd=0.3), scaling="none")
    images, truth = vz.simulate(model, images=120, locations=216, noise=0.3)
    found = vz.fit(TFA(2, weights=ConditionWeights()), images, **options).posterior
    effect = truth["condition_effect"] - truth["condition_effect"].mean("condition")
    assert found["condition"].to_numpy().tolist() == ["c1", "c2", "c3", "c4"]
    np.testing.assert_allclose(found["condition_effect"][:, pairing(found, truth)], effect, atol=0.2)


def test_conditions_that_are_missing_or_new(tmp_path):
    model = TFA(1, weights=ConditionWeights())
    made = vz.simulate(model, subjects=2, images=6, locations=64, jitter=1)[0]
    labelled = lambda labels: vz.Images(made.values, space=made.spaces, conditions=labels)  # noqa: E731
    fit = vz.fit(model, labelled([["a", "b", None] * 2, ["a", None] * 3]))
    lacking = np.isnan(fit.posterior["condition_effect"].isel(source=0)).to_pandas().stack()
    assert lacking[lacking].index.tolist() == [("02", "b")]
    fit.write(tmp_path)
    assert (tmp_path / "sub-01_conditions.tsv").read_text().startswith("condition\tsource_1\na\t")
    with pytest.warns(vz.InputWarning, match="no condition z"):
        xr.testing.assert_identical(fit.transform(labelled(["z"] * 6)), fit.transform(labelled(None)))
    for labels, message in ((None, "have no conditions"), (list("abcdef"), "one image of each")):
        with pytest.raises(vz.InputError, match=message):
            vz.fit(model, labelled(labels))


def test_batches_of_the_new_parts_are_unbiased():
    model = TFA(1, noise=LocationNoise(), weights=AutoregressiveWeights())
    fit = vz.fit(model, vz.simulate(model, images=6, locations=27)[0])
    (subject,) = fit.data.subjects
    blocks = [
        subject.batch(r, c) for r in torch.arange(6).view(3, 2).T for c in torch.arange(27).view(9, 3).T
    ]
    parts = [plain_elbo(fit, fit.data.replace(subjects=[block]), 2)[0] for block in blocks]
    assert np.mean(parts) == pytest.approx(plain_elbo(fit, fit.data, 2)[0], rel=1e-4)


@pytest.mark.parametrize(
    "parts",
    [{"noise": LocationNoise()}, {"weights": AutoregressiveWeights()}, {"weights": ConditionWeights()}],
    ids=repr,
)
def test_the_black_box_method_refuses_the_new_parts(parts):
    with pytest.raises(vz.InputError, match='Use "svi"'):
        vz.fit(TFA(1, **parts), vz.simulate(TFA(1, **parts), images=8, locations=27)[0], "bbvi")


def test_a_shapes_own_moments_are_not_trusted_to_weigh_locations():
    model = TFA(1, shape=own.OwnMoments(), noise=LocationNoise())
    with pytest.raises(vz.InputError, match=r"OwnMoments\.moments"):
        vz.fit(model, vz.simulate(model, images=8, locations=27)[0], "closed-form")
