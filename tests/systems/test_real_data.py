import nibabel as nib
import numpy as np
import pandas as pd
import pytest

import voxelzoo as vz
from voxelzoo.cli import main
from voxelzoo.models import EstimatedHRF, FunctionalSystems


def houses(profiles):
    return profiles.index[(profiles["house"] > 0.9) & (profiles.drop(columns="house") < 0.4).all(axis=1)]


def haxby(real_data, ending):
    return [str(path) for path in sorted(real_data.glob(f"haxby/sub-01/func/*_{ending}"))]


def test_the_command_line_finds_a_house_system(real_data, tmp_path):
    mask = str(real_data / "haxby" / "mask.nii.gz")
    assert main(["systems", *haxby(real_data, "bold.nii.gz"), "--mask", mask, "--out", str(tmp_path)]) == 0
    profiles = pd.read_table(tmp_path / "profiles.tsv", index_col="index")
    (house,) = houses(profiles)
    assert profiles.loc[house].drop("house").max() < 0.3
    assert (nib.load(tmp_path / "sub-01_dseg.nii.gz").get_fdata() == house).sum() >= 20


@pytest.mark.parametrize(("motion", "high_pass"), [(False, 1 / 128), (True, 0), (True, 1 / 128)])
def test_the_house_system_survives_other_nuisance_terms(real_data, motion, high_pass):
    confounds = haxby(real_data, "motion.txt") if motion else None
    runs = vz.read_runs(haxby(real_data, "bold.nii.gz"), None, confounds, real_data / "haxby" / "mask.nii.gz")
    fit = vz.fit(FunctionalSystems(signal=EstimatedHRF(high_pass=high_pass)), runs, restarts=1)
    (house,) = houses(vz.systems.profiles(fit))
    assert (fit.posterior["label"] == house).sum() >= 15
    assert fit.posterior["hrf"][0].idxmax() <= 2


def test_the_command_line_takes_maps_and_the_elbo_does_not_fall(real_data, tmp_path):
    files, design = (
        sorted(map(str, real_data.glob("mdtb/*.nii")))[:2],
        real_data / "mdtb" / "info-CondHalf.tsv",
    )
    options = ["--design", str(design), "--condition", "cond_name", "--partition", "half", "--restarts", "1"]
    assert (
        main(["systems", *files, *options, "--max-systems", "4", "--max-iter", "8", "--out", str(tmp_path)])
        == 0
    )
    assert np.diff(pd.read_table(tmp_path / "trace.tsv")["elbo"]).min() > 0
    assert pd.read_table(tmp_path / "profiles.tsv").shape == (4, 30)
    assert nib.load(tmp_path / "group_probseg.dscalar.nii").shape == (4, 5446)


@pytest.mark.parametrize(
    ("options", "message"),
    [("--partition run", "--partition needs maps"), ("--maps --tr 2", "--tr needs runs")],
)
def test_options_of_the_other_kind_of_data_are_refused(options, message, tmp_path, capsys):
    assert main(["systems", "a.nii", *options.split(), "--out", str(tmp_path)]) == 2
    assert message in capsys.readouterr().err
