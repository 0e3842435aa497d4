"""The names that `voxelzoo.models` exports."""

from voxelzoo.models.parameters import Latent, Parameter
from voxelzoo.models.parcellation.arrangements import Atlas, Independent, Symmetric
from voxelzoo.models.parcellation.base import Arrangement
from voxelzoo.models.parcellation.correlated import Correlated
from voxelzoo.models.parcellation.directions import VonMisesFisher
from voxelzoo.models.parcellation.emissions import Emission, Multinomial
from voxelzoo.models.parcellation.gaussians import Gaussian, GaussianExponential, GaussianGamma
from voxelzoo.models.parcellation.hierarchy import HierarchicalVonMisesFisher
from voxelzoo.models.parcellation.informed import InformedVonMisesFisher
from voxelzoo.models.parcellation.model import Parcellation
from voxelzoo.models.parcellation.pooled import Pooled
from voxelzoo.models.parcellation.potts import ConvolutionalRBM, Potts
from voxelzoo.models.parcellation.rbm import RBM
from voxelzoo.models.parcellation.smooth import SmoothAtlas
from voxelzoo.models.parts import Part
from voxelzoo.models.program import Model
from voxelzoo.models.systems.differences import SubjectDifferences
from voxelzoo.models.systems.model import FunctionalSystems
from voxelzoo.models.systems.priors import (
    DirichletProcess,
    FiniteDirichlet,
    PitmanYor,
    StickBreaking,
    SystemPrior,
)
from voxelzoo.models.systems.responses import Binary, Graded, Responses
from voxelzoo.models.systems.signal import (
    EstimatedHRF,
    FixedDesign,
    ObservedActivations,
    RegressionLayer,
    SignalLayer,
)
from voxelzoo.models.systems.smooth import SmoothHRF
from voxelzoo.models.tfa.model import TFA
from voxelzoo.models.tfa.noise import LocationNoise, Noise
from voxelzoo.models.tfa.prior import SourcePrior
from voxelzoo.models.tfa.shapes import Blob, Ellipsoid, Shape
from voxelzoo.models.tfa.weights import AutoregressiveWeights, ConditionWeights, Weights

__all__ = [
    "RBM",
    "TFA",
    "Arrangement",
    "Atlas",
    "AutoregressiveWeights",
    "Binary",
    "Blob",
    "ConditionWeights",
    "ConvolutionalRBM",
    "Correlated",
    "DirichletProcess",
    "Ellipsoid",
    "Emission",
    "EstimatedHRF",
    "FiniteDirichlet",
    "FixedDesign",
    "FunctionalSystems",
    "Gaussian",
    "GaussianExponential",
    "GaussianGamma",
    "Graded",
    "HierarchicalVonMisesFisher",
    "Independent",
    "InformedVonMisesFisher",
    "Latent",
    "LocationNoise",
    "Model",
    "Multinomial",
    "Noise",
    "ObservedActivations",
    "Parameter",
    "Parcellation",
    "Part",
    "PitmanYor",
    "Pooled",
    "Potts",
    "RegressionLayer",
    "Responses",
    "Shape",
    "SignalLayer",
    "SmoothAtlas",
    "SmoothHRF",
    "SourcePrior",
    "StickBreaking",
    "SubjectDifferences",
    "Symmetric",
    "SystemPrior",
    "VonMisesFisher",
    "Weights",
]
