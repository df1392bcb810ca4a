"""What needs models and fits together: comparison, refits, loading, plots and Bambi families."""
