"""Resampled intervals in the output folder and the report."""

from voxelzoo.reports.intervals import figures, write

__all__ = ["figures", "write"]
