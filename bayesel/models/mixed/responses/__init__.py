"""How each kind of response reveals its latent variables."""
