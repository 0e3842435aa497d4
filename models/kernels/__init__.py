"""Loops that Numba compiles for the CPU. They make the engines fast, and define nothing."""
