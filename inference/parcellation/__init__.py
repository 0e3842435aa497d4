"""Expectation maximisation and contrastive divergence for parcellation."""
