"""Read a saved fit."""

import os
from typing import Any

from bayesel.design.formulas import using_only
from bayesel.errors import DataError
from bayesel.inference.priors import Distribution
from bayesel.kernels.points import GHK
from bayesel.models.base import rebuild
from bayesel.models.heckman import Heckman
from bayesel.models.mixed import MixedProcess
from bayesel.models.modulated import Modulated
from bayesel.models.sieve import CopulaSieve
from bayesel.models.system import PROCESSES
from bayesel.results import storage
from bayesel.results.encoding import decode
from bayesel.results.estimate import Estimate
from bayesel.results.posterior import Posterior

_MODELS: dict[str, Any] = {kind.__name__: kind for kind in (Heckman, MixedProcess, Modulated, CopulaSieve)}
_RECORDS = {kind.__name__: kind for kind in (*PROCESSES, GHK, Distribution)}


def load(path: str | os.PathLike) -> Estimate | Posterior:
    """Read what ``save`` wrote, in this or any earlier release.

    Loading runs no code from the file: its formulas can call only bayesel's fixed set of functions.

    Parameters
    ----------
    path : str or path

    Returns
    -------
    Estimate or Posterior
        With its model, so it can predict and be refitted.

    Raises
    ------
    DataError
        If the file is damaged, or comes from a newer release.
    """
    text, arrays, groups = storage.read(path)
    try:
        with using_only({}):
            contents = decode(text, arrays, _RECORDS)
        model = rebuild(_MODELS[contents["model"]], contents["arguments"], {})
        if model._problem.layout.names != contents["names"]:
            raise ValueError("its parameters are not those of its model")
        if contents["result"] == "Posterior":
            return Posterior(model, **contents["results"], groups=groups)
        return Estimate._restore(model, contents["results"])
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"{str(path)!r} does not hold a fit that can be loaded: {error}") from error
