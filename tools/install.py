"""Make a virtual environment and install voxelzoo in it, with a CPU build of PyTorch.

The Makefile runs this. On Windows, run `py tools\\install.py`. It is written so that an old Python can run
it far enough to say that it is too old.
"""

import argparse
import os
import re
import subprocess
import sys
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
OLDEST = (3, 11)
CPU_INDEX = "https://download.pytorch.org/whl/cpu"


def main() -> None:
    """Set up the environment that the arguments ask for."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    add = parser.add_argument
    add("--venv", type=Path, default=ROOT / ".venv", help="where to make it")
    add("--dev", action="store_true", help="add Dask and the tools for tests, lint and types")
    add("--floors", action="store_true", help="take the oldest version of each library that is supported")
    add("--torch", choices=("cpu", "default"), default="cpu", help="default is pip's choice: CUDA, on Linux")
    arguments = parser.parse_args()

    python = environment(arguments.venv)
    pins = ROOT / "constraints.txt"
    if arguments.floors:
        pins = arguments.venv / "floors.txt"
        pins.write_text("\n".join(floors()) + "\n")
    if arguments.torch == "cpu" and sys.platform == "linux":  # elsewhere, pip's choice is a CPU build
        install_cpu_torch(python, re.findall(r"^torch==([\d.]+)", pins.read_text(), re.MULTILINE)[0])
    print("Installing voxelzoo and its libraries.", flush=True)
    if not pip(python, "-c", str(pins), "-e", str(ROOT) + "[dev]" * arguments.dev):
        sys.exit("The installation failed. The messages from pip above say why.")


def environment(folder: Path) -> str:
    """The Python of a virtual environment, which is made anew if it is missing, broken or too old."""
    python = str(folder / ("Scripts/python.exe" if os.name == "nt" else "bin/python"))
    if succeeds(python, "-c", f"import sys, pip; sys.exit(sys.version_info < {OLDEST})"):
        return python
    if sys.version_info < OLDEST:
        sys.exit(
            "voxelzoo needs Python {}.{} or later, but {} is {}.{}. Name another, as in "
            "`make demo PYTHON=python3.12`.".format(*OLDEST, sys.executable, *sys.version_info[:2])
        )
    if folder.is_dir() and any(folder.iterdir()) and not (folder / "pyvenv.cfg").is_file():
        sys.exit(f"{folder} is not a virtual environment, and is not empty. Move it away.")
    print(f"Making {folder} with Python {sys.version.split()[0]}.", flush=True)
    base = getattr(sys, "_base_executable", sys.executable)  # this one may be inside the folder
    if subprocess.call([base, "-m", "venv", "--clear", str(folder)]):
        sys.exit(f"{folder} could not be made. On Debian and Ubuntu, install python3-venv.")
    return python


def install_cpu_torch(python: str, version: str) -> None:
    """PyPI's build for Linux brings 2.75 GB of CUDA libraries, so look for one without them."""
    if succeeds(
        python, "-c", f"from importlib.metadata import version as v; assert '{version}' in v('torch')"
    ):
        return
    print("Installing the CPU build of PyTorch, about 200 MB.", flush=True)
    offered = succeeds(python, "-m", "pip", "install", "--dry-run", "--no-deps", f"torch=={version}+cpu")
    wanted = [f"torch=={version}+cpu"] if offered else ["--index-url", CPU_INDEX, f"torch=={version}"]
    if not pip(python, "--no-deps", *wanted):
        print("No CPU build could be had. Taking pip's default, which may be a download of 3 GB.", flush=True)


def floors() -> "list[str]":
    """Each library of the package and of its `dask` extra, pinned to its lower bound."""
    import tomllib

    project = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]
    wanted = project["dependencies"] + project["optional-dependencies"]["dask"]
    return [re.sub(r">=([\d.]+)[^;]*", r"==\1", requirement, count=1) for requirement in wanted]


def pip(python: str, *arguments: str) -> bool:
    """Install, with pip's own progress on show."""
    return subprocess.call([python, "-m", "pip", "install", "--no-compile", *arguments]) == 0


def succeeds(*command: str) -> bool:
    """Whether a command runs and exits with 0. It shows nothing."""
    try:
        return subprocess.call(command, stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL) == 0
    except OSError:
        return False


if __name__ == "__main__":
    main()
