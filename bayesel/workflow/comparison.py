"""Compare fits of the same data."""

from bayesel.errors import ConvergenceWarning, SpecificationError, warn
from bayesel.results.coefficients import ChiSquaredTest
from bayesel.results.estimate import Estimate


def lr_test(small: Estimate, large: Estimate) -> ChiSquaredTest:
    """Likelihood-ratio test of a model against a larger one that contains it.

    Parameters
    ----------
    small, large : Estimate
        From ``mle()``, on the same rows and responses. That one is nested in the other is not checked.

    Returns
    -------
    ChiSquaredTest
    """
    if not all(isinstance(fit, Estimate) and fit._method == "mle" for fit in (small, large)):
        raise SpecificationError("lr_test() takes two results of mle().")
    if large._free <= small._free:
        raise SpecificationError(
            f"The second model must have more free parameters than the first, but has {large._free} to {small._free}."
        )
    statistic = 2 * (large.loglik - small.loglik)
    if statistic < -1e-6 or not (small.converged and large.converged):
        message = "The test is not valid: a fit did not converge, or the larger model fits worse and so does not nest"
        warn(f"{message} the smaller.", ConvergenceWarning)
    return ChiSquaredTest(statistic, large._free - small._free)
