"""Fitting, comparing and simulating, for every family."""
