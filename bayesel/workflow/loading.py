"""Read a saved fit."""

import os

from bayesel.design.formulas import using_only
from bayesel.errors import DataError
from bayesel.inference.parameters.priors import Distribution
from bayesel.kernels.points import GHK
from bayesel.models.base import Model
from bayesel.models.common.variants import rebuild
from bayesel.models.heckman.model import Heckman
from bayesel.models.mixed.model import MixedProcess
from bayesel.models.mixed.system import PROCESSES
from bayesel.models.modulated.model import Modulated
from bayesel.models.sieve.model import CopulaSieve
from bayesel.results.contract import core_of
from bayesel.results.estimate import Estimate
from bayesel.results.findings import Chains
from bayesel.results.io import storage
from bayesel.results.io.encoding import decode
from bayesel.results.posterior import Posterior

_MODELS: dict[str, type[Model]] = {kind.__name__: kind for kind in (Heckman, MixedProcess, Modulated, CopulaSieve)}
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
        if core_of(model).problem.layout.names != contents["names"]:
            raise ValueError("its parameters are not those of its model")
        found = storage.restore(core_of(model), contents["result"], contents["results"])
        return Posterior(model, found, groups) if isinstance(found, Chains) else Estimate(model, found)
    except (AttributeError, IndexError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"{str(path)!r} does not hold a fit that can be loaded: {error}") from error
