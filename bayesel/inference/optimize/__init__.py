"""From a log-density to its modes and their covariances."""
