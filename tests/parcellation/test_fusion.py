import numpy as np
import pytest
from support import label_agreement

import voxelzoo as vz
from voxelzoo.files.spaces import Space
from voxelzoo.models import Gaussian, Multinomial, Parcellation, VonMisesFisher


@pytest.fixture(scope="module")
def planted():
    """Each data set confuses two pairs of the four parcels."""
    profile = np.random.default_rng(0).normal(size=(4, 8))
    emissions = [
        Gaussian().replace(profile=profile[[0, 0, 1, 1], :6]),
        Gaussian().replace(profile=profile[[2, 3, 2, 3]]),
    ]
    data, truth = vz.simulate(Parcellation(4, emission=emissions), subjects=4, locations=300, noise=0.5)
    return *data.datasets.values(), truth


def test_fusion_beats_either_data_set(planted):
    *each, truth = planted
    alone = max(label_agreement(vz.fit(Parcellation(4), maps), truth) for maps in each)
    assert alone < 0.6 < 0.9 < label_agreement(vz.fit(Parcellation(4), vz.Fusion(each)), truth)


def test_a_weight_of_2_is_the_data_set_twice(planted):
    first, second, _ = planted
    weighted, doubled = (
        vz.fit(Parcellation(4), data, tol=1e-9)
        for data in (vz.Fusion([first, second], [1, 2]), vz.Fusion([first, second, second]))
    )
    assert weighted.elbo == pytest.approx(doubled.elbo, abs=0.05)


def test_subjects_and_locations_may_overlap_in_part(planted, tmp_path):
    first, second, truth = planted
    part = Space(second.spaces[0].grid, np.arange(20, 300))
    cut = vz.Maps(
        np.array(second.values)[1:, :, 20:],
        condition=second.conditions * 2,
        subjects=second.subjects[1:],
        space=part,
    )
    model = Parcellation(4, emission=[VonMisesFisher("subject"), Gaussian()])
    fit = vz.fit(model, vz.Fusion({"motor": first.select(["01", "02", "03"]), "social": cut}))
    assert fit.layout.subjects == ["01", "02", "03", "04"]
    assert fit.posterior["condition"][[0, -1]].to_numpy().tolist() == ["motor: c1", "social: c8"]
    assert (
        vz.parcellation.compare_labels(fit.posterior["label"][1:3, 20:], truth["label"][1:3, 20:])["ari"]
        > 0.9
    )
    alone = fit.transform(first.select(["01"]))
    assert (alone["label"][0] == fit.posterior["label"][0]).mean() > 0.99
    assert alone["concentration_1"].item() == pytest.approx(
        fit.posterior["concentration_1"][0].item(), rel=0.01
    )
    with pytest.raises(vz.InputError, match="motor, social"):
        fit.transform(vz.Fusion({"language": first}))
    fit.write(tmp_path)
    assert "social" in (tmp_path / "report.html").read_text("utf-8")


def test_maps_of_labels_name_the_parcels_of_other_data():
    model = Parcellation(5, emission=[VonMisesFisher(), Multinomial()])
    data, truth = vz.simulate(model, subjects=3, locations=200, conditions=5, partitions=1)
    assert (vz.fit(model, data).posterior["label"] == truth["label"]).mean() > 0.9


def test_the_overview_counts_the_maps_that_a_subject_has():
    values = np.random.default_rng(0).normal(size=(4, 10))
    uneven = vz.Maps([values, values[:2]], None, [list("abab"), list("ab")], [[1, 1, 2, 2], [1, 1]])
    assert [vz.Fusion([uneven, uneven]).facts(j)["maps"] for j in (0, 1)] == [8, 4]


def test_data_sets_that_do_not_go_together_get_a_message(planted):
    first, second, _ = planted
    with pytest.raises(vz.InputError, match="Data set 2 has 7 locations"):
        vz.Fusion([first, vz.Maps(np.eye(7))])
    with pytest.raises(vz.InputError, match="1 weights for 2"):
        vz.Fusion([first, second], [1])
    with pytest.raises(vz.InputError, match="3 emissions, but there are 2"):
        vz.fit(Parcellation(4, emission=[Gaussian()] * 3), vz.Fusion([first, second]))


@pytest.mark.parametrize("order", [1, -1])
def test_the_columns_of_an_array_are_the_locations_of_a_masked_data_set(planted, order):
    first, second, _ = planted
    mask = Space.of_mask(np.arange(400).reshape(10, 10, 4) >= 100)
    placed = vz.Maps(first.values, condition=first.conditions * 2, partition=first.partition, space=mask)
    fits = [vz.fit(Parcellation(4), [own, second][::order], restarts=1) for own in (first, placed)]
    assert fits[1].elbo == pytest.approx(fits[0].elbo)
