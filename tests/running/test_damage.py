"""Saved fits and caches that are damaged, full or out of reach."""

import os
import subprocess
import sys
from collections import Counter
from pathlib import Path

import h5py
import numpy as np
import pytest
import xarray as xr

import voxelzoo as vz


def test_each_of_500_changed_bytes_is_refused(small_fit):
    small_fit().save("fit.nc")
    whole, rng, verdicts = Path("fit.nc").read_bytes(), np.random.default_rng(0), Counter()
    for place in [*rng.integers(len(whole), size=500), 0, -1, -64, -65, -81, -82]:
        damaged = bytearray(whole)
        damaged[place] ^= int(rng.integers(1, 256))
        Path("bad.nc").write_bytes(damaged)
        with pytest.raises(vz.InputError) as refusal:
            vz.load("bad.nc")
        verdicts["damaged" in str(refusal.value)] += 1
    assert verdicts == {True: 506}


@pytest.mark.parametrize("lost", [1, 81, 82])
def test_a_file_that_lost_its_end_is_refused(small_fit, lost):
    small_fit().save("fit.nc")
    Path("fit.nc").write_bytes(Path("fit.nc").read_bytes()[:-lost])
    with pytest.raises(vz.InputError, match="damaged"):
        vz.load("fit.nc")


@pytest.mark.parametrize("in_memory", [0, 2**30], ids=["large", "small"])
def test_loading_needs_no_file_lock(small_fit, monkeypatch, in_memory):
    fcntl = pytest.importorskip("fcntl")
    monkeypatch.setattr("voxelzoo.files.netcdf._IN_MEMORY_BYTES", in_memory)
    (fit := small_fit()).save("fit.nc")
    with Path("fit.nc").open() as file:
        fcntl.flock(file, fcntl.LOCK_EX)  # HDF5's own request for a lock now fails, as it does on some NFS
        with pytest.raises(OSError, match="lock"):
            h5py.File("fit.nc")
        xr.testing.assert_identical(vz.load("fit.nc").posterior, fit.posterior)


@pytest.fixture
def kernel(monkeypatch):
    """Gives a new dispatcher of one function each time, as a new process would have."""
    from voxelzoo.models.kernels.compiling import compiled

    monkeypatch.setattr("numba.config.CACHE_DIR", str(Path("cache").absolute()))
    return lambda: compiled()(twice)


def twice(value):
    return 2 * value


@pytest.mark.parametrize("suffix", [".nbi", ".nbc"])
@pytest.mark.parametrize("damage", [lambda data: b"", lambda data: data[:99] + b"\xff" * 8 + data[107:]])
def test_damaged_machine_code_is_compiled_again_and_kept(kernel, suffix, damage):
    assert kernel()(2) == 4
    (path,) = Path("cache").rglob(f"*{suffix}")
    path.write_bytes(damage(path.read_bytes()))
    for hits in (0, 1):
        assert (fresh := kernel())(3) == 6
        assert fresh.stats.cache_hits.total() == hits


def test_a_full_cache_does_not_stop_a_kernel(kernel, monkeypatch):
    def full(*paths):
        raise OSError("No space left on device")

    monkeypatch.setattr(os, "replace", full)
    assert kernel()(2) == 4


def test_arviz_is_imported_without_a_home():
    Path("file").touch()
    nowhere = str(Path("file/home").absolute())  # not even root can make this folder
    environment = os.environ | {"HOME": nowhere, "XDG_CACHE_HOME": nowhere}
    code = "from voxelzoo.reports.arviz_import import import_arviz; import_arviz().summary"
    done = subprocess.run([sys.executable, "-c", code], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
