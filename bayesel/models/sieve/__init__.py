"""Copula-sieve models."""
