"""Functional systems: a hierarchical Dirichlet process over an fMRI signal layer."""

from voxelzoo.models.systems.model import FunctionalSystems
from voxelzoo.models.systems.signal import EstimatedHRF, SignalLayer

__all__ = ["EstimatedHRF", "FunctionalSystems", "SignalLayer"]
