"""A fit as data."""

from voxelzoo.results.fit import Fit, load
from voxelzoo.results.layout import Layout

__all__ = ["Fit", "Layout", "load"]
