"""Set-up, with a stand-in for pip that installs nothing and reaches no index."""

import os
import runpy
import subprocess
import sys
import venv
from pathlib import Path

import pytest

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="only Linux has a CUDA build to avoid")

PIP = """
import os, sys
words = " ".join(sys.argv[1:])
if "--dry-run" not in words:
    print("pip", words)
sys.exit(any(word in words for word in os.environ["REFUSE"].split()))
"""


@pytest.fixture
def install(root):
    Path("stand-in/pip").mkdir(parents=True)
    Path("stand-in/pip/__init__.py").touch()
    Path("stand-in/pip/__main__.py").write_text(PIP)
    venv.create("env", symlinks=True)

    def install(*flags, refuse=""):
        environment = os.environ | {"PYTHONPATH": str(Path("stand-in").absolute()), "REFUSE": refuse}
        command = [sys.executable, root / "tools/install.py", "--venv", "env", *flags]
        done = subprocess.run(command, env=environment, capture_output=True, text=True)
        return done, [line for line in done.stdout.splitlines() if line.startswith("pip")]

    return install


def test_a_cpu_build_that_pip_offers_is_taken_and_no_tools_come_with_it(install, root):
    _, (torch, rest) = install()
    assert torch.endswith("+cpu")
    assert "--index-url" not in torch
    assert rest.endswith(f"-e {root}")


def test_otherwise_pytorchs_index_is_asked_for_torch_alone(install):
    _, (torch, rest) = install("--dev", refuse="+cpu")
    assert "--no-deps --index-url https://download.pytorch.org/whl/cpu torch==" in torch
    assert "--index-url" not in rest
    assert rest.endswith("[dev]")


def test_the_large_download_is_announced(install):
    done, _ = install(refuse="+cpu --index-url")
    assert done.stdout.index("3 GB") < done.stdout.index(" -e ")
    assert install(refuse="constraints.txt")[0].returncode == 1


def test_every_library_has_a_floor_to_test(install):
    install("--floors", "--torch", "default")
    pins = Path("env/floors.txt").read_text().splitlines()
    assert "pyro-ppl==1.9.1" in pins
    assert all("==" in pin and ">" not in pin.partition(";")[0] for pin in pins)


def test_an_environment_that_is_too_old_is_made_again_but_no_other_folder(root, monkeypatch):
    environment, calls = runpy.run_path(root / "tools/install.py")["environment"], []
    monkeypatch.setattr(subprocess, "call", lambda command, **_: calls.append(command) or "-c" in command)
    Path("env").mkdir()
    Path("env/thesis.tex").touch()
    with pytest.raises(SystemExit, match="not a virtual environment"):
        environment(Path("env"))
    Path("env/pyvenv.cfg").touch()
    with monkeypatch.context() as old, pytest.raises(SystemExit, match=r"needs Python 3\.11 .* is 3\.9"):
        old.setattr(sys, "version_info", (3, 9, 0))
        environment(Path("env"))
    assert not any("--clear" in command for command in calls)
    environment(Path("env"))
    assert calls[-1][1:] == ["-m", "venv", "--clear", "env"]
