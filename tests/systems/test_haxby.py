import nibabel as nib
import pandas as pd

from voxelzoo.cli import main


def test_the_command_line_finds_a_house_system(real_data, tmp_path):
    folder = real_data / "haxby"
    runs = map(str, sorted(folder.glob("sub-01/func/*_bold.nii.gz")))
    assert main(["systems", *runs, "--mask", str(folder / "mask.nii.gz"), "--out", str(tmp_path)]) == 0
    profiles = pd.read_table(tmp_path / "profiles.tsv", index_col="index")
    selective = (profiles["house"] > 0.8) & (profiles.drop(columns="house") < 0.3).all(axis=1)
    labels = nib.load(tmp_path / "sub-01_dseg.nii.gz").get_fdata()
    assert any((labels == index).sum() >= 20 for index in profiles.index[selective])
