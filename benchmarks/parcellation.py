"""Parcellation beside HierarchBayesParcel."""

from functools import partial

import numpy as np
import torch

import voxelzoo as vz
from benchmarks.harness import DATA, Row, timed
from voxelzoo.models import Parcellation

PEER = "HierarchBayesParcel"


def _mdtb() -> vz.Maps:
    folder = DATA / "mdtb"
    return vz.read_maps(sorted(folder.glob("*.nii")), folder / "info-CondHalf.tsv", "cond_name", "half")


def _our_iteration(n_parcels: int) -> tuple[float, str]:
    fit = vz.fit(Parcellation(n_parcels), _mdtb(), restarts=1, max_iter=200, tol=0)
    return fit.trace["seconds"].diff().median(), ""


def _their_iteration(n_parcels: int) -> tuple[float, str]:
    from HierarchBayesParcel import arrangements, emissions, full_model

    maps = _mdtb()
    values, partition = torch.tensor(np.stack(maps.values)), maps.partition.astype(int)
    emission = emissions.MixVMF(K=n_parcels, P=values.shape[-1], X=maps.matrix, part_vec=partition)
    model = full_model.FullMultiModel(
        arrangements.ArrangeIndependent(n_parcels, values.shape[-1]), [emission]
    )
    model.initialize([values])
    # A tolerance of NaN never stops early. The last of its 20 iterations has no M-step.
    return timed(lambda: model.fit_em(iter=20, tol=np.nan), repeats=10)[0] / 20, ""


ROWS = [
    Row(
        f"vMF EM iteration on MDTB, K = {k}",
        *(partial(_our_iteration, k), PEER, partial(_their_iteration, k), target),
        peer=PEER,
        data="mdtb",
    )
    for k, target in ((10, "3"), (32, "5"))
]
