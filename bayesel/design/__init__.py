"""Formulas and frames to checked arrays, for training and new data alike."""
