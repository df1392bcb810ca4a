"""Normal log probabilities as PyTensor functions with analytic gradients, for use in any PyMC model."""

from bayesel.ops.normal import bvn_logcdf, bvn_logprob, mvn_logprob

__all__ = ["bvn_logcdf", "bvn_logprob", "mvn_logprob"]
