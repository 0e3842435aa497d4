"""Functional systems: a hierarchical Dirichlet process over an fMRI signal layer."""
