"""Intervals from refits that each leave out a part of the data."""
