"""Fits that earlier releases saved still open, whole.

`python tests/core/test_saved_fits.py` adds the files of a new format version. Those of old ones never change.
"""

from pathlib import Path

import numpy as np
import pytest
import xarray as xr

import voxelzoo as vz
from voxelzoo.files.netcdf import FORMAT_VERSION
from voxelzoo.models import TFA, FunctionalSystems, Parcellation, Potts

SAVED = Path(__file__).parents[1] / "saved"
STUDIES = {
    "parcellation": (Parcellation(3, Potts()), {"subjects": 2, "locations": 36, "conditions": 4}),
    "systems": (
        FunctionalSystems(4, cocluster=True, f_test=1),
        {"subjects": 1, "locations": 24, "conditions": 4, "systems": 2, "runs": 1, "repeats": 3},
    ),
    "tfa": (TFA(2), {"subjects": 2, "images": 8, "locations": 64}),
}
VERSIONS = range(1, FORMAT_VERSION + 1)


@pytest.mark.parametrize("version", VERSIONS)
@pytest.mark.parametrize("family", STUDIES)
def test_a_saved_fit_opens_whole(family, version, tmp_path):
    fit = vz.load(SAVED / f"{family}-{version}.nc")
    then = xr.load_dataset(SAVED / f"{family}-{version}-posterior.nc", engine="h5netcdf")
    # The atlas of a Potts model is estimated from chains, whose random numbers depend on torch's version.
    for name in set(then) - {"atlas"}:
        newer = set(fit.posterior[name].coords) - set(then[name].coords)
        xr.testing.assert_allclose(fit.posterior[name].drop_vars(newer), then[name], atol=1e-6)
    assert fit.elbo == then.attrs["elbo"]

    data, _ = vz.simulate(STUDIES[family][0], **STUDIES[family][1])
    assert all(np.isfinite(values).all() for values in fit.transform(data).values())
    fit.save(tmp_path / "again.nc")
    xr.testing.assert_identical(vz.load(tmp_path / "again.nc").posterior, fit.posterior)


if __name__ == "__main__":
    SAVED.mkdir(exist_ok=True)
    for family, (model, size) in STUDIES.items():
        if not (path := SAVED / f"{family}-{FORMAT_VERSION}.nc").exists():
            (fit := vz.fit(model, vz.simulate(model, **size)[0], restarts=1)).save(path)
            posterior = fit.posterior.assign_attrs(elbo=fit.elbo)
            posterior.to_netcdf(path.with_stem(f"{path.stem}-posterior"), engine="h5netcdf")
