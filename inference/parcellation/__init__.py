"""Expectation maximisation for parcellation."""
