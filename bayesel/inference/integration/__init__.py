"""From a likelihood with group effects to one with those effects integrated out."""
