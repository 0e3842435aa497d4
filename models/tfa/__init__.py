"""Topographic factor analysis: images as weighted sums of spatial sources."""
