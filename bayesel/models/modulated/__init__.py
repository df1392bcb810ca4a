"""Modulated selection, for binary, count and positive outcomes."""
