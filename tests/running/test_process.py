"""What belongs to the whole process: Pyro's state, Ctrl-C, the terminal and the memory limit."""

import signal
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

import pyro
import pytest
import torch
from pyro.poutine.runtime import _PYRO_STACK

import voxelzoo as vz
from voxelzoo.files import interrupts, memory, stages
from voxelzoo.inference import loop
from voxelzoo.models import Parcellation


def test_fits_in_threads_equal_fits_in_turn():
    maps = vz.simulate(Parcellation(4), subjects=2, locations=100, noise=3)[0]

    def work(seed):
        fit = vz.fit(
            Parcellation(4), maps, ["closed-form", "svi"][seed % 2], seed=seed, restarts=2, max_iter=3
        )
        return (
            fit.elbo,
            fit.transform(maps)["label"].to_numpy().tolist(),
            fit.posterior["profile"].sum().item(),
        )

    alone, interval = list(map(work, range(4))), sys.getswitchinterval()
    with pyro.get_param_store().scope(), ThreadPoolExecutor(4) as pool:
        pyro.param("mine", torch.ones(1))
        sys.setswitchinterval(1e-4)
        try:
            assert list(pool.map(work, range(4))) == alone
        finally:
            sys.setswitchinterval(interval)
        assert list(pyro.get_param_store().keys()) == ["mine"]
    assert _PYRO_STACK == []


@pytest.fixture
def press():
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield lambda: signal.raise_signal(signal.SIGINT)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler


def test_ctrl_c_that_a_library_swallows_still_stops_the_fit(small_fit, press, monkeypatch):
    advance, passes = loop.Restarts._advance, []

    def swallowing(*arguments):
        passes.append(advance(*arguments))
        with suppress(KeyboardInterrupt):
            press()

    monkeypatch.setattr(loop.Restarts, "_advance", swallowing)
    with pytest.raises(KeyboardInterrupt):
        small_fit()
    assert len(passes) == 1


def test_ctrl_c_waits_for_a_step_that_must_be_whole(press):
    steps = []
    with pytest.raises(KeyboardInterrupt), interrupts.held():
        press()
        steps.append("finished")
    assert steps == ["finished"]
    interrupts.check()


def test_each_second_counts_for_one_stage(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(stages.Stage, "seconds", lambda own: now[0] - vars(own).setdefault("since", now[0]))
    with stages.timed() as seconds, stages.stage("outer") as outer:
        outer.seconds()
        for _ in range(2):
            with stages.stage("inner") as inner:
                inner.seconds()
                now[0] += 3
        with stages.timed() as own, stages.stage("a refit's") as refit:
            refit.seconds()
            now[0] += 1
    assert (seconds, own) == ({"outer": 1, "inner": 6}, {"a refit's": 1})


@pytest.mark.parametrize("terminal", [False, True])
def test_a_stage_that_lasts_is_shown(capsys, monkeypatch, terminal):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: terminal)
    monkeypatch.setenv("TERM", "xterm")
    shown = ""
    with stages.timed(show=True), stages.stage("writing", 12) as writing:
        writing.advance(5)
        writing.began -= 2
        while "Writing" not in shown and writing.seconds() < 60:
            time.sleep(0.05)
            shown += capsys.readouterr()[terminal]
    assert "Writing  5/12" in shown


@pytest.mark.parametrize(
    ("membership", "top", "name"),
    [
        ("0::/slurm/job/step", "", "memory.max"),
        ("3:cpu:/\n4:memory:/slurm/job/step", "memory", "memory.limit_in_bytes"),
    ],
)
def test_the_memory_limit_of_an_enclosing_job_counts(tmp_path, monkeypatch, membership, top, name):
    for level, limit in {
        "slurm": "9000000",
        "slurm/job": "4000000",
        "slurm/job/step": "max",
        "other": "1",
    }.items():
        Path(top, level).mkdir(parents=True)
        Path(top, level, name).write_text(f"{limit}\n")
    Path("membership").write_text(membership)
    monkeypatch.setattr(memory, "_GROUPS", tmp_path)
    monkeypatch.setattr(memory, "_MEMBERSHIP", tmp_path / "membership")
    assert memory.available() == 4_000_000


def test_a_size_is_never_written_with_an_exponent():
    assert list(map(memory.in_words, (999, 999_600, 3.21e9))) == ["999 bytes", "1 MB", "3.21 GB"]
