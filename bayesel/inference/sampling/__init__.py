"""From a log-density to draws."""
