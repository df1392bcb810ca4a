"""Named parameters, their restrictions and priors, and the map from unconstrained coordinates."""
