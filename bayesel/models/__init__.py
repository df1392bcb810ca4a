"""Equations, priors and the four models, which wire the layers above together."""
