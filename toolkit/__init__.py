"""A zoo of probabilistic fMRI models on Pyro, with closed-form inference.

Names are imported on first use, so that the command line starts without waiting for torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.2.0"

if TYPE_CHECKING:
    from voxelzoo.data import Fusion, Images, Maps, Runs
    from voxelzoo.fitting.checkpoints import Checkpoint
    from voxelzoo.fitting.comparison import Comparison, compare
    from voxelzoo.fitting.family import Family, register
    from voxelzoo.fitting.run import fit
    from voxelzoo.fitting.simulation import simulate
    from voxelzoo.models.checks import ConvergenceWarning, InputError, InputWarning, NumericalError
    from voxelzoo.parcellation.atlas import read_atlas
    from voxelzoo.reading.inspection import inspect
    from voxelzoo.reading.readers import read_images, read_maps, read_runs
    from voxelzoo.resampling.run import resample
    from voxelzoo.results import Fit, load

__all__ = [
    "Checkpoint",
    "Comparison",
    "ConvergenceWarning",
    "Family",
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
    "inspect",
    "load",
    "read_atlas",
    "read_images",
    "read_maps",
    "read_runs",
    "register",
    "resample",
    "simulate",
]

_HOMES = {
    "fitting.comparison": ("Comparison", "compare"),
    "data": ("Fusion", "Images", "Maps", "Runs"),
    "fitting.checkpoints": ("Checkpoint",),
    "reading.inspection": ("inspect",),
    "reading.readers": ("read_images", "read_maps", "read_runs"),
    "fitting.run": ("fit",),
    "fitting.family": ("Family", "register"),
    "models.checks": ("ConvergenceWarning", "InputError", "InputWarning", "NumericalError"),
    "parcellation.atlas": ("read_atlas",),
    "resampling.run": ("resample",),
    "results": ("Fit", "load"),
    "fitting.simulation": ("simulate",),
}
_PACKAGES = ("features", "guides", "inference", "models", "parcellation", "systems", "tfa")


def __getattr__(name: str) -> Any:
    if name in _PACKAGES:
        return import_module(f"{__name__}.{name}")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(import_module(f"{__name__}.{module}"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_PACKAGES])
