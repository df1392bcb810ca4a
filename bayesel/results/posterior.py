"""Draws from a posterior."""

import warnings
from collections.abc import Mapping
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import xarray as xr

from bayesel.errors import Seed, checks_keywords
from bayesel.results import arviz_groups
from bayesel.results.contract import HasCore
from bayesel.results.findings import Chains, describe
from bayesel.results.fit import Fit
from bayesel.results.summary import Summary

if TYPE_CHECKING:
    import arviz

_MOST_UNASKED = 50_000_000  # Draws times rows.
_RECOMPUTED = ("log_likelihood", "log_prior")  # Not worth the space in a file.


class Posterior(Fit[Chains]):
    """The result of ``fit()``.

    Attributes
    ----------
    model
        The model that was fitted.
    simulation_error : float or None
        As for an `Estimate`, at the posterior mode.
    """

    def __init__(self, model: HasCore, chains: Chains, groups: Mapping[str, xr.Dataset] | None = None) -> None:
        super().__init__(model, chains)
        self.simulation_error, self._saved_groups = chains.simulation_error, groups

    def _groups_to_save(self) -> Mapping[str, xr.Dataset]:
        groups = {name: node.to_dataset() for name, node in self._tree.children.items() if name not in _RECOMPUTED}
        return {name: group.drop_vars(arviz_groups.LABEL, errors="ignore") for name, group in groups.items()}

    @property
    def params(self) -> pd.Series:
        """Posterior means, by name, in the data's units."""
        return pd.Series(describe(self._findings.draws, 0.5)[0], self._core.problem.names)

    @property
    def nobs(self) -> int:
        """The number of rows used, whatever their weights."""
        return len(self._core.sample.frame)

    @cached_property
    def _tree(self) -> xr.DataTree:
        groups = self._saved_groups or arviz_groups.sampled_groups(self._findings)
        return xr.DataTree.from_dict({name: arviz_groups.labelled(group, self._core) for name, group in groups.items()})

    @property
    def idata(self) -> xr.DataTree:
        """An ordinary ArviZ tree.

        It has the groups ``posterior``, ``sample_stats``, ``observed_data`` and ``log_prior``. It has
        ``log_likelihood`` too if that takes under 400 MB; otherwise call `add_log_likelihood`.
        """
        if "log_prior" not in self._tree.children:
            self._tree["log_prior"] = self._log_prior
        return self.add_log_likelihood() if len(self._findings.flat) * self.nobs <= _MOST_UNASKED else self._tree

    @cached_property
    def _log_prior(self) -> xr.Dataset:
        densities = self._core.problem.prior.log_densities(self._findings.flat)
        return arviz_groups.sample_group(
            {name: values.reshape(self._findings.thetas.shape[:2]) for name, values in densities.items()}
        )

    def add_log_likelihood(self) -> xr.DataTree:
        """Add each row's weighted log-likelihood at each draw to `idata`, if it is not there.

        Returns
        -------
        xarray.DataTree
            `idata`. The variable is ``log_likelihood["observed"]``, with one entry for each row in use.
        """
        if "log_likelihood" not in self._tree.children:
            rows = self._core.problem.likelihood
            values = self._findings.each_draw(lambda theta: rows.weights * rows.values(theta))
            self._tree["log_prior"] = self._log_prior
            self._tree["log_likelihood"] = arviz_groups.labelled(
                arviz_groups.sample_group({"observed": values}), self._core
            )
        return self._tree

    def loo(self, **options: Any) -> "arviz.ELPDData":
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

        rows, layout = self._core.problem.likelihood, self._core.problem.layout
        total = arviz_groups.sample_group(
            {"observed": self._findings.each_draw(lambda theta: np.array(rows.value(theta)))}
        )
        effects = [name for name, block in layout.blocks.items() if block.kind == "effects"]
        groups = {"posterior": self._tree["posterior"].to_dataset().drop_vars(effects), "log_prior": self._log_prior}
        with warnings.catch_warnings(), np.errstate(invalid="ignore"):  # Fixed elements give 0 / 0, and are dropped.
            warnings.filterwarnings("ignore", "DataTree.ds is deprecated", FutureWarning)  # It is ArviZ's own call.
            table = arviz.psense_summary(xr.DataTree.from_dict({**groups, "log_likelihood": total}), **options)
        return table.drop([layout.names[p] for p in self._core.problem.restrictions.fixed], errors="ignore")

    @checks_keywords
    def posterior_predictive(self, draws: int | None = None, random_seed: Seed = None) -> xr.DataTree:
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
        if draws is None:
            draws = max(1, _MOST_UNASKED // (4 * len(self._findings.thetas) * self.nobs))
        chosen, responses = arviz_groups.replicate_some(self._findings, draws, random_seed)
        self._tree["posterior_predictive"] = arviz_groups.labelled(
            arviz_groups.sample_group(responses, draw=chosen), self._core
        )
        return self.idata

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
        table = (
            self._findings.parameters(level)
            .rename(columns={"estimate": "mean", "std_error": "sd"})
            .join(self._findings.diagnostics)
        )
        chains, draws = self._findings.thetas.shape[:2]
        heading = [
            f"{type(self.model).__name__} model by NUTS, {self.nobs:,} rows",
            f"{chains} chains of {draws:,} draws, {int(self._findings.statistics['diverging'].sum())} divergences",
            *([f"Simulation error of the log-likelihood {self.simulation_error:.2g}"] if self.simulation_error else []),
            f"{100 * level:g}% equal-tailed intervals",
        ]
        return Summary.of(table, heading, self.notes)

    def __repr__(self) -> str:
        return repr(self.summary())

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()
