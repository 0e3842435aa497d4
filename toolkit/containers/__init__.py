"""The kinds of data: activation maps, several sets of them, BOLD runs, and plain images.

Arrays are observations by locations. Shapes are checked here, once.
"""

from voxelzoo.containers.base import Data, usable
from voxelzoo.containers.fusion import Fusion, gathered
from voxelzoo.containers.images import Images
from voxelzoo.containers.maps import Maps
from voxelzoo.containers.runs import Run, Runs

__all__ = ["Data", "Fusion", "Images", "Maps", "Run", "Runs", "gathered", "usable"]
