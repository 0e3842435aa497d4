"""A zoo of probabilistic fMRI models on Pyro, with closed-form inference.

Names are imported on first use, so that the command line starts without waiting for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from voxelzoo.comparison import Comparison, compare
    from voxelzoo.containers import Fusion, Images, Maps, Runs
    from voxelzoo.files.checkpoints import Checkpoint
    from voxelzoo.files.readers import read_images, read_maps, read_runs
    from voxelzoo.fitting import fit
    from voxelzoo.models.checks import ConvergenceWarning, InputError, InputWarning, NumericalError
    from voxelzoo.parcellation.atlas import read_atlas
    from voxelzoo.results import Fit, load
    from voxelzoo.simulation import simulate

__all__ = [
    "Checkpoint",
    "Comparison",
    "ConvergenceWarning",
    "Fit",
    "Fusion",
    "Images",
    "InputError",
    "InputWarning",
    "Maps",
    "NumericalError",
    "Runs",
    "compare",
    "fit",
    "load",
    "read_atlas",
    "read_images",
    "read_maps",
    "read_runs",
    "simulate",
]

_HOMES = {
    "comparison": ("Comparison", "compare"),
    "containers": ("Fusion", "Images", "Maps", "Runs"),
    "files.checkpoints": ("Checkpoint",),
    "files.readers": ("read_images", "read_maps", "read_runs"),
    "fitting": ("fit",),
    "models.checks": ("ConvergenceWarning", "InputError", "InputWarning", "NumericalError"),
    "parcellation.atlas": ("read_atlas",),
    "results": ("Fit", "load"),
    "simulation": ("simulate",),
}
_PACKAGES = ("guides", "inference", "models", "parcellation", "systems", "tfa")


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES])
