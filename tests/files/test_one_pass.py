"""A compressed run is decompressed once, whatever is done with it."""

import gc
import os
import pickle
import shutil
import signal
import subprocess
import sys
from collections import Counter
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from isal import igzip

import voxelzoo as vz
from voxelzoo.cli import main
from voxelzoo.files import scratch, stages
from voxelzoo.files.images import open_image

SHAPE, N_VOLUMES = (7, 6, 5), 60
EVENTS = pd.DataFrame({"onset": np.arange(4, 104, 12), "duration": 4, "trial_type": list("abc") * 3})


@pytest.fixture(autouse=True)
def small_blocks_and_two_threads(monkeypatch):
    monkeypatch.setattr("voxelzoo.files.volumes._BLOCK", 7 * np.prod(SHAPE))
    monkeypatch.setattr("voxelzoo.reading.values._n_threads", lambda: 2)


@pytest.fixture
def runs(save):
    """Each file's values. Some voxels are always 0, and one is so only at first."""
    random, files = np.random.default_rng(0), {}
    for name in ("sub-01_run-1", "sub-01_run-2", "sub-02_run-1"):
        values = random.normal(100, 1, (*SHAPE, N_VOLUMES)).astype(np.float32)
        values[0], values[1, 0, 0, :30] = 0, 0
        files[save(f"{name}_bold.nii.gz", values)] = values
    mask = np.ones(SHAPE, np.uint8)
    mask[0] = 0
    save("mask.nii", mask)
    EVENTS.to_csv("events.tsv", sep="\t", index=False)
    return files


@pytest.fixture
def passes(monkeypatch):
    """The bytes that isal or Python's gzip decompress from each run, as a multiple of its size."""
    counts, size = Counter(), 4 * N_VOLUMES * np.prod(SHAPE)

    def counting(method):
        def counted(self, *arguments):
            before = self._buffer.tell()
            result = getattr(self._buffer, method)(*arguments)
            after = self._buffer.tell()
            counts[Path(self.name).name] += (after - before if after >= before else after) / size
            return result

        return counted

    for kind in (igzip.IGzipFile, igzip.IGzipFile.__base__):
        for method in ("read", "readinto", "seek"):
            monkeypatch.setattr(kind, method, counting(method))
    return counts


def scratch_files():
    gc.collect()
    links = Path(f"/proc/{os.getpid()}/fd").iterdir()
    return {link for link in links if link.exists() and str(link.readlink()).endswith("(deleted)")}


@pytest.mark.filterwarnings("ignore::voxelzoo.models.checks.InputWarning")
@pytest.mark.parametrize("mask", [[], ["--mask", "mask.nii"]], ids=["no mask", "mask"])
@pytest.mark.parametrize(
    "command",
    [["systems", "--events", "events.tsv", "--f-test", "1", "--max-systems", "3"], ["tfa", "-k", "2"]],
    ids=["systems", "tfa"],
)
def test_a_whole_command_decompresses_each_large_run_once(runs, passes, monkeypatch, command, mask):
    monkeypatch.setattr("voxelzoo.reading.values.IN_MEMORY_BYTES", 0)
    monkeypatch.setattr(vz.Fit, "write", lambda fit, *_, **__: fit.posterior)
    main([command[0], *runs, *command[1:], *mask, "--out", "out", "--max-iter", "2", "--restarts", "1"])
    for name in runs:
        assert 1 <= passes[name] < 1.5  # headers are read too


@pytest.mark.parametrize("lazy", [False, True])
@pytest.mark.parametrize("mask", [None, "mask.nii"])
def test_every_reading_gives_the_files_values_from_one_pass(runs, passes, mask, lazy):
    data = vz.read_runs(list(runs), EVENTS, mask=mask, lazy=lazy)
    for _ in range(2):
        for run, values in zip([*data.runs[0], *data.runs[1]], runs.values(), strict=True):
            np.testing.assert_array_equal(run.values, values[1:].reshape(-1, N_VOLUMES).T)
    assert all(1 <= passes[name] < 1.5 for name in runs)


@pytest.mark.parametrize("name", ["a.nii.gz", "a.nii", "a.nii.bz2", "a.img.gz", "a.mgz"])
@pytest.mark.parametrize("dtype", ["<i2", ">i2", "<f4"])
def test_values_are_nibabels_for_any_type_scaling_and_byte_order(name, dtype):
    values = np.random.default_rng(0).normal(50, 9, (*SHAPE, 17)).astype(np.float32)
    image = nib.Nifti1Image(values, np.eye(4), nib.Nifti1Header(endianness=dtype[0]))
    image.set_data_dtype(dtype)
    nib.save(image, name)
    expected, index = nib.load(name).get_fdata().reshape(-1, 17).T, np.array([3, 4, 90, 209])
    np.testing.assert_allclose(np.concatenate(list(open_image(name).blocks())), expected, rtol=1e-7)
    np.testing.assert_allclose(np.concatenate(list(open_image(name).blocks(index))), expected[:, index], 1e-7)


@pytest.mark.parametrize("damage", ["cut off", "a byte changed"])
def test_a_damaged_run_is_named_though_it_is_read_beside_others(runs, damage):
    path = Path(list(runs)[1])
    content = bytearray(path.read_bytes())
    content[-2000] ^= damage == "a byte changed"
    path.write_bytes(content[:-2000] if damage == "cut off" else content)
    with pytest.raises(vz.InputError, match=r"run-2_bold.nii.gz: cannot be read"):
        vz.read_runs(list(runs), EVENTS, mask="mask.nii")


def test_without_room_the_runs_are_read_again_with_a_warning(runs, passes, monkeypatch):
    monkeypatch.setattr(shutil, "disk_usage", lambda folder: (10**12, 10**12, 5000))
    (name, values), *_ = runs.items()
    run = vz.read_runs(name, EVENTS, mask="mask.nii", lazy=True).runs[0][0]
    with pytest.warns(vz.InputWarning, match="has only 5 kB free.*TMPDIR"):
        first = run.values
    np.testing.assert_array_equal(first, values[1:].reshape(-1, N_VOLUMES).T)
    np.testing.assert_array_equal(run.values, first)
    assert passes[name] > 2


def test_a_run_that_is_sent_to_a_worker_is_small_and_reads_its_own_file(runs):
    run = vz.read_runs(list(runs), EVENTS, lazy=True).runs[0][0]
    values, sent = run.values, pickle.dumps(run.read)
    assert len(sent) < values.nbytes / 5
    np.testing.assert_array_equal(pickle.loads(sent)(), values)


@pytest.mark.skipif(sys.platform != "linux", reason="looks in /proc")
def test_scratch_files_go_with_the_data(runs, monkeypatch):
    monkeypatch.setattr(scratch, "_latest", lambda: None)
    before = scratch_files()
    data = vz.read_runs(list(runs), EVENTS, lazy=True)
    assert len(scratch_files() - before) == 1
    del data
    assert scratch_files() == before


@pytest.mark.skipif(sys.platform == "win32", reason="sends a signal")
def test_a_killed_process_leaves_no_scratch_file(tmp_path):
    program = (
        "import os, numpy; from voxelzoo.files.scratch import Scratch; "
        "kept = Scratch(numpy.ones(9)); print(kept.read().sum(), flush=True); os.kill(os.getpid(), 9)"
    )
    done = subprocess.run(
        [sys.executable, "-c", program], env=os.environ | {"TMPDIR": str(tmp_path)}, capture_output=True
    )
    assert (done.stdout.strip(), done.returncode) == (b"9.0", -signal.SIGKILL)
    assert not list(tmp_path.glob("voxelzoo*"))


def test_reading_counts_its_volumes(runs, monkeypatch):
    steps = []
    monkeypatch.setattr(stages.Stage, "advance", lambda own, n: steps.append((own.name, own.total, n)))
    vz.read_runs(list(runs), EVENTS, mask="mask.nii")
    assert {step[:2] for step in steps} == {("reading", 180)}
    assert sum(step[2] for step in steps) == 180
