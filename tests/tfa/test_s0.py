from scipy.io import loadmat

import voxelzoo as vz
from voxelzoo.models import TFA


def test_sources_explain_held_out_images(real_data):
    s0 = loadmat(real_data / "tfa" / "s0.mat")
    train, test = (vz.Images(half, s0["R"]) for half in (s0["data"].T[:150], s0["data"].T[150:]))
    assert vz.tfa.held_out_r2(vz.tfa.source_images(vz.fit(TFA(10), train)), test) >= 0.74
