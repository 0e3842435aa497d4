import numpy as np
import pandas as pd
import pytest
from nilearn import signal

import voxelzoo as vz
from voxelzoo.features import Cleaning, clean


def noisy(n_volumes=150, n_locations=40, seed=0):
    random = np.random.default_rng(seed)
    confounds = random.normal(size=(n_volumes, 3)).cumsum(0)
    values = random.normal(size=(n_volumes, n_locations)) + confounds @ random.normal(size=(3, n_locations))
    return 1e4 + values + random.normal(size=(n_volumes, 1)), confounds


def cleaned(values, cleaning=None, **options):
    return clean(vz.Runs(values, tr=2.0, **options), cleaning).runs[0][0].values


def scored(values):
    return (values - values.mean(0)) / values.std(0)


@pytest.mark.parametrize("censor", [False, True])
def test_regression_and_censoring_agree_with_nilearn(censor):
    values, confounds = noisy()
    moved = np.where(np.arange(150) % 7 == 3, 0.9 * censor, 0.1)
    theirs = signal.clean(
        values - values.mean(0),
        detrend=False,
        confounds=np.column_stack([confounds, values.mean(1), np.arange(150)]),
        sample_mask=np.flatnonzero(moved < 0.5),
        filter="cosine",
        high_pass=0.008,
        t_r=2.0,
    )
    assert cleaned(values, confounds=confounds, displacement=moved) == pytest.approx(scored(theirs), abs=1e-3)


def test_the_low_pass_filter_agrees_with_nilearn():
    values, confounds = noisy()
    terms = np.column_stack([confounds, np.arange(150)])
    theirs = signal.clean(values - 1e4, detrend=False, confounds=terms, low_pass=0.1, t_r=2.0)
    ours = cleaned(values, Cleaning(global_signal=False, high_pass=0, low_pass=0.1), confounds=confounds)
    assert ours == pytest.approx(scored(theirs), abs=1e-3)


@pytest.mark.parametrize("low_pass", [0, 0.1])
def test_what_a_censored_volume_holds_does_not_matter(low_pass):
    (values, _), moved = noisy(), np.isin(np.arange(150), [0, 50, 51, 149]) * 2.0
    spoilt = np.where(moved[:, None] > 0, np.nan, values)
    first, second = (
        cleaned(own, Cleaning(low_pass=low_pass), displacement=moved) for own in (values, spoilt)
    )
    assert first.shape == (146, 40)
    assert first == pytest.approx(second)


def test_units_do_not_matter_and_flat_locations_are_missing():
    values, _ = noisy()
    values[:, 0], values[5, 1] = 7, np.nan
    ours = cleaned(values)
    assert np.isnan(ours[:, :2]).all()
    assert ours[:, 2:] == pytest.approx(cleaned(1e-25 * values[:, 2:]), abs=1e-3)


def test_an_fmriprep_table_censors_motion_and_unsteady_volumes():
    values, _ = noisy()
    names = [f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"]
    table = pd.DataFrame(np.random.default_rng(1).normal(size=(150, 6)), columns=names)
    table["framewise_displacement"] = np.r_[np.nan, np.full(139, 0.2), np.full(10, 0.6)]
    table["non_steady_state_outlier00"] = np.eye(150)[0]
    (row,) = clean(vz.Runs(values, tr=2.0, confounds=table)).provenance["volumes"]
    assert (row["volumes"], row["kept"], row["percent kept"]) == (150, 139, 92.7)


def test_a_short_run_is_left_out_with_a_warning():
    values, _ = noisy()
    moved = [np.zeros(150), np.r_[np.zeros(20), np.ones(130)]]
    with pytest.warns(vz.InputWarning, match="Run 2 of subject 01 keeps 20 of its 150 volumes"):
        result = clean(vz.Runs([[values, values]], tr=2.0, displacement=moved))
    assert len(result.runs[0]) == 1
    assert [row["kept"] for row in result.provenance["volumes"]] == [150, 0]


def test_censoring_that_cannot_be_done_gives_a_warning():
    with pytest.warns(vz.InputWarning, match="no framewise displacement"):
        cleaned(noisy()[0], Cleaning(max_displacement=0.2))


@pytest.mark.parametrize(
    ("values", "cleaning", "options", "message"),
    [
        (noisy(30)[0], None, {}, "keeps 30 of its 30 volumes"),
        (noisy(60)[0], None, {"confounds": noisy(60, 50, 1)[0]}, "degrees of freedom"),
        (noisy(60)[0], Cleaning(low_pass=0.05), {}, "degrees of freedom"),
        (np.ones((60, 5)), None, {}, "constant or missing at every location"),
        (noisy(60, 1)[0], None, {}, "nothing is left"),
        (noisy()[0], Cleaning(low_pass=0.3), {}, "cannot be filtered at 0.3 Hz"),
    ],
)
def test_runs_that_cannot_be_cleaned_give_a_message(values, cleaning, options, message):
    with pytest.raises(vz.InputError, match=message):
        cleaned(values, cleaning, **options)


def test_filters_need_a_tr_and_a_band():
    with pytest.raises(vz.InputError, match="has no TR"):
        clean(vz.Runs(noisy()[0]), Cleaning(high_pass=0.01))
    with pytest.raises(vz.InputError, match="must be above the high-pass"):
        Cleaning(high_pass=0.1, low_pass=0.01)
