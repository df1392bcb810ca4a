"""Draws from a posterior."""

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesel.errors import check_fraction, listing
from bayesel.results import trees
from bayesel.results.protocol import Model
from bayesel.results.summary import Summary

_RHAT, _EFFECTIVE_DRAWS = 1.01, 400


class Posterior:
    """The result of ``fit()``.

    Attributes
    ----------
    model
        The model that was fitted.
    simulation_error : float or None
        As for an `Estimate`, at the posterior mode.
    """

    def __init__(
        self, model: Model, thetas: NDArray, statistics: Mapping[str, NDArray], simulation_error: float | None
    ) -> None:
        self.model, self.simulation_error = model, simulation_error
        self._thetas, self._statistics = thetas, dict(statistics)

    @cached_property
    def _derived(self) -> dict[str, NDArray]:
        if not (names := list(self.model._derived(self._thetas[0, 0]))):
            return {}
        values = np.array([[list(self.model._derived(theta).values()) for theta in chain] for chain in self._thetas])
        return dict(zip(names, np.moveaxis(values, -1, 0), strict=True))

    @cached_property
    def _draws(self) -> NDArray:
        """(parameter, chain, draw), with the derived parameters last."""
        return np.stack([*np.moveaxis(self._thetas, -1, 0), *self._derived.values()])

    @property
    def _names(self) -> list[str]:
        return [*self.model._problem.layout.names, *self._derived]

    @property
    def params(self) -> pd.Series:
        """Posterior means, by name, in the data's units."""
        moves = np.ptp(self._draws, axis=(1, 2)) > 0
        return pd.Series(np.where(moves, self._draws.mean(axis=(1, 2)), self._draws[:, 0, 0]), self._names)

    @property
    def nobs(self) -> int:
        """The number of rows used, whatever their weights."""
        return len(self.model._sample.frame)

    @cached_property
    def idata(self) -> xr.DataTree:
        """An ordinary ArviZ tree."""
        return trees.sampled_tree(self.model, self._thetas, self._derived, self._statistics)

    @cached_property
    def _diagnostics(self) -> pd.DataFrame:
        from arviz_stats.base import array_stats

        table = pd.DataFrame(np.nan, self._names, ["ess_bulk", "ess_tail", "r_hat"])
        moves, (chains, draws) = np.ptp(self._draws, axis=(1, 2)) > 0, self._draws.shape[1:]
        if draws >= 4 and moves.any():
            moving: Any = self._draws[moves]
            with np.errstate(all="ignore"):
                table.loc[moves, "ess_bulk"] = array_stats.ess(moving, method="bulk")
                table.loc[moves, "ess_tail"] = array_stats.ess(moving, method="tail", prob=(0.05, 0.95))
                table.loc[moves, "r_hat"] = array_stats.rhat(moving) if chains > 1 else np.nan
        return table

    def _sampling_problems(self) -> list[str]:
        table, problems = self._diagnostics, []
        if divergences := int(self._statistics["diverging"].sum()):
            problems.append(
                f"{divergences} draws diverged, so part of the posterior may be missed. Try target_accept=0.95 or "
                "higher, or more informative priors."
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
        if (deep := self._statistics["reached_max_treedepth"].mean()) > 0.05:
            problems.append(f"{deep:.0%} of the draws reached max_treedepth. Raise it, or try more informative priors.")
        return problems

    def summary(self, level: float = 0.95) -> Summary:
        """Means, standard deviations, equal-tailed intervals and convergence diagnostics.

        Parameters
        ----------
        level : float
            The intervals' probability.

        Returns
        -------
        pandas.DataFrame
            It prints in full, under a heading. Group effects are left to ``idata``.
        """
        check_fraction("level", level)
        lower, upper = np.quantile(self._draws, [(1 - level) / 2, (1 + level) / 2], axis=(1, 2))
        spread = (self._draws - self._draws[:, :1, :1]).std(axis=(1, 2), ddof=1)
        table = pd.DataFrame({"mean": self.params, "sd": spread, "lower": lower, "upper": upper}).join(
            self._diagnostics
        )
        chains, draws = self._thetas.shape[:2]
        heading = [
            f"{type(self.model).__name__} model by NUTS, {self.nobs:,} rows",
            f"{chains} chains of {draws:,} draws, {int(self._statistics['diverging'].sum())} divergences",
            *([f"Simulation error of the log-likelihood {self.simulation_error:.2g}"] if self.simulation_error else []),
            f"{100 * level:g}% equal-tailed intervals",
            *self._sampling_problems(),
        ]
        return Summary.of(table.drop(table.index[self.model._problem.layout.of_kind("effects")]), heading)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
