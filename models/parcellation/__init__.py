"""Parcellation: an arrangement over labels, and an emission given the labels."""

from voxelzoo.models.parcellation.arrangements import Arrangement, Atlas, Independent, Symmetric
from voxelzoo.models.parcellation.directions import VonMisesFisher
from voxelzoo.models.parcellation.emissions import Emission, Multinomial
from voxelzoo.models.parcellation.gaussians import Gaussian, GaussianExponential, GaussianGamma
from voxelzoo.models.parcellation.model import Parcellation
from voxelzoo.models.parcellation.potts import ConvolutionalRBM, Potts
from voxelzoo.models.parcellation.rbm import RBM

__all__ = [
    "RBM",
    "Arrangement",
    "Atlas",
    "ConvolutionalRBM",
    "Emission",
    "Gaussian",
    "GaussianExponential",
    "GaussianGamma",
    "Independent",
    "Multinomial",
    "Parcellation",
    "Potts",
    "Symmetric",
    "VonMisesFisher",
]
