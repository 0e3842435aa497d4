"""Distributions that Pyro lacks."""

from voxelzoo.models.distributions.positive_normal import PositiveNormal
from voxelzoo.models.distributions.straight_through import StraightThroughBernoulli
from voxelzoo.models.distributions.von_mises_fisher import VonMisesFisher

__all__ = ["PositiveNormal", "StraightThroughBernoulli", "VonMisesFisher"]
