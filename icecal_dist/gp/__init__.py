"""Gaussian processes, in NumPy."""
