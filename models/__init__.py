"""The zoo: Pyro programs, and the parts that they are put together from."""

from voxelzoo.models.parcellation.arrangements import Arrangement, Independent
from voxelzoo.models.parcellation.emissions import Emission, Gaussian, VonMisesFisher
from voxelzoo.models.parcellation.model import Parcellation
from voxelzoo.models.parts import Model, Parameter, Part
from voxelzoo.models.systems.model import FunctionalSystems
from voxelzoo.models.systems.signal import EstimatedHRF, SignalLayer
from voxelzoo.models.tfa.model import TFA, SourcePrior
from voxelzoo.models.tfa.shapes import Blob, Shape

__all__ = [
    "TFA",
    "Arrangement",
    "Blob",
    "Emission",
    "EstimatedHRF",
    "FunctionalSystems",
    "Gaussian",
    "Independent",
    "Model",
    "Parameter",
    "Parcellation",
    "Part",
    "Shape",
    "SignalLayer",
    "SourcePrior",
    "VonMisesFisher",
]
