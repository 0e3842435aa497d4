"""A variant is fitted as it is declared."""

import html
from dataclasses import dataclass, field
from functools import cached_property, partial

import numpy as np
import pyro
import pytest
import torch
import xarray as xr
from pyro.infer import Trace_ELBO
from pyro.infer.autoguide import AutoDiagonalNormal, AutoNormal
from scipy.stats import multivariate_normal
from support import label_agreement, monte_carlo
from variants import declared as own

import voxelzoo as vz
from voxelzoo.models import TFA, FunctionalSystems, Gaussian, Parcellation

MAPS = {"subjects": 2, "locations": 200, "conditions": 6}
SYSTEMS = {"subjects": 1, "locations": 100, "conditions": 8}
IMAGES = {"images": 30, "locations": 216}


@dataclass
class Variant:
    """`error` takes the fit and the truth, and must be below `within`. `named` is in closed form's way."""

    name: str
    model: object
    sizes: dict
    named: str | None
    error: object
    within: float
    planted: object = None
    options: dict = field(default_factory=dict)

    @cached_property
    def simulated(self):
        return vz.simulate(self.planted or self.model, **self.sizes)

    def fit(self, **options):
        return vz.fit(self.model, self.simulated[0], **({"restarts": 1} | self.options | options))

    @cached_property
    def fitted(self):
        return self.fit()


def relative(name):
    return lambda fit, truth: abs(abs(float(fit.posterior[name] / truth[name])) - 1)


def largest_profile(fit, truth):
    return float(abs(fit.posterior["profile"]).max())


def exact_means(fit, truth):
    """The worst distance from the conjugate posterior, in its standard deviations."""
    values = np.concatenate([subject.values for subject in fit.data.subjects])
    sd = (len(values) + 1) ** -0.5
    errors = fit.posterior["mean"] - values.sum(0) * sd**2, fit.posterior["mean_sd"] - sd
    return float(np.abs(errors).max() / sd)


def width_error(fit, truth):
    return abs(float(fit.posterior["log_width"].item() - truth["log_width"].item()))


def planted_outliers():
    store = vz.fit(own.Outliers(), vz.Maps(np.random.default_rng(0).normal(size=(1, 4, 9))), max_iter=0).model
    return store.with_values({"stored.param_gap": torch.tensor(3.0)})


VARIANTS = [
    Variant(
        "latent site",
        Parcellation(3, emission=own.Offset()),
        MAPS,
        "baseline",
        relative("baseline_sd"),
        0.2,
        Parcellation(3, emission=own.Offset().replace(baseline_sd=0.8)),
    ),
    Variant(
        "shared latent",
        Parcellation(3, emission=own.SharedNoise()),
        MAPS | {"given": {"noise": 0.4}},
        "SharedNoise.noise",
        lambda fit, _: abs(float(fit.posterior["noise"]) - 0.4),
        0.03,
    ),
    Variant("prior in an emission", Parcellation(3, emission=own.Shrunk()), MAPS, None, largest_profile, 1.0),
    Variant(
        "arrangement",
        Parcellation(2, own.Gradient()),
        MAPS,
        None,
        relative("slope"),
        0.25,
        Parcellation(2, own.Gradient().replace(slope=4.0)),
    ),
    Variant(
        "parcellation factor",
        own.Pulled(3, emission=Gaussian()),
        MAPS,
        "Pulled.forward",
        largest_profile,
        0.1,
    ),
    Variant(
        "systems factor",
        own.Sparse(6),
        SYSTEMS,
        "Sparse.forward",
        lambda fit, _: float(fit.posterior["profile"].mean()),
        0.1,
        options={"max_iter": 300},
    ),
    Variant(
        "TFA factor",
        own.Narrow(1),
        IMAGES,
        "Narrow.forward",
        lambda fit, _: abs(fit.posterior["log_width"].item() - 3),
        0.05,
    ),
    Variant(
        "likelihood",
        own.Robust(1),
        IMAGES,
        "Robust.forward",
        relative("degrees"),
        0.2,
        own.Robust(1).replace(degrees=3.0),
    ),
    Variant(
        "signal layer",
        FunctionalSystems(6, signal=own.Louder(noise_modes=0)),
        SYSTEMS,
        "Louder.regressors",
        relative("growth"),
        0.3,
        FunctionalSystems(6, signal=own.Louder(noise_modes=0).replace(growth=0.5)),
        {"max_iter": 300},
    ),
    Variant("images", TFA(1, shape=own.Cauchy()), IMAGES | {"noise": 0.2}, None, width_error, 0.1),
    Variant("new model", own.Means(), {"subjects": 3}, "Means.forward", exact_means, 0.3),
    Variant(
        "discrete sites",
        own.Outliers(),
        {"subjects": 2, "locations": 100},
        "Outliers.forward",
        relative("gap"),
        0.1,
        planted_outliers(),
    ),
    *(
        Variant(
            name, own.Means(), {"subjects": 3}, "Means.forward", exact_means, 0.3, options={"guide": guide}
        )
        for name, guide in {
            "autoguide": AutoNormal,
            "autoguide with a module's parameter": AutoDiagonalNormal,
            "guide": own.MeansGuide(),
        }.items()
    ),
]


def these(*names):
    """Parametrise by variant, keeping a variant's tests in one process, where they share its fit."""
    chosen = [variant for variant in VARIANTS if variant.name in names or not names]
    marked = [pytest.param(own, id=own.name, marks=pytest.mark.xdist_group(own.name)) for own in chosen]
    return pytest.mark.parametrize("variant", marked)


each_variant = these()


def plain_elbo(fit, study=None):
    """Pyro's plainest estimate and its standard error."""
    model, guide, loss = fit.model.clone(), fit.guide.clone(), Trace_ELBO()
    return monte_carlo(lambda: loss.loss(model, guide, study or fit.data), repeats=60)


def assert_pyro_agrees(fit, study=None):
    elbo, error = plain_elbo(fit, study)
    assert fit.elbo == pytest.approx(elbo, abs=4 * np.hypot(error, fit.elbo_error) + 0.05)


@each_variant
def test_the_elbo_is_pyros(variant):
    assert_pyro_agrees(variant.fitted)


@each_variant
def test_it_is_recovered_by_learning(variant):
    # SVI's start may take steps of its own.
    unlearned = variant.fit(max_iter=0, **({"learning_rate": 1e-9} if variant.named else {}))
    truth = variant.simulated[1]
    assert variant.error(variant.fitted, truth) < variant.within < variant.error(unlearned, truth)


@each_variant
def test_closed_form_applies_or_names_the_override(variant):
    fit = variant.fitted
    assert fit.method == ("svi" if variant.named else "closed-form")
    if variant.named:
        assert variant.named in repr(fit)
        with pytest.raises(vz.InputError, match=variant.named):
            vz.fit(variant.model, variant.simulated[0], "closed-form")


@each_variant
def test_it_is_saved_whole(variant, tmp_path):
    variant.fitted.save(tmp_path / "fit.nc")
    loaded = vz.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.posterior.load(), variant.fitted.posterior.load())
    assert plain_elbo(loaded, variant.fitted.data) == pytest.approx(plain_elbo(variant.fitted), rel=1e-5)
    assert not pyro.get_param_store().keys()


@each_variant
def test_it_compares(variant):
    methods = {"svi": variant.options} if "guide" in variant.options else None
    table = vz.compare(variant.model, variant.simulated[0], methods, held_out=False, max_iter=5).table
    assert table["method"].tolist() == (["svi"] if variant.named else ["closed-form", "svi"])
    assert np.isfinite(table["elbo"]).all()


def test_a_new_models_elbo_reaches_its_evidence():
    data = vz.simulate(own.Means(), subjects=3)[0]
    evidence = multivariate_normal(cov=np.eye(12) + 1).logpdf(np.concatenate(data.raw).T).sum()
    options = {"optim": pyro.optim.ClippedAdam(lambda name: {"lr": 0.05}), "loss": Trace_ELBO(2)}
    fit = vz.fit(own.Means(), data, guide=own.means_guide, **options)
    assert fit.elbo == pytest.approx(evidence, abs=0.4)
    assert fit.summary()["settings"]["loss"] == "Trace_ELBO(2)"


def test_a_guides_code_is_asked_for_after_loading(tmp_path):
    data, guide = vz.simulate(own.Means(), subjects=3)[0], partial(AutoNormal, init_scale=0.2)
    (fit := vz.fit(own.Means(), data, guide=guide, max_iter=60)).save(tmp_path / "fit.nc")
    loaded = vz.load(tmp_path / "fit.nc")
    with pytest.raises(vz.InputError, match="not its code"):
        loaded.guide(fit.data)
    assert_pyro_agrees(again := vz.fit(loaded.model, data, guide=guide, start=loaded, max_iter=0))
    assert again.elbo == pytest.approx(fit.elbo, abs=5 * fit.elbo_error)


def test_an_autoguide_fills_a_familys_posterior():
    data = vz.simulate(TFA(2), **IMAGES)[0]
    exact, fit = vz.fit(TFA(2), data), vz.fit(TFA(2), data, guide=AutoNormal)
    assert_pyro_agrees(fit)
    assert fit.elbo == pytest.approx(exact.elbo, abs=3)
    ours, theirs = exact.posterior, fit.posterior
    assert (abs(theirs["centre"] - ours["centre"]) < ours["centre_sd"]).all()
    np.testing.assert_allclose(theirs["centre_sd"], ours["centre_sd"], rtol=0.4)


@these("latent site", "shared latent", "parcellation factor")
def test_new_subjects_are_fitted_as_declared(variant):
    fit, data = variant.fitted, variant.simulated[0]
    new = fit.transform(data.select(subjects=["02"]))
    np.testing.assert_allclose(new["profile"], fit.posterior["profile"])
    assert abs(new["membership"][0] - fit.posterior["membership"][1]).mean() < 0.02


def test_a_checkpoint_resumes_an_automatic_guide(tmp_path):
    data, checkpoint = vz.simulate(own.Means(), subjects=3)[0], vz.Checkpoint(tmp_path / "at.nc", every=0)
    first, resumed = (vz.fit(own.Means(), data, max_iter=4, checkpoint=checkpoint) for _ in range(2))
    xr.testing.assert_allclose(first.posterior, resumed.posterior)


def test_labels_that_cannot_be_enumerated_are_drawn():
    data, truth = vz.simulate(Parcellation(2), **MAPS)
    with pytest.warns(vz.ConvergenceWarning, match="cannot be enumerated"):
        fit = vz.fit(Parcellation(2, own.Chain()), data, max_iter=10, tol=0)
    assert_pyro_agrees(fit)
    assert label_agreement(fit, truth) > 0.8


def test_a_factor_is_not_ranked_against_a_density():
    models = [Parcellation(3, emission=Gaussian()), own.Pulled(3, emission=Gaussian())]
    comparison = vz.compare(models, vz.simulate(models[0], **MAPS)[0], "svi", max_iter=3)
    assert comparison.ranked_by == "held_out"


@these("new model")
def test_a_new_models_draws_go_to_arviz(variant):
    fit = variant.fitted
    draws = fit.to_arviz(200, include=["log_likelihood", "posterior_predictive"])
    np.testing.assert_allclose(
        draws.posterior["mean"].mean(["chain", "draw"]), fit.posterior["mean"], atol=0.1
    )
    assert float(draws.prior["mean"].std()) == pytest.approx(1, abs=0.05)
    assert draws.log_likelihood["maps"].sizes["maps_point"] == 3
    assert draws.posterior_predictive["maps"].shape == (1, 200, 3, 4, 30)


@these("latent site", "shared latent", "likelihood", "new model")
def test_a_variant_writes_its_folder_and_draws(variant, tmp_path):
    fit = variant.fitted
    fit.write(tmp_path)
    assert fit.reason in html.unescape((tmp_path / "report.html").read_text("utf-8"))
    assert fit.to_arviz(3).posterior.sizes["draw"] == 3
