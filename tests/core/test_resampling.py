"""Resampled intervals: against Student's t, against planted truth, and on their way to files and figures."""

from types import SimpleNamespace

import nibabel as nib
import numpy as np
import pandas as pd
import pyro
import pytest
import smooth_noise
import torch
import xarray as xr
from distributed import Client
from pyro.distributions import HalfNormal, Normal, constraints
from scipy import stats

import voxelzoo as vz
from voxelzoo.cli import main
from voxelzoo.inference import completing, svi
from voxelzoo.models import (
    TFA,
    FunctionalSystems,
    Gaussian,
    Graded,
    HierarchicalVonMisesFisher,
    Parcellation,
    Potts,
)
from voxelzoo.resampling.parcellation import ParcellationScheme
from voxelzoo.resampling.systems import SystemsScheme
from voxelzoo.systems.design import convolution


@pytest.fixture(scope="module")
def maps():
    return vz.simulate(Parcellation(3), subjects=4, locations=100)[0]


@pytest.fixture
def fit(maps):
    return vz.fit(Parcellation(3), maps, restarts=1)


def students(means):
    return stats.ttest_1samp(means, 0).confidence_interval(0.9)


@pytest.mark.parametrize(("shape", "over"), [((6, 1), "subjects"), ((1, 6), "partitions")])
def test_the_interval_of_a_mean_is_students(shape, over):
    values = np.random.default_rng(0).normal(size=(*shape, 4, 30))
    design = {"condition": list("abcd") * shape[1], "partition": np.repeat(np.arange(shape[1]), 4)}
    maps = vz.Maps(values.reshape(shape[0], -1, 30), **design)
    found = vz.resample(vz.fit(Parcellation(1, emission=Gaussian()), maps), maps)
    low, high = students(values.mean(-1).reshape(6, 4))
    np.testing.assert_allclose([found["profile_low"][0], found["profile_high"][0]], [low, high], atol=1e-5)
    assert found["profile_sd"].attrs == {"over": over, "refits": 6}


class Mean(vz.models.Model):
    mean = vz.models.Parameter(start=0.0)

    def forward(self, study):
        for j, subject in study.plate():
            pyro.sample(f"maps_{j}", Normal(self.mean, torch.ones(2, 5)).to_event(2), obs=subject.values)


def test_a_model_of_ones_own_is_resampled_over_subjects():
    values = np.random.default_rng(0).normal(size=(3, 2, 5)) + np.arange(3)[:, None, None]
    maps = vz.Maps(values)
    found = vz.resample(vz.fit(Mean(), maps, max_iter=120), maps)
    np.testing.assert_allclose(
        [found["mean_low"], found["mean_high"]], students(values.mean((1, 2))), atol=0.05
    )


@pytest.mark.parametrize(
    ("plant", "names", "n_studies"),
    [
        (smooth_noise.sources, ["centre"], 6),
        (smooth_noise.parcels, ["profile"], 3),
        (smooth_noise.systems_of_runs, ["profile", "hrf"], 1),
    ],
)
def test_intervals_cover_under_smooth_noise(plant, names, n_studies):
    for name, (by_guide, resampled) in smooth_noise.coverage(plant, names, range(n_studies)).items():
        assert 0.8 <= resampled <= 0.98, name
        assert name == "profile" or by_guide < 0.5


def test_a_group_has_intervals_for_its_template_and_for_each_subject():
    images, _ = vz.simulate(TFA(2), subjects=3, images=20, locations=216)
    found = vz.resample(fit := vz.fit(TFA(2), images), images, refits=4)
    assert found["centre_sd"].attrs == {"over": "subjects", "refits": 3}
    assert found["subject_centre_sd"].attrs == {"over": "blocks of images", "refits": 4}
    assert 0 < found["subject_centre_sd"].mean() < found["centre_sd"].mean()
    assert "resampling subjects" in fit.figures()["Sources"].get_supxlabel()


def test_a_value_that_the_prior_decides_keeps_its_posterior_spread():
    """Nothing is measured between volumes, if every event falls on one."""
    runs, _ = vz.simulate(FunctionalSystems(), subjects=1, locations=40, conditions=3, systems=2)
    for run in runs.runs[0]:
        run.events["onset"] = 2 * (run.events["onset"] / 2).round()
    found = vz.resample(vz.fit(FunctionalSystems(), runs, restarts=1), runs, refits=3)
    assert found["hrf_sd"].sel(seconds=[21, 23, 25]).min() > 0.09


def test_a_coupled_model_refits_its_first_stage_too(maps, fit):
    coupled = vz.resample(vz.fit(Parcellation(3, Potts()), maps, restarts=1), maps)
    np.testing.assert_allclose(coupled["profile_sd"], vz.resample(fit, maps)["profile_sd"], atol=1e-3)
    assert coupled["coupling_sd"] > 0


def test_positive_parameters_have_positive_intervals():
    model = Parcellation(3, emission=HierarchicalVonMisesFisher())
    maps = vz.simulate(model, subjects=3, locations=100)[0]
    found = vz.resample(vz.fit(model, maps, restarts=1), maps)
    for name in ("concentration", "subject_concentration", "session_concentration"):
        assert (found[f"{name}_low"] > 0).all(), name


class Spreads(vz.models.Model):
    declared = vz.models.Parameter(constraint=constraints.positive, start=1.0)
    level = vz.models.Parameter("subject", start=torch.zeros(2))

    def forward(self, study):
        stored = pyro.param("stored", torch.tensor(1.0), constraints.positive)
        sd = torch.stack([self.declared, stored, pyro.sample("drawn", HalfNormal(1.0))])[:, None]
        for j, subject in study.plate():
            mean = self.level[j] + pyro.param(f"shift_{j}", torch.zeros(5))
            pyro.sample(f"maps_{j}", Normal(mean, sd).to_event(2), obs=subject.values)


def test_a_model_of_ones_own_has_intervals_in_its_supports_and_none_for_a_subjects_parameters(monkeypatch):
    monkeypatch.setattr(svi, "_FINAL_DRAWS", 3)
    monkeypatch.setattr(completing, "_DRAWS_OF_SITES", 0)
    maps = vz.Maps(np.random.default_rng(0).normal(size=(2, 3, 5)) * np.array([0.1, 5])[:, None, None])
    with pytest.warns(vz.ConvergenceWarning):
        found = vz.resample(vz.fit(Spreads(), maps, max_iter=20), maps)
    lows = {name: own for name, own in found.items() if name.endswith("_low")}
    assert lows.keys() == {"declared_low", "stored_low", "drawn_low"}
    assert min(lows.values()) > 0


def test_graded_profiles_that_happen_to_lie_between_0_and_1_are_not_cut_off_there():
    fit = SimpleNamespace(
        model=FunctionalSystems(responses=Graded()), posterior={"profile": xr.DataArray([0.5])}
    )
    assert SystemsScheme().scale(fit, "profile", {}).back(xr.DataArray(-0.2)) == -0.2


class NoisyParcels(Gaussian):
    noise = vz.models.Latent(lambda self: HalfNormal(torch.ones(3)))

    def distribution(self, label, design, subject):
        return Normal(self.profile[label] @ design.matrix.T, self.noise[label][..., None])


def test_a_site_that_may_be_by_parcel_has_no_interval_since_refits_reorder_parcels(maps, monkeypatch):
    monkeypatch.setattr(svi, "_FINAL_DRAWS", 3)
    monkeypatch.setattr(completing, "_DRAWS_OF_SITES", 0)
    fit = vz.fit(Parcellation(3, emission=NoisyParcels()), maps, restarts=1, max_iter=0)
    (subjects,) = ParcellationScheme().rounds(fit, maps, 4)
    assert "noise" in fit.posterior and "noise" not in subjects.names and "profile" in subjects.names


def test_what_was_not_learned_has_no_interval(maps):
    assert "coupling_low" not in vz.resample(
        vz.fit(Parcellation(3, Potts(theta=1.0)), maps, restarts=1), maps
    )


def test_a_refit_takes_the_labels_of_the_fit(fit):
    fitted = fit.posterior[["profile"]]
    matched = ParcellationScheme().matched(fitted.isel(parcel=[2, 0]).assign_coords(parcel=[1, 2]), fitted)
    xr.testing.assert_equal(matched, fitted.where(fitted["parcel"] != 2))


def test_blocks_of_volumes_leave_each_volume_out_once_and_keep_the_design():
    runs, _ = vz.simulate(FunctionalSystems(), subjects=1, locations=20, conditions=3, systems=2)
    fit = vz.fit(FunctionalSystems(), runs, restarts=1, max_iter=0)

    def rows(run):
        times, lags = np.arange(run.n_volumes) * run.tr, np.arange(31.0)
        return np.c_[run.values, convolution(run.events, runs.conditions, times, lags, {}).toarray()]

    (blocks,) = SystemsScheme().rounds(fit, runs, 5)
    whole = np.concatenate([rows(run) for run in runs.runs[0]])
    kept = np.concatenate([rows(run) for sample in blocks.samples for run in sample(runs).runs[0]])
    np.testing.assert_allclose(
        kept[kept[:, 0].argsort()], whole[whole[:, 0].argsort()].repeat(4, 0), atol=1e-9
    )


def test_workers_give_what_one_process_gives(maps, fit):
    images, _ = vz.simulate(TFA(2), images=20, locations=216)
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        for own, data in ((fit, maps), (vz.fit(TFA(2), images), images)):
            spread = vz.resample(own, data, refits=3, client=client)
            xr.testing.assert_allclose(spread, vz.resample(own, data, refits=3), atol=1e-4)


def test_other_data_is_refused_or_warned_of(maps, fit):
    with pytest.raises(vz.InputError, match="lacks subject 04"):
        vz.resample(fit, maps.select(["01", "02", "03"]))
    with pytest.raises(vz.InputError, match="differs from it in shapes"):
        vz.resample(fit, maps.select(partitions=[1]))
    assert fit.intervals is None
    vz.resample(fit, maps)
    assert not fit.warnings
    with pytest.warns(vz.ConvergenceWarning, match="made from other values"):
        vz.resample(fit, vz.simulate(Parcellation(3), subjects=4, locations=100, seed=1)[0])


@pytest.mark.parametrize("n_subjects", [3, 1])
def test_the_command_adds_intervals_or_says_why_not(maps, tmp_path, n_subjects):
    files, out = [str(tmp_path / f"sub-{j}.nii") for j in range(n_subjects)], tmp_path / "out"
    for file, values in zip(files, maps.values, strict=False):
        nib.Nifti1Image(values.T.reshape(5, 5, 4, -1), np.eye(4)).to_filename(file)
    assert main(["parcellate", *files, "-k", "3", "--plain", "--resample", "--quiet", "--out", str(out)]) == 0
    fit, report = vz.load(out / "fit.nc"), (out / "report.html").read_text("utf-8")
    if n_subjects == 1:
        assert fit.intervals is None
        assert "nothing to leave out" in report
    else:
        table = pd.read_csv(out / "intervals.tsv", sep="\t").query("variable == 'profile'")
        np.testing.assert_allclose(table["low"], fit.intervals["profile_low"].to_numpy().ravel())
        assert "Profiles with intervals" in report
        assert "jackknife" in fit.describe()
