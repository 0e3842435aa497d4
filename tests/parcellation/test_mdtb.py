import pytest

import voxelzoo as vz
from voxelzoo.models import Independent, Parcellation, Potts
from voxelzoo.parcellation import held_out_error


@pytest.fixture(scope="module")
def maps(real_data):
    folder = real_data / "mdtb"
    return vz.read_maps(sorted(folder.glob("*.nii")), folder / "info-CondHalf.tsv", "cond_name", "half")


@pytest.fixture(scope="module")
def halves(maps):
    return maps.select(partitions=[1]), maps.select(partitions=[2])


def error(model, halves):
    return held_out_error(vz.fit(model, halves[0]).posterior["label"], *halves)


def test_half_1_predicts_half_2_and_better_with_potts(halves):
    independent = error(Parcellation(10), halves)
    assert independent <= 0.725
    assert error(Parcellation(10, Potts()), halves) <= min(independent - 0.003, 0.720)


@pytest.mark.filterwarnings("ignore:The atlas has another grid")
def test_individual_maps_beat_the_atlas_and_the_data(halves, real_data):
    atlas = vz.read_atlas(next((real_data / "atlas").glob("*.nii.gz")))
    assert (atlas.names[0], atlas.colours[0]) == ("M1L", "#804ea0")
    fit = vz.fit(Parcellation(32, atlas), halves[0])
    flat = Independent(shared=True, frozen=True).start(fit.posterior.sizes["location"], 32)
    data_alone = error(Parcellation(32, flat, fit.model.emission.replace(frozen=True)), halves)
    atlas_alone = held_out_error(fit.posterior["atlas"].argmax("parcel"), *halves)
    assert held_out_error(fit.posterior["label"], *halves) < min(atlas_alone, data_alone)


def test_the_recommended_model_replicates_and_the_plain_one_warns(halves, maps):
    fit = vz.fit(Parcellation.recommended(10), halves[0])
    label = fit.posterior["label"].to_numpy()
    assert held_out_error(label, *halves) <= 0.692
    agreement = (fit.transform(halves[1])["label"].to_numpy() == label).mean()
    assert fit.posterior["membership"].to_numpy().max(2).mean() <= agreement + 0.05
    with pytest.warns(vz.ConvergenceWarning, match="surer than they replicate"):
        vz.fit(Parcellation(10), maps)
