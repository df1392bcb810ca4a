"""Whether chains can be trusted."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.errors import listing

_RHAT, _EFFECTIVE_DRAWS = 1.01, 400


def convergence_table(draws: NDArray, names: Sequence[str]) -> pd.DataFrame:
    """Effective draws and R-hat, from (parameter, chain, draw). They are NaN for what never moves."""
    from arviz_stats.base import array_stats

    table = pd.DataFrame(np.nan, names, ["ess_bulk", "ess_tail", "r_hat"])
    moves, (chains, length) = np.ptp(draws, axis=(1, 2)) > 0, draws.shape[1:]
    if length >= 4 and moves.any():
        moving = draws[moves]
        with np.errstate(all="ignore"):
            table.loc[moves, "ess_bulk"] = array_stats.ess(moving, method="bulk")
            table.loc[moves, "ess_tail"] = array_stats.ess(moving, method="tail", prob=(0.05, 0.95))
            table.loc[moves, "r_hat"] = array_stats.rhat(moving) if chains > 1 else np.nan
    return table


def sampling_problems(table: pd.DataFrame, statistics: Mapping[str, NDArray]) -> list[str]:
    """What is wrong, and what to try."""
    problems = []
    if divergences := int(np.sum(statistics.get("diverging", 0))):
        problems.append(
            f"{divergences} draws diverged, so part of the posterior may be missed. Try target_accept=0.999, "
            "or more informative priors."
        )
    if (high := table.index[table["r_hat"] > _RHAT]).size:
        problems.append(
            f"The chains disagree about {listing(high, 4)} (R-hat up to {table['r_hat'].max():.3f}). Try more "
            "draws= and tune=, and look at the trace for a second mode."
        )
    effective = table[["ess_bulk", "ess_tail"]].min(axis=1)
    if (few := table.index[effective < _EFFECTIVE_DRAWS]).size:
        problems.append(
            f"There are too few effective draws of {listing(few, 4)} (down to {effective.min():.0f}) for reliable "
            "intervals. Try more draws=."
        )
    if effective.isna().all():
        problems.append("The chains are too short to check, or never moved. Try more draws= and tune=.")
    if (deep := np.mean(statistics.get("reached_max_treedepth", 0))) > 0.05:
        problems.append(f"{deep:.0%} of the draws reached max_treedepth. Raise it, or try more informative priors.")
    return problems
