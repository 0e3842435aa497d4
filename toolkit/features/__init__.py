"""From runs to the maps that a parcellation takes: task effects, or connectivity after cleaning."""

from voxelzoo.features.cleaning import Cleaning, clean
from voxelzoo.features.correlations import connectivity
from voxelzoo.features.recipes import like
from voxelzoo.features.simulation import simulate_rest
from voxelzoo.features.task import task_maps

__all__ = ["Cleaning", "clean", "connectivity", "like", "simulate_rest", "task_maps"]
