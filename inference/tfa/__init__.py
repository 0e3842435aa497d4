"""Sampling-free inference for topographic factor analysis."""
