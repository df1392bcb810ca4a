"""Data, models and assertions that many tests share."""
