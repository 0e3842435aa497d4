"""Topographic factor analysis: images as weighted sums of spatial sources."""

from voxelzoo.models.tfa.model import TFA
from voxelzoo.models.tfa.prior import SourcePrior
from voxelzoo.models.tfa.shapes import Blob, Ellipsoid, Shape

__all__ = ["TFA", "Blob", "Ellipsoid", "Shape", "SourcePrior"]
