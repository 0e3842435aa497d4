"""What to do with a fit of topographic factor analysis."""

from voxelzoo.tfa.networks import network
from voxelzoo.tfa.scores import cross_validate, held_out_r2
from voxelzoo.tfa.sources import reconstruct, source_images

__all__ = ["cross_validate", "held_out_r2", "network", "reconstruct", "source_images"]
