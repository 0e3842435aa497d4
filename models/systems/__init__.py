"""Functional systems: a hierarchical Dirichlet process over an fMRI signal layer."""

from voxelzoo.models.systems.model import FunctionalSystems
from voxelzoo.models.systems.signal import EstimatedHRF, FixedDesign, ObservedActivations, SignalLayer

__all__ = ["EstimatedHRF", "FixedDesign", "FunctionalSystems", "ObservedActivations", "SignalLayer"]
