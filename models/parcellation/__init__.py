"""Parcellation: an arrangement over labels, and an emission given the labels."""

from voxelzoo.models.parcellation.arrangements import Arrangement, Independent
from voxelzoo.models.parcellation.emissions import Emission, Gaussian, VonMisesFisher
from voxelzoo.models.parcellation.model import Parcellation

__all__ = ["Arrangement", "Emission", "Gaussian", "Independent", "Parcellation", "VonMisesFisher"]
