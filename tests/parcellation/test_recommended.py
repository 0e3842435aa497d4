"""The parts for real scans, and the choices that a fit makes by prediction."""

import json

import nibabel as nib
import numpy as np
import pytest
import torch
from distributed import Client
from parcellation.cases import HeavyTailed
from scipy import sparse, stats

import voxelzoo as vz
from voxelzoo.cli import main
from voxelzoo.inference.parcellation.held_out import best_information, information
from voxelzoo.models import Atlas, Correlated, Gaussian, Multinomial, Parcellation, Pooled, Potts, Symmetric
from voxelzoo.parcellation import calibration_error, compare_labels

REAL = {"fwhm": 2.5, "noise_patterns": 3}


def planted(n_parcels=4, **options):
    sizes = {"locations": (24, 24), "subjects": 5, "noise": 2.5}
    return vz.simulate(Parcellation(n_parcels, emission=Gaussian()), **(sizes | options))


def ari(fit, truth):
    return compare_labels(fit.posterior["label"], truth["label"])["ari"]


def copied(maps, copies):
    """Each map several times, under other names, so that the right weight is 1/copies."""
    values = np.repeat(np.array(maps.values), copies, axis=1)
    names = list(range(len(maps.conditions) * copies)) * len(set(maps.partition))
    return vz.Maps(values, condition=names, partition=maps.partition.repeat(copies), space=maps.spaces[0])


def chain(n):
    return sparse.diags_array([np.ones(n - 1)], offsets=[1])


def test_a_pooled_update_maximises_the_dense_objective():
    step = (torch.ones(4, 4).tril(1).triu(-1) + torch.tensor([1.0, 0, 0, 1]).diag()) / 3
    kernel = step @ (step + torch.eye(4)) / 2
    total = 3 * torch.randn(2, 4, generator=torch.Generator().manual_seed(0)).softmax(0)
    atlas = Pooled(1.5, chain(4), pseudocount=0.5, n_subjects=3).start(4, 2).update(total)
    logit = atlas.probability.log().requires_grad_()
    dense = (total.T * (kernel @ logit.log_softmax(1))).sum() + 0.25 * (2 * logit.softmax(1)).log().sum()
    assert (total.T * atlas.atlas().log()).sum() + atlas.log_penalty() == pytest.approx(
        dense.item(), rel=1e-5
    )
    assert torch.autograd.grad(dense, logit)[0].abs().max() < 1e-5


def test_a_subject_can_be_taken_out_of_an_atlas():
    each = torch.randn(3, 2, 4, generator=torch.Generator().manual_seed(0)).softmax(1)
    start = Pooled(1, chain(4)).start(4, 2)
    left = start.update(each.sum(0)).without(each[0], 3)
    torch.testing.assert_close(left.atlas(), start.update(each[1:].sum(0)).atlas())


def test_a_sample_of_a_pooled_atlas_keeps_its_neighbours():
    atlas, index = Pooled(1, chain(9000)).on_sample(torch.arange(9000), 1500)
    assert len(index) == atlas.graph.n_locations == 1500
    assert (index.diff() == 1).float().mean() > 0.98
    assert index.max() > 8000


def test_a_weight_undoes_copies_of_the_maps():
    maps, _ = planted(noise=1.5)
    once = vz.fit(Parcellation(4, emission=Gaussian()), maps, restarts=1)
    twice = vz.fit(Parcellation(4, emission=Gaussian(likelihood_weight=0.5)), copied(maps, 2), restarts=1)
    assert twice.elbo == pytest.approx(once.elbo, rel=1e-5)


def test_the_correlated_emission_finds_a_covariance():
    root = 0.1 * torch.eye(6) + 0.06
    profile = torch.nn.functional.normalize(torch.eye(6)[:3] - 0.2)
    maps, _ = vz.simulate(Parcellation(3, emission=Correlated().replace(profile=profile, noise_root=root)))
    fit = vz.fit(Parcellation(3, emission=Correlated()), maps)
    values = np.array(maps.values).reshape(6, 2, 6, -1).transpose(1, 0, 3, 2)
    residual = values / np.linalg.norm(values, axis=-1, keepdims=True)
    residual -= fit.posterior["profile"].to_numpy()[fit.posterior["label"] - 1]
    np.testing.assert_allclose(fit.model.emission.covariance(), np.cov(residual.reshape(-1, 6).T), atol=2e-3)
    assert fit.model.emission.covariance()[0, 1] > 0.01


def test_information_is_that_of_a_binary_channel():
    generator = torch.Generator().manual_seed(0)
    label, flipped = (torch.rand(40_000, generator=generator) < p for p in (0.5, 0.1))
    known = torch.stack([~label, label]).float()
    evidence = -np.log(9) * torch.stack([label ^ flipped, ~(label ^ flipped)]).float()
    exact = np.log(2) - stats.entropy([0.1, 0.9])
    assert information([known], [evidence]).mean() == pytest.approx(exact, abs=0.01)
    assert information([known.flip(1)], [evidence]).mean() < 0
    score, weight = best_information([known], [100 * evidence])
    assert (score.mean(), weight) == (pytest.approx(exact, abs=0.01), pytest.approx(0.01, rel=0.15))


def test_calibration_error_is_the_gap_between_probability_and_accuracy():
    membership = np.repeat([[0.05, 0.95], [0.75, 0.25]], 100, axis=0)
    reference = np.repeat([1, 2, 2, 1], [85, 15, 80, 20])
    assert calibration_error(membership, reference) == pytest.approx((0.1 + 0.05) / 2)


@pytest.mark.parametrize(
    ("emission", "copies"), [(Gaussian(), 1), (Gaussian(), 80), (HeavyTailed(), 4)], ids=str
)
def test_the_chosen_weight_counts_copies_once(emission, copies):
    maps, _ = planted(locations=(16, 16), subjects=4, noise=2)
    fit = vz.fit(Parcellation.recommended(4, Pooled(1), emission), copied(maps, copies), restarts=1)
    assert 0.55 < fit.model.emission.likelihood_weight * copies < 1.5


@pytest.mark.parametrize("noise", [{}, REAL, REAL | {"patterns_by": "study"}], ids=["white", "runs", "study"])
def test_probabilities_mean_what_they_say(noise):
    maps, truth = planted(noise=3.5, **noise)
    plain, fit = vz.fit(Parcellation(4), maps), vz.fit(Parcellation.recommended(4), maps)
    errors = [calibration_error(own.posterior["membership"], truth["label"]) for own in (plain, fit)]
    assert errors[1] < 0.05 < errors[0]
    assert ari(fit, truth) > ari(plain, truth) + 0.1
    assert not fit.warnings
    if "patterns_by" in noise:
        assert isinstance(fit.model.emission, Correlated)
        assert "Parcellation.recommended" in plain.warnings[0]


@pytest.mark.parametrize(
    ("model", "partitions"), [(Parcellation, 2), *((Parcellation.recommended, n) for n in (1, 2))]
)
def test_pure_smooth_noise_gives_a_warning(model, partitions):
    maps, _ = planted(1, noise=1e3, fwhm=3, partitions=partitions)
    with pytest.warns(vz.ConvergenceWarning, match="may be noise"):
        vz.fit(model(4), maps)


def test_replication_is_the_agreement_of_transforms_under_a_given_atlas():
    maps, truth = planted()
    fit = vz.fit(Parcellation(4, Atlas(truth["atlas"].to_numpy())), maps)
    first, second = (fit.transform(maps.select(partitions=[half])) for half in (1, 2))
    found = fit.summary()["diagnostics"]["replication"]
    assert found["agreement"] == pytest.approx(float((first["label"] == second["label"]).mean()), abs=1e-3)
    tops = [own["membership"].to_numpy().max(2) for own in (first, second)]
    assert found["confidence"] == pytest.approx(np.mean(tops), abs=1e-4)
    assert found["confirmed"] == pytest.approx(found["confidence"], abs=0.015)


def test_choices_work_with_coupling_fusion_atlases_symmetry_and_labels():
    maps, truth = planted(locations=(14, 14), noise=2)
    many, gaussian = copied(maps, 8), Gaussian()
    for arrangement in (Potts(base=Pooled()), Atlas(truth["atlas"].to_numpy()), Symmetric(same_parcels=True)):
        fit = vz.fit(Parcellation.recommended(4, arrangement, gaussian), many)
        assert 0.04 < fit.model.emission.power < 0.2
        assert (fit.transform(many)["label"] == fit.posterior["label"]).mean() > 0.99
    other, _ = planted(locations=(14, 14), noise=2, seed=1, given=labels_of(truth))
    fused = vz.fit(Parcellation.recommended(4, emission=gaussian), vz.Fusion([many, other]))
    assert fused.model.emissions[1].power > 3 * fused.model.emissions[0].power
    shown, truth = vz.simulate(Parcellation(4, emission=Multinomial()), locations=100, conditions=3)
    assert ari(vz.fit(Parcellation.recommended(4, emission=Multinomial()), shown), truth) > 0.8


def labels_of(truth):
    return {f"label_{j}": own - 1 for j, own in enumerate(truth["label"].to_numpy())}


def test_svi_and_a_saved_fit_have_the_same_choice(tmp_path):
    maps, model = copied(planted(locations=100, subjects=3, noise=1.5)[0], 4), Parcellation.recommended(4)
    vz.fit(model, maps).save(tmp_path / "fit.nc")
    exact = vz.load(tmp_path / "fit.nc")
    stochastic = vz.fit(model, maps, "svi", max_iter=2)
    assert repr(stochastic.model) == repr(exact.model) != repr(model)
    assert vz.fit(model, maps, start=exact).diagnostics["choice"] == exact.diagnostics["choice"]


def test_workers_make_the_same_choice():
    maps = planted(locations=100, subjects=3, noise=2)[0]
    model = Parcellation.recommended(4, Pooled(1), Gaussian())
    with Client(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        spread = vz.fit(model, maps, client=client, restarts=1)
    alone = vz.fit(model, maps, restarts=1)
    assert (repr(spread.model), spread.elbo) == (repr(alone.model), pytest.approx(alone.elbo, rel=1e-5))
    assert spread.diagnostics["replication"] == pytest.approx(alone.diagnostics["replication"], abs=0.01)


def test_what_cannot_be_chosen_says_so():
    maps, truth = planted(locations=100, subjects=1, partitions=1)
    with pytest.warns(vz.InputWarning, match="uncalibrated"):
        assert vz.fit(Parcellation.recommended(4), maps).model.emission.likelihood_weight == 1
    with pytest.raises(vz.InputError, match="cannot be chosen"):
        vz.fit(Parcellation([3, 4]), maps)
    with pytest.raises(vz.InputError, match="fix the number"):
        Parcellation([3, 4], Atlas(truth["atlas"].to_numpy()))
    with pytest.raises(vz.InputError, match="likelihood_weight"):
        Parcellation(3, emission=Gaussian(likelihood_weight="best"))
    nowhere = vz.Maps(np.array(planted(locations=100)[0].values))
    with pytest.raises(vz.InputError, match="no neighbours"):
        vz.fit(Parcellation(4, Pooled(1)), nowhere)
    assert vz.fit(Parcellation(4, Pooled()), nowhere).model.arrangement.smoothing == 0


@pytest.mark.parametrize(
    ("arrangement", "pooled", "averaged"),
    [(Pooled(0), False, False), (Pooled(1), True, True), (Potts(smoothing=2), False, True)],
    ids=repr,
)
def test_the_methods_paragraph_tells_of_smoothing_only_if_there_was_any(arrangement, pooled, averaged):
    maps, _ = planted(locations=36, subjects=2)
    text = vz.fit(Parcellation(4, arrangement), maps, restarts=1, max_iter=0).describe()
    assert ("pool" in text, "averaging over neighbours" in text) == (pooled, averaged)


def test_the_command_chooses_the_number_of_parcels(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    maps, _ = planted(subjects=3, noise=1.5, **REAL)
    for j, values in enumerate(maps.values):
        nib.Nifti1Image(values.T.reshape(24, 24, 1, -1), np.eye(4)).to_filename(f"sub-{j}.nii")
    rows = (f"{name}\t{run}" for name, run in zip(maps.conditions * 2, maps.partition, strict=True))
    (tmp_path / "design.tsv").write_text("\n".join(["condition\trun", *rows]))
    files, options = [f"sub-{j}.nii" for j in range(3)], ["--design", "design.tsv", "--partition", "run"]
    assert main(["parcellate", "-k", "2", "4", "12", *files, *options, "--out", "out", "--quiet"]) == 0
    choice = json.loads((tmp_path / "out/summary.json").read_text())["diagnostics"]["choice"]
    assert ([own["n_parcels"] for own in choice["candidates"]], choice["n_parcels"]) == ([2, 4, 12], 4)
    figure = vz.load("out/fit.nc").figures()["Choices made by predicting held-out partitions"]
    assert figure.axes[0].lines[0].get_ydata().tolist() == [
        own["information"] for own in choice["candidates"]
    ]


def test_simulated_noise_has_the_smoothness_and_patterns_asked_for():
    def noise(**options):
        return np.array(planted(1, locations=(40, 40), noise=1e3, **options)[0].values) / 1e3

    smooth = noise(fwhm=3).reshape(-1, 40, 40)
    assert smooth.var() == pytest.approx(1, rel=0.05)
    assert (smooth[:, 1:] * smooth[:, :-1]).mean() == pytest.approx(2 ** (-2 / 3**2), rel=0.05)
    for who, shared in (("partition", False), ("study", True)):
        runs = noise(noise_patterns=1, patterns_by=who).reshape(10, 12, -1)
        variance, patterns = np.linalg.eigh(runs @ runs.swapaxes(1, 2) / 1600)
        assert variance[:, -1].mean() / 12 == pytest.approx(0.5 + 0.5 / 12, rel=0.05)
        assert (np.abs(patterns[1:, :, -1] @ patterns[0, :, -1]).mean() > 0.9) == shared
