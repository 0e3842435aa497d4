"""Scores for parcellations."""

from voxelzoo.parcellation.scores import held_out_error

__all__ = ["held_out_error"]
