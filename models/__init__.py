"""The zoo: Pyro programs, and the parts that they are put together from.

`zoo.py` lists them. They are imported on first use, so that reading files' headers does not wait for torch.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from voxelzoo.models.zoo import *  # noqa: F403
else:

    def __getattr__(name: str) -> Any:
        if not name.startswith("_") and name.islower() and find_spec(f"{__name__}.{name}"):
            return import_module(f"{__name__}.{name}")
        zoo = import_module(f"{__name__}.zoo") if name[0].isupper() or name == "__all__" else None
        if zoo is None or not hasattr(zoo, name):
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        globals().update({own: getattr(zoo, own) for own in [*zoo.__all__, "__all__"]})
        return getattr(zoo, name)

    def __dir__() -> list[str]:
        return sorted(__getattr__("__all__"))
