"""What real scans add to the paper's model: drift, confounds and smooth noise."""

import pytest

import voxelzoo as vz
from voxelzoo.models import TFA

SILENT = {"weight": 0.0}


def test_simulated_noise_has_the_smoothness_and_autocorrelation_that_were_asked_for():
    images = vz.simulate(TFA(1), given=SILENT, locations=4096, fwhm=7.5, autocorrelation=0.4)[0]
    noise = images.values[0].reshape(-1, 16, 16, 16)[:, 3:-3, 3:-3, 3:-3] / 0.5
    assert noise.var() == pytest.approx(1, abs=0.05)
    assert (noise[:, 1:] * noise[:, :-1]).mean() / noise.var() == pytest.approx(4 ** -(0.4**2), abs=0.02)
    assert (noise[1:] * noise[:-1]).mean() == pytest.approx(0.4, abs=0.04)
