"""The same model again, with more of its parameters held."""

from collections.abc import Mapping

import numpy as np

from bayesel.results.contract import HasCore, core_of, vary


def holding[M: HasCore](model: M, values: Mapping[str, float]) -> M:
    """With more parameters fixed, and without the priors that they no longer need."""
    core = core_of(model)
    twins = [{item.name, item.source} for item in core.problem.derived]
    same = set(values).union(*(pair for pair in twins if not pair.isdisjoint(values)))
    fixed, priors = {k: v for k, v in core.arguments["fixed"].items() if k not in same}, core.arguments["priors"]
    if isinstance(priors, dict):
        layout = core.problem.layout
        held = [position for name in [*fixed, *same] for position in layout[name]]
        priors = {
            k: v for k, v in priors.items() if k not in same and not (len(layout[k]) and np.isin(layout[k], held).all())
        }
    return vary(model, fixed=fixed | dict(values), priors=priors)
