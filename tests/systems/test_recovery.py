"""Planted truth, in small versions of the benchmark's studies."""

import numpy as np
import pandas as pd
import pytest
from sklearn.cluster import KMeans
from sklearn.metrics import adjusted_rand_score
from support import label_agreement

import voxelzoo as vz
from voxelzoo.inference.systems import start
from voxelzoo.models import EstimatedHRF, FixedDesign, FunctionalSystems, ObservedActivations

PLANTING = FunctionalSystems(profile_prior=(0.5, 0.5))


@pytest.fixture(scope="module")
def binary():
    model = PLANTING.replace(signal=ObservedActivations())
    return vz.simulate(model, subjects=1, locations=500, conditions=30, systems=5)


def test_the_structured_guide_beats_kmeans_and_mean_field_in_noise():
    runs, truth = vz.simulate(PLANTING, subjects=2, locations=400, conditions=24, systems=4, noise=3)
    model = FunctionalSystems(10, f_test=1)
    fit, mean_field = (
        vz.fit(model.replace(guide=own), runs, restarts=1) for own in ("structured", "mean-field")
    )
    labels = KMeans(4, n_init=3, random_state=0).fit_predict(vz.systems.glm_profiles(runs, model))
    assert len(vz.systems.profiles(fit)) == 4
    assert label_agreement(fit, truth) > adjusted_rand_score(truth["label"].to_numpy().ravel(), labels) + 0.12
    assert label_agreement(fit, truth) > label_agreement(mean_field, truth)
    assert fit.elbo > mean_field.elbo


@pytest.mark.parametrize(("max_systems", "first"), [(8, 1), (40, 20), (100, 40)])
def test_the_number_found_depends_on_neither_truncation_nor_start(binary, monkeypatch, max_systems, first):
    monkeypatch.setattr(start, "_FIRST_SYSTEMS", first)
    fit = vz.fit(FunctionalSystems(max_systems), binary[0], restarts=1)
    assert len(vz.systems.profiles(fit)) == 5
    assert label_agreement(fit, binary[1]) > 0.95


def test_the_papers_start_finds_the_systems_without_moves(binary):
    paper = vz.fit(FunctionalSystems(), binary[0], seeding="restaurant", moves=False)
    assert label_agreement(paper, binary[1]) > 0.9


def test_moves_remove_the_duplicates_that_coordinate_ascent_leaves(binary):
    plain = vz.fit(FunctionalSystems(), binary[0], restarts=1, moves=False)
    moved = vz.fit(FunctionalSystems(), binary[0], start=plain)
    assert len(vz.systems.profiles(plain)) > len(vz.systems.profiles(moved)) == 5
    assert moved.elbo > plain.elbo
    assert moved.trace["elbo"].is_monotonic_increasing


def test_a_truncation_that_is_used_up_gives_a_warning(binary):
    with pytest.warns(vz.ConvergenceWarning, match="All 3 systems are in use"):
        vz.fit(FunctionalSystems(3), binary[0], restarts=1)


def test_categories_hrfs_and_doubled_amplitudes_come_back(tmp_path):
    given = {f"hrf_{j}": EstimatedHRF().canonical(delay) for j, delay in enumerate((-2, 2))}
    given["amplitude"] = np.random.default_rng(0).uniform(0.7, 1.3, (200, 1)) * [1, 2]
    sizes = {"subjects": 2, "locations": 200, "conditions": 20, "systems": 4, "categories": 4, "sessions": 2}
    runs, truth = vz.simulate(PLANTING.replace(cocluster=True), given=given, noise=1, **sizes)
    fit = vz.fit(FunctionalSystems(10, cocluster=True), runs, restarts=1)
    found = fit.posterior
    assert adjusted_rand_score(truth["category"], found["category"]) >= 0.95
    assert min(np.corrcoef(*pair)[0, 1] for pair in zip(truth["hrf"], found["hrf"], strict=True)) >= 0.98
    first, second = found["amplitude"].sum(("subject", "location"))
    assert second / first == pytest.approx(2, rel=0.05)

    fit.write(tmp_path)
    table = pd.read_table(tmp_path / "categories.tsv")
    assert table.columns.tolist() == ["condition", "category", "probability"]
    assert table["condition"].tolist() == runs.conditions
    assert table["category"].tolist() == found["category"].to_numpy().tolist()
    assert table["probability"].min() > 0.99


def test_categories_that_start_as_one_are_split():
    model = PLANTING.replace(signal=ObservedActivations(), cocluster=True)
    maps, truth = vz.simulate(model, subjects=1, locations=300, conditions=24, systems=3, categories=4)
    fit = vz.fit(FunctionalSystems(8, cocluster=True), maps, restarts=1, max_iter=0)
    lumped = fit.guide.categories.membership.new_zeros(24, 24)
    lumped[:, 0] = 1
    fit.guide = fit.guide.replace(categories=fit.guide.categories.replace(membership=lumped))
    assert (
        adjusted_rand_score(truth["category"], vz.fit(fit.model, maps, start=fit).posterior["category"]) == 1
    )


def test_noise_that_locations_share_is_removed_from_maps():
    model = PLANTING.replace(signal=FixedDesign())
    maps, truth = vz.simulate(model, subjects=2, locations=300, conditions=24, systems=3)
    generator = np.random.default_rng(0)
    values = [own + generator.normal(size=(48, 1)) * generator.normal(0.5, 0.5, 300) for own in maps.values]
    noisy = vz.Maps(values, None, maps.conditions * 2, maps.partition)
    cleaned = vz.fit(FunctionalSystems(6), noisy, restarts=1)
    plain = vz.fit(FunctionalSystems(6, signal=FixedDesign(noise_modes=0)), noisy, restarts=1, max_iter=10)
    assert label_agreement(cleaned, truth) > 0.85 > 0.5 > label_agreement(plain, truth)
    untouched = vz.systems.glm_profiles(maps, FunctionalSystems(signal=FixedDesign(noise_modes=0)))
    pd.testing.assert_frame_equal(vz.systems.glm_profiles(maps), untouched)
