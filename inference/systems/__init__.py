"""Collapsed variational Bayes for functional systems."""
