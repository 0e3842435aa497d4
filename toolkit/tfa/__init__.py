"""What to do with a fit of topographic factor analysis."""

from voxelzoo.tfa.sources import held_out_r2, source_images

__all__ = ["held_out_r2", "source_images"]
