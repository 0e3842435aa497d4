import voxelzoo as vz
from voxelzoo.models import Parcellation


def test_half_1_predicts_half_2(real_data):
    folder = real_data / "mdtb"
    maps = vz.read_maps(sorted(folder.glob("*.nii")), folder / "info-CondHalf.tsv", "cond_name", "half")
    train, test = maps.select(partitions=[1]), maps.select(partitions=[2])
    fit = vz.fit(Parcellation(10), train)
    assert vz.parcellation.held_out_error(fit.posterior["label"], train, test) <= 0.725
