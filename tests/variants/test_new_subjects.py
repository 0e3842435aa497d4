"""`transform` of a user's model holds what subjects share, and fits what each has for itself."""

import numpy as np
import pyro
import pytest
import torch
from pyro.distributions import Bernoulli, Categorical, Normal, OneHotCategorical, constraints

import voxelzoo as vz
from voxelzoo.inference import completing, svi
from voxelzoo.inference.held import HeldSVI
from voxelzoo.models import Arrangement, Gaussian, Model, Parameter, Parcellation

VALUES = np.random.default_rng(0).normal(size=(2, 4, 30)) + np.array([2, -2])[:, None, None]
LEVELS = VALUES.mean((1, 2))


@pytest.fixture(autouse=True)
def brief(monkeypatch):
    monkeypatch.setattr(HeldSVI, "defaults", HeldSVI.defaults.replace(max_iter=150))
    monkeypatch.setattr(svi, "_FINAL_DRAWS", 3)
    monkeypatch.setattr(completing, "_DRAWS_OF_SITES", 0)


def observe(j, subject, mean):
    pyro.sample(f"maps_{j}", Normal(mean, torch.ones(4, 30)).to_event(2), obs=subject.values)


class Stored(Model):
    def forward(self, study):
        shared = pyro.param("beta_0", torch.tensor(1.0))
        for j, subject in study.plate():
            observe(j, subject, shared + pyro.param(f"level_{j}", torch.tensor(0.0)))


class Declared(Model):
    level = Parameter("subject", start=torch.zeros(2), step=1.0)

    def forward(self, study):
        for j, subject in study.plate():
            observe(j, subject, self.level[j])


class Switched(Model):
    def forward(self, study):
        on = pyro.sample("on", Bernoulli(0.5))
        choice = pyro.sample("choice", OneHotCategorical(torch.ones(3)))
        pair = pyro.sample("pair", Categorical(torch.tensor([[0.45, 0.1, 0.45]] * 2)).to_event(1))
        for j, subject in study.plate():
            shift = (on + choice[..., 0] + pair[..., 0])[..., None, None] / 100
            observe(j, subject, shift + pyro.param(f"level_{j}", torch.tensor(0.0)))


class Vectorised(Model):
    def forward(self, study):
        level = pyro.sample("level", Normal(torch.zeros(len(study.subjects)), 3).to_event(1))
        for j, subject in study.plate():
            observe(j, subject, level[j])


class Nested(Model):
    def forward(self, study):
        level = pyro.sample("level", Normal(0.0, 3))
        for j, subject in study.plate():
            observe(j, subject, pyro.sample(f"level_{j}", Normal(level, 3)))


class Scaled(Gaussian):
    sd = Parameter("subject", constraint=constraints.positive, start=torch.ones(2))

    def distribution(self, label, design, subject):
        return Normal(self.profile[label] @ design.matrix.T, self.sd[subject])


class Lifted(Gaussian):
    def distribution(self, label, design, subject):
        return Normal(self.profile[label] @ design.matrix.T + pyro.param("lift", torch.tensor(0.0)), 1.0)


def test_a_familys_variant_keeps_its_param_statements():
    fit = vz.fit(Parcellation(2, emission=Lifted()), vz.Maps(VALUES), restarts=1, max_iter=3)
    assert fit.transform(vz.Maps(VALUES[1:]))["lift"] == fit.posterior["lift"] != 0


def test_a_subjects_param_statement_is_fitted_afresh():
    fit = vz.fit(Stored(), vz.Maps(VALUES), max_iter=50)
    new = fit.transform(vz.Maps(VALUES[1:]))
    assert set(new) == {"beta_0", "level_0"}
    assert new["beta_0"] == fit.posterior["beta_0"]
    assert float(new["beta_0"] + new["level_0"]) == pytest.approx(LEVELS[1], abs=0.02)


@pytest.mark.parametrize("subjects", [[1], [1, 0, 1]])
def test_a_parameter_by_subject_has_a_value_for_each_new_one(subjects):
    new = vz.fit(Declared(), vz.Maps(VALUES), max_iter=10).transform(vz.Maps(VALUES[subjects]))
    np.testing.assert_allclose(new["level"].to_numpy().tolist(), LEVELS[subjects], atol=0.02, strict=True)


def test_shared_discrete_sites_keep_their_likeliest_values():
    new = vz.fit(Switched(), vz.Maps(VALUES), max_iter=0).transform(vz.Maps(VALUES[1:]))
    assert float(new["level_0"]) == pytest.approx(LEVELS[1], abs=0.05)
    np.testing.assert_allclose(new["pair_probability"], [[0.45, 0.1, 0.45]] * 2, atol=1e-5)


@pytest.mark.parametrize("subjects", [[1], [1, 0]])
def test_one_site_for_all_subjects_is_not_taken_for_a_shared_one(subjects):
    fit = vz.fit(Vectorised(), vz.Maps(VALUES), max_iter=0)
    with pytest.raises(vz.InputError, match="level_0"):
        fit.transform(vz.Maps(VALUES[subjects]))


def test_subjects_sites_are_not_lost_behind_a_shared_one_of_their_name():
    fit = vz.fit(Nested(), vz.Maps(VALUES), max_iter=0)
    new = fit.transform(vz.Maps(VALUES[1:]))
    assert new["level"] == fit.posterior["level"]
    assert new["subject_level"].item() == pytest.approx(LEVELS[1], abs=0.2)


def test_an_emissions_parameter_by_subject_is_fitted_though_closed_form_applies():
    fit = vz.fit(Parcellation(1, emission=Scaled()), vz.Maps(VALUES - LEVELS[:, None, None]), restarts=1)
    new = fit.transform(vz.Maps(wide := 3 * (VALUES[:1] - LEVELS[0])))
    assert fit.method == "closed-form"
    assert new["sd"].item() == pytest.approx(wide.std(), rel=0.05)


class Tilted(Arrangement):
    def atlas(self):
        return pyro.param("tilt", torch.zeros(2)).softmax(0).expand(30, 2)


def test_the_posteriors_atlas_is_made_from_the_fitted_values():
    maps = vz.Maps(np.random.default_rng(0).normal(size=(2, 4, 30)) + 8 * (np.arange(30) < 5))
    posterior = vz.fit(Parcellation(2, Tilted(), Gaussian()), maps, restarts=1, max_iter=10).posterior
    tilt = torch.tensor(posterior["tilt"].to_numpy())
    assert tilt.diff().abs() > 0.1
    np.testing.assert_allclose(posterior["atlas"][0], tilt.softmax(0), atol=1e-6)
