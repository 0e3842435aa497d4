import numpy as np
import pandas as pd
import pytest

import voxelzoo as vz

VALUES = np.random.default_rng(0).normal(size=(4, 9))


def test_own_designs_are_lined_up_by_partition_and_condition():
    designs = [{"condition": list("abab"), "run": [1, 1, 2, 2]}, {"condition": list("ba"), "run": [2, 2]}]
    maps = vz.Maps([VALUES, VALUES[[3, 2]]], designs, partition="run")
    assert maps.present.tolist() == [[True] * 4, [False, False, True, True]]
    np.testing.assert_array_equal(maps.values[1], np.where(maps.present[1][:, None], VALUES, np.nan))
    assert maps.facts(1) == {"maps": 2, "partitions": 1, "complete": 9}
    assert not maps.notes


def test_a_condition_that_a_subject_lacks_is_named():
    with pytest.warns(vz.InputWarning, match="subject 02 lacks b"):
        maps = vz.Maps([VALUES[:3], VALUES[[2, 0]]], condition=[list("abc"), list("ca")])
    np.testing.assert_array_equal(maps.values[1][[0, 2]], VALUES[[0, 2]])
    with pytest.raises(vz.InputError, match="02 has 2 maps, but subject 01 has 3"):
        vz.Maps([VALUES[:3], VALUES[:2]])


def test_parcellation_refuses_subjects_with_their_own_locations():
    with pytest.raises(vz.InputError, match=r"02 has 5 locations.*01 has 9"):
        vz.fit(vz.models.Parcellation(2), vz.Maps([VALUES, VALUES[:, :5]]))


def test_runs_at_rest_need_no_events_or_tr_and_know_their_displacement():
    motion = {f"{kind}_{axis}": [0, 0.1, 0.1, 0] for kind in ("trans", "rot") for axis in "xyz"}
    runs = vz.Runs(VALUES, confounds=pd.DataFrame(motion), confound_columns=["rot_x"])
    (run,) = runs.runs[0]
    assert runs.conditions == [] and np.isnan(run.tr) and run.confound_names == ("rot_x",)
    np.testing.assert_allclose(run.displacement, [0, 15.3, 0, 15.3])


def test_images_carry_conditions_and_confounds():
    runs, motion = [[VALUES, VALUES[:2]]], [None, np.ones(2)]
    images = vz.Images(runs, VALUES.T, conditions=[1, None, "a", "n/a", 1, np.nan], confounds=motion, tr=2)
    assert images.conditions == [["1", None, "a", None, "1", None]]
    assert [own.shape for own in images.confounds[0]] == [(4, 0), (2, 1)]
    assert images.tr == [[2, 2]]
