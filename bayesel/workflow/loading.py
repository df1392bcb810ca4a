"""Read a saved fit."""

import os

from bayesel.results.chains import Chains
from bayesel.results.coefficients import TwoStep
from bayesel.results.estimate import Estimate
from bayesel.results.io import storage
from bayesel.results.points import TwoSteps
from bayesel.results.posterior import Posterior


def load(path: str | os.PathLike) -> Estimate | Posterior | TwoStep:
    """Read what ``save`` wrote, in this or any earlier release.

    Loading runs no code from the file: its formulas can call only bayesel's fixed set of functions.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Estimate, Posterior or TwoStep
        With its model, so it can predict and be refitted.

    Raises
    ------
    DataError
        If the file is damaged, or comes from a newer release.
    """
    saved = storage.load(path)
    if isinstance(saved.findings, Chains):
        return Posterior(saved.model, saved.findings, saved.groups)
    if isinstance(saved.findings, TwoSteps):
        return TwoStep(saved.model, saved.findings)
    return Estimate(saved.model, saved.findings)
