"""Designs, whitening and the F-test against nilearn and SciPy, and data as people have it."""

import warnings

import numpy as np
import pandas as pd
import pytest
import torch
from nilearn.glm import compute_contrast
from nilearn.glm.first_level import make_first_level_design_matrix, run_glm
from scipy import linalg, signal
from support import assert_same

import voxelzoo as vz
from voxelzoo.models import EstimatedHRF, FixedDesign, FunctionalSystems, ObservedActivations
from voxelzoo.systems import design
from voxelzoo.systems.glm import GLM, Products
from voxelzoo.systems.prepare import prepare
from voxelzoo.systems.sources import RunSource

MODEL, PLAIN = FunctionalSystems(6), FixedDesign(ar_order=0)


@pytest.fixture(scope="module")
def planted():
    model = FunctionalSystems(profile_prior=(0.3, 0.3))
    runs, _ = vz.simulate(model, subjects=2, locations=60, conditions=10, systems=2, repeats=3)
    return [[run.values for run in own] for own in runs.runs], [
        [run.events for run in own] for own in runs.runs
    ]


def runs_of(values, events, tr=2.0, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", vz.InputWarning)
        return vz.Runs(values, events, tr, condition="condition", **options)


def each(function, nested):
    return [[function(item) for item in own] for own in nested]


def regressors(events, n_volumes=150, tr=2.0):
    table = pd.DataFrame(events, columns=["onset", "duration", "condition"])
    runs = runs_of(np.random.default_rng(0).normal(size=(n_volumes, 2)), table, tr)
    subject = prepare(FunctionalSystems(signal=PLAIN, f_test=1), runs).study.subjects[0]
    return pd.DataFrame(subject.design.regressors(subject.rough_hrf), columns=runs.conditions)


def nilearn_design(events, n_volumes, tr, confounds=None):
    """nilearn rounds events to a grid, which is made fine enough here for the briefest."""
    table, times = events.rename(columns={"condition": "trial_type"}), np.arange(n_volumes) * tr
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # about impulses
        return make_first_level_design_matrix(
            times, table, "spm", "polynomial", add_regs=confounds, oversampling=int(100 * tr)
        )


@pytest.mark.parametrize("tr", [0.8, 2.0, 3.0])
def test_regressors_agree_with_nilearns(tr):
    generator, durations = np.random.default_rng(0), {"impulse": 0, "brief": 0.1, "event": 1.5, "block": 20}
    rows = [(onset, own, name) for name, own in durations.items() for onset in generator.uniform(-2, 280, 8)]
    rows += [(onset, generator.uniform(0.3, 1.2), "varied") for onset in generator.uniform(0, 280, 8)]
    ours = regressors(rows, n_volumes := int(300 / tr), tr)
    theirs = nilearn_design(pd.DataFrame(rows, columns=["onset", "duration", "condition"]), n_volumes, tr)
    assert ours.corrwith(theirs.reset_index(drop=True)[ours.columns]).min() > 0.999


@pytest.mark.parametrize("duration", [1e-9, 1e-3, 0.05])
def test_a_very_short_event_is_as_large_as_an_impulse(duration):
    table = regressors([(10.3, 0, "impulse"), (10.3, duration, "short"), (100, 20, "block")])
    assert table["impulse"].max() > 0.9
    np.testing.assert_allclose(table["short"], table["impulse"], atol=0.015)


def test_early_and_overlapping_events_add():
    table = regressors([(0, 4, "a"), (-2, 4, "b"), (2, 4, "c"), (2, 4, "sum"), (-2, 4, "sum"), (0, 4, "sum")])
    np.testing.assert_allclose(table["sum"], table[["a", "b", "c"]].sum(axis=1), atol=1e-12)
    np.testing.assert_allclose(table["b"][:-1], table["a"][1:], atol=1e-12)


def test_f_and_t_statistics_agree_with_nilearns(planted):
    (values, *_), (events, *_) = planted
    confounds = [np.random.default_rng(1).normal(size=(len(own), 2)) for own in values]
    runs = runs_of([values], events, confounds=confounds)
    glm = RunSource(PLAIN, runs.conditions).regress(runs.runs[0]).glm()
    tables = [
        nilearn_design(own, len(y), 2.0, c) for own, y, c in zip(events, values, confounds, strict=True)
    ]
    nuisance = linalg.block_diag(*(table.drop(columns=runs.conditions) for table in tables))
    matrix = np.hstack([pd.concat(tables)[runs.conditions], nuisance])
    fitted, contrast = run_glm(np.concatenate(values), matrix, "ols"), np.eye(matrix.shape[1])[:10]
    np.testing.assert_allclose(glm.f_statistic(), compute_contrast(*fitted, contrast, "F").stat(), rtol=0.01)
    p_value = compute_contrast(*fitted, contrast[0] - contrast[1], "t").p_value()
    np.testing.assert_allclose(
        glm.significance(np.eye(10)[0] - np.eye(10)[1]), -np.log10(p_value), 0.03, 0.03
    )


def test_the_whitener_whitens_exactly():
    correlation = [1, 0.5, 0.4]
    weights = linalg.solve_toeplitz(correlation[:2], correlation[1:])
    for _ in range(7):
        correlation.append(weights @ correlation[:-3:-1])
    whiten = design.whitener(np.array(correlation[:3]), 10).toarray()
    innovation = 1 - weights @ correlation[1:3]
    np.testing.assert_allclose(
        whiten @ linalg.toeplitz(correlation) @ whiten.T, innovation * np.eye(10), atol=1e-12
    )


def test_whitening_restores_the_f_tests_false_positive_rate(planted):
    events, n_volumes = planted[1][0][0], len(planted[0][0][0])
    noise = signal.lfilter([1], [1, -0.4], np.random.default_rng(0).normal(size=(n_volumes, 4000)), axis=0)
    runs = runs_of(noise, events)
    whitened, plain = (
        RunSource(own, runs.conditions).regress(runs.runs[0]) for own in (FixedDesign(), PLAIN)
    )
    assert whitened.treatment[0].correlation[1] == pytest.approx(0.4, abs=0.02)
    assert whitened.glm().responsive(0.05)[0].mean() == pytest.approx(0.05, abs=0.02)
    assert plain.glm().responsive(0.05)[0].mean() > 0.3


def test_deactivated_missing_and_constant_locations_are_left_out_and_counted(monkeypatch):
    events = pd.DataFrame({"onset": np.arange(10, 280, 45), "duration": 15, "condition": ["a", "b"] * 3})
    effects = [[1, 0, 1, -1, -1, 0, 1, 1], [0, 1, -1, 0, -1, 0, 1, 1]]
    values = regressors(events.to_numpy().tolist()).to_numpy() @ effects
    values += np.random.default_rng(0).normal(size=values.shape)
    values[7, 6], values[:, 7] = np.nan, 2.0
    _, _, layout, notes = prepare(MODEL, runs_of(values, events))
    assert (layout.kept[0].tolist(), layout.deactivated) == ([0, 1, 2], [2])
    assert notes == ["Subject 01: left out 2 of 8 locations that are missing or constant in a run."]
    monkeypatch.setattr(type(MODEL.responses), "signed", True)
    layout = prepare(MODEL, runs_of(values, events)).layout
    assert (layout.kept[0].tolist(), layout.deactivated) == ([0, 1, 2, 3, 4], [0])


def test_a_weak_activation_beside_a_strong_deactivation_is_kept():
    """The t values are 4 and −9, and then 1 and −9. Both locations pass the omnibus test by far."""
    design = np.linalg.qr(np.random.default_rng(0).normal(size=(200, 200)))[0]
    values = design[:, :2] @ [[4, 1], [-9, -9]] + design[:, 2:].sum(1, keepdims=True)
    glm = GLM(Products.of(design[:, :2, None], design[:, :0], values), np.ones(1))
    assert np.array(glm.responsive(1e-6)).tolist() == [[True, True], [True, False]]


def test_redundant_confounds_and_the_order_of_events_change_nothing(planted):
    values, events = planted
    confounds = each(lambda run: np.random.default_rng(len(run)).normal(size=(len(run), 2)), values)
    padded = each(lambda own: np.column_stack([own, own @ [2, 1] + 3, 0 * own, 0 * own + 0.1]), confounds)
    shuffled = each(lambda table: table.sample(frac=1, random_state=0), events)
    clean = prepare(MODEL, runs_of(values, events, confounds=confounds)).study
    assert_same(clean, prepare(MODEL, runs_of(values, shuffled, confounds=padded)).study, rtol=1e-5)


def test_units_and_the_order_of_subjects_do_not_change_the_labels(planted):
    def labels(values, events):
        return vz.fit(MODEL, runs_of(values, events), restarts=1).posterior["label"].to_numpy()

    (values, events), expected = planted, labels(*planted)
    assert expected.max() == 2
    for unit in (1e-6, 1e6):
        np.testing.assert_array_equal(labels(each(np.float32(unit).__mul__, values), events), expected)
    np.testing.assert_array_equal(labels(values[::-1], events[::-1])[::-1], expected)


def test_raw_runs_lose_their_baseline_and_gain(planted):
    values, events = planted
    centred = each(lambda run: run - run.mean(0), values)
    raw = each(lambda run: (100 + run) * len(run) * np.arange(1, 61), centred)
    first, second = (
        prepare(FunctionalSystems(signal=PLAIN), runs_of(own, events)).study for own in (centred, raw)
    )
    np.testing.assert_allclose(first.subjects[0].values, second.subjects[0].values, atol=1e-4)


def test_absent_conditions_are_named_and_the_rest_aligned(planted):
    values, events = planted
    late = pd.DataFrame({"onset": [2.0 * len(values[0][0]) - 1], "duration": 0, "condition": "late"})
    changed = [
        [pd.concat([events[0][0], late]), events[0][1]],
        [own[own["condition"] != "c01"] for own in events[1]],
    ]
    with pytest.warns(vz.InputWarning) as caught:
        fit = vz.fit(MODEL, runs_of(values, changed), restarts=1)
    assert [str(warning.message) for warning in caught] == [
        "Condition late never occurs, so the data say nothing of it.",
        "Subject 02: condition c01 never occurs.",
    ]
    assert set(fit.data.subjects[1].design.condition.tolist()) == set(range(1, 10))
    np.testing.assert_allclose(fit.posterior["profile"].sel(condition="late"), 0.5, atol=0.1)


def test_a_subject_with_no_location_left_is_left_out_unless_none_remains(planted):
    values, events = planted
    noise = [np.random.default_rng(0).normal(size=run.shape) for run in values[0]]
    runs, warning = runs_of([noise, values[1]], events), "Subject 01: left out, since no location passes"
    with pytest.warns(vz.InputWarning, match=warning):
        fit = vz.fit(MODEL, runs, restarts=1)
    alone = vz.fit(MODEL, runs_of(values[1:], events[1:], subjects=["02"]), restarts=1)
    assert fit.posterior[["label", "profile"]].equals(alone.posterior[["label", "profile"]])
    assert any(warning in note for note in fit.warnings)
    assert vz.systems.contrast_overlap(fit, runs, {"c01": 1}).index.unique("subject").tolist() == ["02"]
    with pytest.warns(vz.InputWarning, match=warning):
        assert vz.systems.glm_profiles(runs).index.unique("subject").tolist() == ["02"]
    with pytest.raises(vz.InputError, match="Subject 01: no location passes the F-test"):
        vz.fit(MODEL, runs_of([noise], events[:1]))


def test_a_run_gives_the_same_products_in_pieces(planted, monkeypatch):
    (values, _), (events, _) = planted[0][0], planted[1][0]
    values = 100 + np.tile(values, 10)
    values[3, 300], values[:, 599] = np.inf, -values[:, 599]
    runs, found = runs_of(values, events), []
    for piece in (1, 2**30):
        monkeypatch.setattr("voxelzoo.systems.sources._PIECE", piece)
        found.append(RunSource(EstimatedHRF(), runs.conditions).regress(runs.runs[0]))
    assert set(range(600)) - set(found[0].locations) == {300, 599}
    np.testing.assert_allclose(found[0].glm().effect, found[1].glm().effect, atol=1e-5)
    assert values[3, 300] == np.inf


def test_subjects_keep_their_own_grid_runs_and_tr():
    model, given = FunctionalSystems(), {"profile": np.kron(np.eye(2), np.ones(4))}
    sizes = [{"locations": 40, "runs": 1, "tr": 1.0}, {"locations": 70, "runs": 2, "tr": 3.0}]
    studies = [vz.simulate(model, given=given, subjects=1, conditions=8, systems=2, **own) for own in sizes]
    own = [runs.runs[0] for runs, _ in studies]
    runs = runs_of(each(lambda run: run.values, own), each(lambda run: run.events, own), [1.0, 3.0, 3.0])
    found = vz.fit(MODEL.replace(f_test=1), runs, restarts=1).posterior["label"].to_numpy()
    truth = np.concatenate([truth["label"][0] for _, truth in studies])
    assert len(set(zip(truth, [*found[0, :40], *found[1]], strict=True))) == 2


def test_the_signal_layer_suits_the_data(planted):
    values = np.random.default_rng(0).normal(size=(2, 6, 30))
    binary = (values > 0).astype(float)
    binary[:, :, 0], binary[1, 2, 1] = 0, np.nan
    assert type(prepare(MODEL, runs_of(*planted)).model.signal) is EstimatedHRF
    assert type(prepare(MODEL, vz.Maps(values)).model.signal) is FixedDesign
    model, study, layout, _ = prepare(MODEL, vz.Maps(binary))
    assert type(model.signal) is ObservedActivations
    assert [len(kept) for kept in layout.kept] == [30, 29]
    assert torch.equal(study.subjects[0].values, torch.from_numpy(binary[0]))


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"signal": EstimatedHRF()}, "Maps take signal=FixedDesign"),
        ({"signal": ObservedActivations()}, "must be 0 or 1"),
        ({"f_test": 0.01}, "needs more observations"),
    ],
)
def test_maps_that_do_not_suit_the_model_are_refused(settings, message):
    with pytest.raises(vz.InputError, match=message):
        vz.fit(FunctionalSystems(**settings), vz.Maps(np.random.default_rng(0).normal(size=(2, 6, 30))))


def test_a_region_is_left_out_and_its_mean_is_a_confound(planted):
    runs, region = runs_of(*planted), np.arange(60) % 3 == 0
    rest = vz.systems.without_region(runs, region)
    before, after = runs.runs[1][0], rest.runs[1][0]
    np.testing.assert_array_equal(after.values, before.values[:, ~region])
    np.testing.assert_allclose(after.confounds[:, 0], before.values[:, region].mean(1), atol=1e-5)
    assert rest.spaces[1].index.tolist() == np.flatnonzero(~region).tolist()
    assert before.confounds.shape[1] == 0
    with pytest.raises(vz.InputError, match="holds 0 of the 60"):
        vz.systems.without_region(runs, np.zeros(60, bool))


def test_named_maps_go_by_their_order_under_a_fit_without_names():
    values = np.random.default_rng(0).integers(2, size=(4, 40))
    fit = vz.fit(FunctionalSystems(3), vz.Maps(values), restarts=1)
    named, unnamed = (fit.transform(vz.Maps(values, condition=names)) for names in (list("dcba"), None))
    np.testing.assert_array_equal(named["membership"], unnamed["membership"])
