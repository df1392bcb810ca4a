"""Numba numerics: arrays in, values and derivatives out."""
