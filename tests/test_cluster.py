"""A real Dask cluster on this machine gives what one process gives."""

import os

import nibabel as nib
import numpy as np
import psutil
import pytest
import xarray as xr
from distributed import Client
from test_conformance import CASES

import voxelzoo as vz
from voxelzoo.cli import main
from voxelzoo.inference import loop
from voxelzoo.inference.cluster import Cluster
from voxelzoo.models import Parcellation
from voxelzoo.reading.values import StoredSeries

pytestmark = pytest.mark.xdist_group("cluster")

SHORT = {"restarts": 1, "max_iter": 6, "tol": 0}


@pytest.fixture(scope="module")
def client():
    with Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None) as client:
        yield client


def assert_alike(fit, other):
    np.testing.assert_allclose(fit.trace["elbo"], other.trace["elbo"], rtol=1e-5)
    xr.testing.assert_allclose(fit.posterior, other.posterior, rtol=5e-3, atol=5e-3)


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_the_result_is_that_of_one_process(client, case):
    assert_alike(case.fit(client=client, **SHORT), case.fit(**SHORT))


@pytest.fixture
def maps():
    return vz.simulate(Parcellation(3), subjects=5, locations=100)[0]


@pytest.mark.parametrize("method", ["closed-form", "svi"])
def test_restarts_can_be_spread(client, maps, method):
    options = SHORT | {"restarts": 3}
    spread = vz.fit(Parcellation(3), maps, method, client=client, spread="restarts", **options)
    alone = vz.fit(Parcellation(3), maps, method, **options)
    assert [attempt.elbos for attempt in spread.attempts] == [attempt.elbos for attempt in alone.attempts]
    assert_alike(spread, alone)


def test_the_workers_read_the_files(client, maps, tmp_path, monkeypatch):
    files = [str(tmp_path / f"sub-{subject}.nii") for subject in maps.subjects]
    for file, values in zip(files, maps.values, strict=True):
        nib.Nifti1Image(values.T.reshape(5, 5, 4, -1), np.eye(4)).to_filename(file)
    alone = vz.fit(Parcellation(3), vz.read_maps(files), restarts=1)
    monkeypatch.setattr(StoredSeries, "read", lambda self: pytest.fail("this process read a file"))
    options = ["-k", "3", "--plain", "--restarts", "1", "--out", str(tmp_path / "out")]
    assert main(["parcellate", *files, *options, "--scheduler", client.scheduler.address]) == 0
    assert vz.load(tmp_path / "out" / "fit.nc").elbo == pytest.approx(alone.elbo, rel=1e-5)


def test_a_fit_can_be_saved_while_a_client_is_connected(client, maps, tmp_path):
    fit = vz.fit(Parcellation(3), maps, **SHORT)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(xr.load_dataset(tmp_path / "fit.nc")["profile"], fit.posterior["profile"])


def test_a_workers_message_comes_back(client):
    with Cluster(client).in_charge(), pytest.raises(vz.InputError, match="Subject 02"):
        vz.Maps([np.eye(3), np.zeros((3, 3))])


def test_a_fit_survives_the_loss_of_a_worker(client, monkeypatch):
    """The worker is killed in the middle of a fit whose local states it alone holds."""
    case = next(case for case in CASES if case.name.startswith("systems"))
    alone, advance, before = case.fit(**SHORT), loop.Restarts._advance, set(client.nthreads())

    def killing(stage, search, attempt):
        if len(attempt.elbos) == 4:
            pids = client.run(os.getpid)
            psutil.Process(pids[min(pids)]).kill()
        advance(stage, search, attempt)

    monkeypatch.setattr(loop.Restarts, "_advance", killing)
    assert_alike(case.fit(client=client, **SHORT), alone)
    assert before - set(client.nthreads())


def test_the_command_line_starts_its_own_cluster(maps, tmp_path):
    nib.Nifti1Image(maps.values[0].T.reshape(5, 5, 4, -1), np.eye(4)).to_filename(
        file := str(tmp_path / "a.nii")
    )
    assert (
        main(["parcellate", file, "-k", "3", "--plain", "--workers", "1", "--out", str(tmp_path / "out")])
        == 0
    )
    alone = vz.fit(Parcellation(3), vz.read_maps(file))
    assert vz.load(tmp_path / "out" / "fit.nc").elbo == pytest.approx(alone.elbo, rel=1e-5)
