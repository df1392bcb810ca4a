"""Optimiser, mode search, covariances and NUTS, for any log-density that is a sum over rows."""
