"""Estimates, posteriors, and what one fit can say."""
