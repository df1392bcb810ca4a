"""Draws from a posterior."""

import math
import warnings
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from bayesel.errors import check_count, check_fraction, checks_keywords, generator, listing
from bayesel.parallel import threads
from bayesel.results import trees
from bayesel.results.fit import Fit
from bayesel.results.protocol import COLUMNS, Model
from bayesel.results.summary import Summary

_RHAT, _EFFECTIVE_DRAWS = 1.01, 400
_MOST_UNASKED = 50_000_000  # Draws times rows.
_RECOMPUTED = ("log_likelihood", "log_prior")  # Not worth the space in a file.


class Posterior(Fit):
    """The result of ``fit()``.

    Attributes
    ----------
    model
        The model that was fitted.
    simulation_error : float or None
        As for an `Estimate`, at the posterior mode.
    """

    _label = "NUTS"

    def __init__(
        self,
        model: Model,
        thetas: NDArray,
        statistics: Mapping[str, NDArray],
        simulation_error: float | None,
        groups: Mapping[str, xr.Dataset] | None = None,
    ) -> None:
        self.model, self.simulation_error = model, simulation_error
        self._thetas, self._statistics, self._saved_groups = thetas, dict(statistics), groups

    @cached_property
    def _derived(self) -> dict[str, NDArray]:
        return trees.derive(self.model, self._thetas)

    @cached_property
    def _draws(self) -> NDArray:
        """(parameter, chain, draw), with the derived parameters last."""
        return np.stack([*np.moveaxis(self._thetas, -1, 0), *self._derived.values()])

    @property
    def _flat(self) -> NDArray:
        return self._thetas.reshape(-1, self._thetas.shape[-1])

    @property
    def _centre(self) -> NDArray:
        return self._flat.mean(axis=0)

    @property
    def _evaluations_held(self) -> int:
        return len(self._flat)

    def _each_draw(self, function: Callable[[NDArray], NDArray]) -> NDArray:
        """The function's values, with (chain, draw) in front."""
        values = np.empty((len(self._flat), *np.shape(function(self._flat[0]))))
        with threads():
            for number, theta in enumerate(self._flat):
                values[number] = function(theta)
        return values.reshape(*self._thetas.shape[:2], *values.shape[1:])

    def _summarise(self, function: Callable[[NDArray], NDArray], level: float) -> NDArray:
        return _describe(np.moveaxis(self._each_draw(function), (0, 1), (-2, -1)), level)

    def _parameters(self, level: float) -> pd.DataFrame:
        check_fraction("level", level)
        table = pd.DataFrame(_describe(self._draws, level).T, self._names, COLUMNS)
        return table.drop(table.index[self.model._problem.layout.of_kind("effects")])

    def _contents(self) -> tuple[dict[str, Any], Mapping[str, Any]]:
        groups = {name: node.to_dataset() for name, node in self._tree.children.items() if name not in _RECOMPUTED}
        return {
            "thetas": self._thetas,
            "statistics": self._statistics,
            "simulation_error": self.simulation_error,
        }, groups

    @property
    def _names(self) -> list[str]:
        return [*self.model._problem.layout.names, *self._derived]

    @property
    def params(self) -> pd.Series:
        """Posterior means, by name, in the data's units."""
        return pd.Series(_describe(self._draws, 0.5)[0], self._names)

    @property
    def nobs(self) -> int:
        """The number of rows used, whatever their weights."""
        return len(self.model._sample.frame)

    @cached_property
    def _tree(self) -> xr.DataTree:
        return xr.DataTree.from_dict(
            self._saved_groups or trees.sampled_groups(self.model, self._thetas, self._derived, self._statistics)
        )

    @property
    def idata(self) -> xr.DataTree:
        """An ordinary ArviZ tree.

        It has the groups ``posterior``, ``sample_stats``, ``observed_data`` and ``log_prior``. It has
        ``log_likelihood`` too if that takes under 400 MB; otherwise call `add_log_likelihood`.
        """
        if "log_prior" not in self._tree.children:
            self._tree["log_prior"] = self._log_prior
        return self.add_log_likelihood() if len(self._flat) * self.nobs <= _MOST_UNASKED else self._tree

    @cached_property
    def _log_prior(self) -> xr.Dataset:
        densities = self.model._problem.prior.log_densities(self._flat)
        return trees.sample_group({name: values.reshape(self._thetas.shape[:2]) for name, values in densities.items()})

    def add_log_likelihood(self) -> xr.DataTree:
        """Add each row's weighted log-likelihood at each draw to `idata`, if it is not there.

        Returns
        -------
        xarray.DataTree
            `idata`. The variable is ``log_likelihood["observed"]``, with one entry for each row in use.
        """
        if "log_likelihood" not in self._tree.children:
            rows = self.model._problem.rows
            values = self._each_draw(lambda theta: rows.weights * rows.values(theta))
            self._tree["log_prior"] = self._log_prior
            self._tree["log_likelihood"] = trees.sample_group({"observed": values})
        return self._tree

    def loo(self, **options: Any) -> Any:
        """Estimate predictive accuracy by leaving out each row in turn, with Pareto-smoothed importance sampling.

        Parameters
        ----------
        **options
            For ``arviz.loo``.

        Returns
        -------
        arviz.ELPDData
        """
        import arviz

        return arviz.loo(self.add_log_likelihood(), **options)

    def prior_sensitivity(self, **options: Any) -> pd.DataFrame:
        """How much each parameter's posterior moves when the prior or the likelihood is raised to a power.

        It needs no refit, and no pointwise log-likelihood in memory.

        Parameters
        ----------
        **options
            For ``arviz.psense_summary``.

        Returns
        -------
        pandas.DataFrame
            The sensitivity to each, and a diagnosis. Above 0.05, the prior matters. A prior that is flat over its
            range has no sensitivity to a power; `refit_priors` tests that kind.
        """
        import arviz

        rows, layout = self.model._problem.rows, self.model._problem.layout
        total = trees.sample_group({"observed": self._each_draw(lambda theta: rows.values(theta) @ rows.weights)})
        effects = [name for name, block in layout.blocks.items() if block.kind == "effects"]
        groups = {"posterior": self._tree["posterior"].to_dataset().drop_vars(effects), "log_prior": self._log_prior}
        with warnings.catch_warnings(), np.errstate(invalid="ignore"):  # Fixed elements give 0 / 0, and are dropped.
            warnings.filterwarnings("ignore", "DataTree.ds is deprecated", FutureWarning)  # It is ArviZ's own call.
            table = arviz.psense_summary(xr.DataTree.from_dict({**groups, "log_likelihood": total}), **options)
        return table.drop([layout.names[p] for p in self.model._problem.restrictions.fixed], errors="ignore")

    def _replicate(self, draws: int | None, random_seed: Any) -> tuple[NDArray, dict[str, NDArray]]:
        chains, length = self._thetas.shape[:2]
        check_count("draws", draws := max(1, _MOST_UNASKED // (4 * chains * self.nobs)) if draws is None else draws)
        chosen = np.linspace(0, length - 1, min(draws, length)).round().astype(int)
        return chosen, trees.replicate(self.model, self._thetas[:, chosen], generator(random_seed))

    @checks_keywords
    def posterior_predictive(
        self, draws: int | None = None, random_seed: int | np.random.Generator | None = None
    ) -> xr.DataTree:
        """Draw new responses for the rows in use, and add them to `idata` as ``posterior_predictive``.

        Parameters
        ----------
        draws : int, optional
            How many of each chain's draws to use, evenly spaced. By default, all, up to 100 MB for each response.
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.DataTree
            `idata`. There is a variable for each equation, NaN where its response is unseen. Levels and alternatives
            are numbered from 0, and bands from 1.
        """
        chosen, responses = self._replicate(draws, random_seed)
        self._tree["posterior_predictive"] = trees.sample_group(responses, draw=chosen)
        return self.idata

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
        table = self._parameters(level).rename(columns={"estimate": "mean", "std_error": "sd"}).join(self._diagnostics)
        chains, draws = self._thetas.shape[:2]
        heading = [
            f"{type(self.model).__name__} model by NUTS, {self.nobs:,} rows",
            f"{chains} chains of {draws:,} draws, {int(self._statistics['diverging'].sum())} divergences",
            *([f"Simulation error of the log-likelihood {self.simulation_error:.2g}"] if self.simulation_error else []),
            f"{100 * level:g}% equal-tailed intervals",
            *self._sampling_problems(),
        ]
        return Summary.of(table, heading)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()


def _describe(draws: NDArray, level: float) -> NDArray:
    """Mean, standard deviation and interval over the last two axes. They are exact for a constant."""
    first = draws[..., 0, 0]
    rest = np.ascontiguousarray(draws - first[..., None, None]).reshape(*first.shape, math.prod(draws.shape[-2:]))
    spread = rest.std(axis=-1, ddof=min(1, rest.shape[-1] - 1))
    mean, ends = (
        rest.mean(axis=-1),
        np.quantile(rest, [(1 - level) / 2, (1 + level) / 2], axis=-1, overwrite_input=True),
    )
    return np.array([first + mean, spread, *(first + ends)])
