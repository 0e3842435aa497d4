import ast
import inspect
import pkgutil
import shutil
import subprocess
import sys
import zipfile
from functools import cache
from graphlib import TopologicalSorter
from importlib import import_module

import nibabel as nib
import numpy as np
import pytest

import voxelzoo as vz

FORBIDDEN = {"pandas", "xarray", "matplotlib", "nibabel", "nilearn", "pathlib"}
LAYERS = ["models", "guides", "inference"]


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_down(root, layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    for path in (root / layer).rglob("*.py"):
        for name in imports(path):
            package, inner, *_ = [*name.split("."), ""]
            assert package not in FORBIDDEN, f"{path} imports {name}"
            assert package != "voxelzoo" or inner in allowed, f"{path} imports {name}"


def loaded_with(root, path):
    """The library's modules that importing a file imports. Imports inside functions wait for a call."""

    def found(nodes):
        for node in nodes:
            if isinstance(node, ast.ImportFrom) and node.module.startswith("voxelzoo"):
                for alias in node.names:
                    inner = f"{node.module}.{alias.name}"
                    yield inner if inner in modules(root) else node.module
            elif isinstance(node, ast.If) and ast.unparse(node.test) != "TYPE_CHECKING":
                yield from found(node.body)

    return set(found(ast.parse(path.read_text(encoding="utf-8")).body))


@cache
def modules(root):
    paths = (path for folder in ("toolkit", *LAYERS) for path in (root / folder).rglob("*.py"))
    dotted = {".".join(path.relative_to(root).with_suffix("").parts): path for path in paths}
    return {
        f"voxelzoo.{name}".replace(".toolkit", "").removesuffix(".__init__"): path
        for name, path in dotted.items()
    }


@pytest.mark.parametrize("depth", [None, 2], ids=["modules", "rooms"])
def test_there_is_no_import_circle(root, depth):
    def unit(name):
        return ".".join(name.split(".")[:depth])

    graph = TopologicalSorter()
    for name, path in modules(root).items():
        graph.add(unit(name), *{unit(other) for other in loaded_with(root, path)} - {unit(name)})
    order = list(graph.static_order())
    assert order.index("voxelzoo.results") < order.index("voxelzoo.parcellation")


def test_the_wheel_holds_every_source_file_under_one_name(root, tmp_path):
    expected = set()
    for folder in ["toolkit", *LAYERS]:
        copy = shutil.copytree(root / folder, tmp_path / folder, ignore=shutil.ignore_patterns("__pycache__"))
        home = "voxelzoo" if folder == "toolkit" else f"voxelzoo/{folder}"
        expected |= {
            f"{home}/{path.relative_to(copy).as_posix()}" for path in copy.rglob("*") if path.is_file()
        }
    for name in ("pyproject.toml", "README.md"):
        shutil.copy(root / name, tmp_path)
    subprocess.run([sys.executable, "-m", "build", "-wn"], cwd=tmp_path, check=True, capture_output=True)
    with zipfile.ZipFile(next(tmp_path.glob("dist/*.whl"))) as wheel:
        assert {name for name in wheel.namelist() if ".dist-info/" not in name} == expected


def test_help_does_not_import_torch():
    command = [sys.executable, "-X", "importtime", "-m", "voxelzoo", "--help"]
    result = subprocess.run(command, capture_output=True, text=True, check=True)
    assert "parcellate" in result.stdout
    assert "torch" not in result.stderr


@pytest.mark.parametrize("flags", [[], ["--no-report"]])
def test_a_parcellation_imports_no_slow_library_that_it_does_not_use(tmp_path, flags):
    values = np.random.default_rng(0).normal(size=(3, 6, 6, 6, 4)).astype(np.float32)
    paths = [tmp_path / f"sub-{j}_space-MNI152NLin6Asym_beta.nii" for j in range(3)]
    for path, own in zip(paths, values, strict=True):
        nib.save(nib.Nifti1Image(own, np.eye(4)), path)
    command = [sys.executable, "-X", "importtime", "-m", "voxelzoo", "parcellate", *paths, "-k", "2", *flags]
    result = subprocess.run([*command, "--out", tmp_path / "out"], capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    slow = {"sklearn", "nilearn", "scipy.stats", "matplotlib"}
    assert imported & slow == (set() if flags else {"matplotlib"})


def test_every_public_name_has_a_docstring():
    """ruff checks modules, classes and functions. It cannot see whether a method inherits a docstring."""
    modules = [import_module(found.name) for found in pkgutil.walk_packages(vz.__path__, "voxelzoo.")]
    for layer in LAYERS:
        package = import_module(f"voxelzoo.{layer}")
        modules += [
            import_module(found.name)
            for found in pkgutil.walk_packages(package.__path__, f"voxelzoo.{layer}.")
        ]
    classes = {kind for module in modules for _, kind in inspect.getmembers(module, inspect.isclass)}
    bare = [
        f"{kind.__name__}.{name}"
        for kind in classes
        if kind.__module__.startswith("voxelzoo") and not kind.__name__.startswith("_")
        for name, member in vars(kind).items()
        if not name.startswith("_") and (inspect.isfunction(member) or isinstance(member, property))
        if not any(
            getattr(getattr(base, name, None), "__doc__", None)
            or (hasattr(base, name) and not base.__module__.startswith("voxelzoo"))
            for base in kind.__mro__
        )
    ]
    assert bare == []
