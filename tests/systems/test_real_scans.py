"""What real scans need: graded responses, differences between subjects, and smooth HRFs."""

import numpy as np
import pandas as pd
import pytest
from support import label_agreement

import voxelzoo as vz
from voxelzoo.cli import main
from voxelzoo.inference.systems import engine, start
from voxelzoo.models import (
    EstimatedHRF,
    FixedDesign,
    FunctionalSystems,
    ObservedActivations,
    SubjectDifferences,
)

SIZES = {"subjects": 4, "locations": 240, "conditions": 16}


def maps_of(profiles, labels, noise=0.4):
    """Two partitions, from each subject's own profiles (subject, system, condition)."""
    generator, n_conditions = np.random.default_rng(1), profiles.shape[-1]
    signal = np.take_along_axis(profiles, labels[..., None], 1) * generator.uniform(
        0.7, 1.3, (*labels.shape, 1)
    )
    values = np.tile(signal, 2) + noise * generator.normal(size=(*labels.shape, 2 * n_conditions))
    names = [f"c{s:02}" for s in range(n_conditions)]
    return vz.Maps(values.transpose(0, 2, 1), None, names * 2, np.repeat([1, 2], n_conditions))


def planted(responses, n_systems=3):
    generator = np.random.default_rng(0)
    labels = generator.integers(n_systems, size=(SIZES["subjects"], SIZES["locations"]))
    profiles = generator.normal(size=(n_systems, SIZES["conditions"]))
    return generator, 2.0 * (profiles > 0) if responses == "binary" else profiles, labels


def agreement(fit, labels):
    return label_agreement(fit, {"label": pd.DataFrame(labels)})


def turning_points(hrf):
    return int(np.count_nonzero(np.diff(np.sign(np.diff(hrf)))))


def test_systems_that_all_respond_need_graded_responses():
    given = {"profile": 1 + 0.25 * np.random.default_rng(0).normal(size=(4, 16))}
    graded = FunctionalSystems(responses="graded")
    runs, truth = vz.simulate(graded, given=given, systems=4, **SIZES | {"subjects": 2})
    fit = vz.fit(graded, runs, restarts=1)
    assert label_agreement(fit, truth) > 0.95
    assert len(vz.systems.profiles(fit)) == 4
    assert vz.systems.consistency(fit, truth["profile"]).score > 0.98
    with pytest.warns(vz.ConvergenceWarning, match=r"saturated.*--responses graded"):
        binary = vz.fit(FunctionalSystems(), runs, restarts=1)
    assert label_agreement(binary, truth) < 0.8


def test_a_system_that_is_only_deactivated_is_found():
    given = {"profile": np.array([[1.0, 0, 1, 0], [-1, -1, 0, 0]])}
    model = FunctionalSystems(6, responses="graded", signal=FixedDesign())
    runs, truth = vz.simulate(model, given=given, subjects=1, locations=100, conditions=4, systems=2, tr=2.0)
    fit = vz.fit(model, runs, restarts=1)
    assert (fit.posterior["label"] > 0).mean() > 0.8
    assert label_agreement(fit, truth) == 1
    assert vz.systems.profiles(fit).max(axis=1).min() < 0.1


@pytest.mark.parametrize("responses", ["binary", "graded"])
def test_offsets_do_not_become_systems(responses):
    generator, profiles, labels = planted(responses)
    offset = 0.6 * generator.normal(size=(len(labels), 1, profiles.shape[1]))
    offset -= offset.mean(0)
    maps = maps_of(profiles + offset, labels)
    plain = vz.fit(FunctionalSystems(responses=responses), maps, restarts=1, max_iter=8, tol=0)
    assert vz.systems.support(plain)["single_subject"].any()
    fit = vz.fit(FunctionalSystems.recommended(responses=responses), maps, restarts=1)
    assert agreement(fit, labels) > 0.95
    assert vz.systems.support(fit)["subjects"].tolist() == [4, 4, 4]
    assert np.corrcoef(fit.posterior["offset"].to_numpy().ravel(), offset.ravel())[0, 1] > 0.9

    alone = fit.transform(maps.select(maps.subjects[2:3]))
    np.testing.assert_allclose(alone["offset"][0], fit.posterior["offset"][2], atol=0.1)
    np.testing.assert_array_equal(alone["profile"], fit.posterior["profile"])


def test_the_weight_is_one_over_the_planted_design_effect():
    generator, profiles, labels = planted("graded", 6)
    model = FunctionalSystems.recommended(6, responses="graded", signal=FixedDesign(noise_modes=0))
    same = np.tile(profiles, (len(labels), 1, 1))
    assert vz.fit(model, maps_of(same, labels), restarts=1, max_iter=0).model.weight == 1
    fit = vz.fit(model, maps_of(same + 0.15 * generator.normal(size=same.shape), labels), max_iter=0)
    # 40 locations share each quirk, a sixth of which the offsets take up. Their noise has the variance 0.08.
    assert 1 / fit.model.weight == pytest.approx(1 + 40 * 0.15**2 * 5 / 6 / 0.08, rel=0.3)


def test_a_sample_settles_the_systems_where_locations_count_for_little(monkeypatch):
    monkeypatch.setattr(start, "SAMPLE", 100)
    monkeypatch.setattr(engine, "FEWEST", 50)
    _, profiles, labels = planted("graded")
    model = FunctionalSystems(responses="graded", differences=SubjectDifferences(weight=0.08))
    fit = vz.fit(model, maps_of(np.tile(profiles, (len(labels), 1, 1)), labels))
    assert len(fit.attempts) == 1  # the restarts were the sample's
    assert fit.model.weight == fit.guide.weight == 0.08
    assert agreement(fit, labels) == 1


def test_a_system_of_one_subject_is_marked_or_dissolved(tmp_path):
    generator, profiles, labels = planted("graded", 4)
    labels[1:] %= 3
    same = np.tile(profiles, (len(labels), 1, 1))
    fit = vz.fit(FunctionalSystems(8, responses="graded"), maps_of(same, labels), restarts=1)
    fit.write(tmp_path)
    table = pd.read_table(tmp_path / "support.tsv", dtype={"top_subject": str})
    assert table["subjects"].tolist() == [4, 4, 4, 1]
    assert table["single_subject"].tolist() == [False, False, False, True]
    assert table["top_subject"][3] == fit.layout.subjects[0]
    assert "System 4 rests on a single subject." in (tmp_path / "report.html").read_text()

    quirky = maps_of(same + 0.3 * generator.normal(size=same.shape), labels)
    fit = vz.fit(FunctionalSystems.recommended(responses="graded"), quirky, restarts=1)
    assert vz.systems.support(fit)["subjects"].tolist() == [4, 4, 4]


def test_the_smoothness_of_hrfs_is_learned():
    def fitted(hrf):
        sizes = {"subjects": 2, "locations": 150, "conditions": 8, "systems": 2}
        runs, _ = vz.simulate(FunctionalSystems(profile_prior=(0.5, 0.5)), given={"hrf": hrf}, **sizes)
        return vz.fit(FunctionalSystems.recommended(4), runs, restarts=1)

    early = EstimatedHRF().canonical(-2).numpy()
    smooth, jagged = fitted(early), fitted(early + 0.1 * np.random.default_rng(0).normal(size=31))
    assert smooth.model.signal.hrf_roughness < 0.015
    assert float(jagged.model.signal.hrf_roughness) == pytest.approx(0.1, rel=0.4)
    assert min(np.corrcoef(own, early)[0, 1] for own in smooth.posterior["hrf"]) > 0.995
    assert max(map(turning_points, jagged.posterior["hrf"])) <= 7


def test_graded_responses_refuse_what_they_cannot_take():
    with pytest.raises(vz.InputError, match="need a regression"):
        FunctionalSystems(responses="graded", signal=ObservedActivations())
    with pytest.raises(vz.InputError, match=r"binary.*graded"):
        FunctionalSystems(responses="signed")


def test_the_localizer_has_an_auditory_and_a_visual_system(real_data, tmp_path):
    bold, events, mask = (
        str(real_data / "localizer" / name) for name in ("bold.nii.gz", "events.tsv", "regions.nii.gz")
    )
    options = ["--events", events, "--mask", mask, "--tr", "2.4", "--no-report"]
    assert main(["systems", bold, *options, "--out", str(tmp_path)]) == 0
    profiles = pd.read_table(tmp_path / "profiles.tsv", index_col="index")
    contrast = profiles.filter(like="audio").mean(axis=1) - profiles.filter(like="video").mean(axis=1)
    assert contrast.max() > 0.8
    assert contrast.min() < -0.8
    assert turning_points(pd.read_table(tmp_path / "hrf.tsv").iloc[:, 1]) <= 7
