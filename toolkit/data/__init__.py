"""The kinds of data: activation maps, several sets of them, BOLD runs, and plain images.

Arrays are observations by locations. Shapes are checked here, once.
"""

from voxelzoo.data.base import Data, usable
from voxelzoo.data.fusion import Fusion, gathered
from voxelzoo.data.images import Images
from voxelzoo.data.maps import Maps
from voxelzoo.data.runs import Run, Runs

__all__ = ["Data", "Fusion", "Images", "Maps", "Run", "Runs", "gathered", "usable"]
