"""Parcellation: an arrangement over labels, and an emission given the labels."""
