"""A whole parcellation by HierarchBayesParcel: `python peer_script.py FOLDER_OF_MDTB OUT`.

It reads the maps, fits 10 parcels from 20 starts, and writes each subject's probabilities and labels.
"""

import sys
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import torch
from HierarchBayesParcel import arrangements, emissions, full_model


def main(folder: Path, out: Path) -> None:
    """Read, fit and write."""
    images, table = (
        list(map(nib.load, sorted(folder.glob("*.nii")))),
        pd.read_table(folder / "info-CondHalf.tsv"),
    )
    values = torch.tensor(np.stack([image.get_fdata(dtype=np.float32) for image in images]))
    design, n_locations = pd.get_dummies(table["cond_name"]).to_numpy(float), values.shape[-1]
    emission = emissions.MixVMF(K=10, P=n_locations, X=design, part_vec=table["half"].to_numpy())
    model = full_model.FullMultiModel(arrangements.ArrangeIndependent(10, n_locations), [emission])
    model.initialize([values])
    model, _, _, membership, *_ = model.fit_em_ninits(n_inits=20, verbose=False)
    brain = images[0].header.get_axis(1)
    for number, probability in enumerate([model.marginal_prob().numpy(), *membership.numpy()]):
        for kind, maps in {"probseg": probability, "dseg": probability.argmax(0)[None] + 1}.items():
            rows = nib.cifti2.ScalarAxis(list(map(str, range(len(maps)))))
            nib.save(nib.Cifti2Image(np.float32(maps), (rows, brain)), out / f"{number}_{kind}.dscalar.nii")


if __name__ == "__main__":
    main(*map(Path, sys.argv[1:]))
