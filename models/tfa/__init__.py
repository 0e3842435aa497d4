"""Topographic factor analysis: images as weighted sums of spatial sources."""

from voxelzoo.models.tfa.model import TFA, SourcePrior
from voxelzoo.models.tfa.shapes import Blob, Shape

__all__ = ["TFA", "Blob", "Shape", "SourcePrior"]
