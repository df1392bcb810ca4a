"""What the models share. Nothing here imports a model."""
