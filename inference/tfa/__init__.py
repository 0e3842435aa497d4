"""Inference for topographic factor analysis: without sampling, by SVI, and by the black-box method."""
