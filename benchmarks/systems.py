"""Functional systems beside GLM profiles clustered by scikit-learn."""

from benchmarks.harness import Row

ROWS: list[Row] = []
