"""Compare fits of the same data."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.errors import ConvergenceWarning, DataError, SpecificationError, warn
from bayesel.results.coefficients import ChiSquaredTest
from bayesel.results.contract import Core, core_of
from bayesel.results.estimate import Estimate
from bayesel.results.findings import findings_of
from bayesel.results.posterior import Posterior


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
    if not all(isinstance(fit, Estimate) and findings_of(fit).method == "mle" for fit in (small, large)):
        raise SpecificationError("lr_test() takes two results of mle().")
    inner, outer = findings_of(small), findings_of(large)
    _check_same_data({"small": inner.core, "large": outer.core})
    if outer.free <= inner.free:
        raise SpecificationError(
            f"The second model must have more free parameters than the first, but has {outer.free} to {inner.free}."
        )
    (outer if outer.is_robust else inner).check_likelihood("lr_test()", "wald()")
    statistic = 2 * (large.loglik - small.loglik)
    if statistic < -1e-6 or not (small.converged and large.converged):
        message = "The test is not valid: a fit did not converge, or the larger model fits worse and so does not nest"
        warn(f"{message} the smaller.", ConvergenceWarning)
    return ChiSquaredTest(statistic, outer.free - inner.free)


def compare(fits: Mapping[str, Posterior], **options: Any) -> pd.DataFrame:
    """Rank posteriors by leave-one-out predictive accuracy.

    Parameters
    ----------
    fits : dict
        Two or more posteriors, by name, of any of the models.
    **options
        For ``arviz.compare``.

    Returns
    -------
    pandas.DataFrame
        ArviZ's table, best first.

    Raises
    ------
    DataError
        If the fits have different rows or weights, or see their responses differently: in bands and exactly, say,
        or in logs and in levels. Their likelihoods are then not on one scale.
    """
    import arviz

    if not (isinstance(fits, Mapping) and len(fits) > 1 and all(isinstance(fit, Posterior) for fit in fits.values())):
        raise SpecificationError(
            "compare() takes a dict of two or more results of fit(). For mle(), see aic and lr_test()."
        )
    _check_same_data({name: core_of(fit.model) for name, fit in fits.items()})
    return arviz.compare({name: fit.loo(pointwise=True) for name, fit in fits.items()}, **options)


def _check_same_data(cores: Mapping[str, Core]) -> None:
    (first, reference), *others = cores.items()
    for name, core in others:
        rows = [len(item.sample.frame) for item in (reference, core)]
        if not reference.sample.frame.index.equals(core.sample.frame.index):
            raise DataError(
                f"{first!r} and {name!r} use different rows ({rows[0]:,} and {rows[1]:,}), or the same in another "
                "order. Fit both to one frame, without the rows that either would drop."
            )
        if not np.array_equal(reference.sample.weights, core.sample.weights):
            raise DataError(f"{first!r} and {name!r} weight their rows differently.")
        if _responses(reference) != _responses(core):
            raise DataError(
                f"{first!r} and {name!r} have different responses, or observe them differently (in bands or exactly, "
                "in logs or in levels), so their likelihoods cannot be compared."
            )


def _responses(core: Core) -> list[bytes]:
    """What the likelihood is of, whatever its names and codes: exact values, and a partition of the other rows."""
    merged: dict[str, tuple[NDArray, NDArray]] = {}
    for item in core.observed().values():
        values, exact = merged.get(
            item.column, (item.values, np.zeros(len(item.values), bool))
        )  # Regimes share a column.
        merged[item.column] = np.where(np.isnan(item.values), values, item.values), exact | item.exact
    return sorted(
        np.r_[
            np.where(exact, values, 0.0) + 0.0,
            exact,
            pd.factorize(np.where(exact, np.nan, values))[0],
        ].tobytes()
        for values, exact in merged.values()
    )
