"""The zoo: Pyro programs, and the parts that they are put together from."""

from voxelzoo.models.parcellation import *  # noqa: F403
from voxelzoo.models.parts import Model as Model
from voxelzoo.models.parts import Parameter as Parameter
from voxelzoo.models.parts import Part as Part
from voxelzoo.models.systems import *  # noqa: F403
from voxelzoo.models.tfa import *  # noqa: F403
