"""What the four models share: their options, their fits and their printed form."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr
from numpy.typing import NDArray

from bayesel.design.columns import binary, binary_labels, column
from bayesel.design.formulas import Formula, using_only
from bayesel.design.sample import Sample
from bayesel.errors import (
    DataError,
    SpecificationError,
    check_count,
    checks_keywords,
    collected_warnings,
    generator,
    suggest,
)
from bayesel.inference.chain import Tuning
from bayesel.inference.layout import Layout
from bayesel.inference.problem import Problem
from bayesel.inference.restrictions import restrict
from bayesel.inference.rows import Graph, Rows
from bayesel.inference.search import Plan
from bayesel.kernels.points import GHK
from bayesel.models import fitting
from bayesel.models.indices import Indexer
from bayesel.models.options import Params, read_constraints, read_fixed, read_params, read_start
from bayesel.models.printing import describe
from bayesel.models.priors import Default, UserPriors, joint_prior, named_positions, read_priors
from bayesel.models.pymc_model import build_pymc_model
from bayesel.parallel import threads
from bayesel.results import trees
from bayesel.results.estimate import Estimate
from bayesel.results.posterior import Posterior
from bayesel.results.protocol import Contrast, Observed, Predictor, Request

type Seed = int | np.random.Generator | None

_RESCRAMBLINGS = 8


class Model:
    """Base of the four models. A model never changes, and never changes its data frame.

    Every model takes these options.

    Parameters
    ----------
    priors : dict or "flat", optional
        A `Prior` for a whole variable, such as ``"outcome"``, or for one element, such as ``"outcome[educ]"``, in
        the data's own units. The rest keep weakly informative defaults. Print the model to see them all.
    weights : str, optional
        A column that multiplies each row's log-likelihood.
    fixed : dict, optional
        Values at which to hold parameters, such as ``{"rho": 0}``.
    constraints : list, optional
        Linear constraints on coefficients. ``({"a[x]": 1, "b[x]": -1}, 0)`` makes two of them equal.
    """

    _arguments: dict[str, Any]
    _sample: Sample
    _problem: Problem
    _indexer: Indexer
    _usual_tuning = Tuning(draws=1000, tune=300, target_accept=None, max_treedepth=10)
    _association: tuple[str, ...] = ()  # The variables that measure selection or dependence.

    def _set_problem(
        self,
        layout: Layout,
        rows: Rows,
        defaults: Mapping[str, Default],
        plan: Plan,
        own_fixed: Mapping[int, float] | None = None,
        priors: UserPriors = None,
    ) -> None:
        """Apply the common options. A model may fix more parameters, or pass the user's priors in its own terms."""
        arguments = self._arguments
        arguments["priors"] = read_priors(arguments["priors"])
        fixed = read_fixed(layout, {} if arguments["fixed"] is None else arguments["fixed"])
        constraints = read_constraints(layout, arguments["constraints"] or ())
        arguments["fixed"] = {layout.names[position]: value for position, value in fixed.items()}
        arguments["constraints"] = [({layout.names[p]: w for p, w in row.items()}, total) for row, total in constraints]

        fixed |= own_fixed or {}
        priors = arguments["priors"] if priors is None else priors
        restrictions = restrict(layout, fixed, constraints, named_positions(layout, priors))
        prior = joint_prior(layout, restrictions, {**defaults, **self._indexer.defaults(layout)}, priors)
        self._problem = Problem(
            layout, rows, fixed, constraints, restrictions, prior, plan, self._indexer.hierarchies(layout)
        )
        space = self._problem.natural_space
        if len(rows) < len(space):
            raise DataError(f"The model has {len(space)} parameters but only {len(rows)} rows.")
        if fixed:
            self._problem.check_fixed()

    def __reduce__(self) -> tuple:
        """formulae's objects do not pickle, so a model travels as its arguments."""
        return rebuild, (type(self), self._arguments, self._scope)

    @property
    def _scope(self) -> dict[str, Any]:
        return {name: value for formula in self._formulas for name, value in formula.extras.items()}

    def _with(self, **changes: Any) -> Self:
        return rebuild(type(self), self._arguments | changes, self._scope)

    def _holding(self, values: Mapping[str, float]) -> Self:
        """With more parameters fixed, and without the priors that they no longer need."""
        same = {*values, *(["tau", "theta"] if values.keys() & {"tau", "theta"} else [])}
        fixed, priors = {k: v for k, v in self._arguments["fixed"].items() if k not in same}, self._arguments["priors"]
        if isinstance(priors, dict):
            layout, held = self._problem.layout, [p for name in [*fixed, *same] for p in self._problem.layout[name]]
            priors = {
                k: v
                for k, v in priors.items()
                if k not in same and not (len(layout[k]) and np.isin(layout[k], held).all())
            }
        return self._with(fixed=fixed | dict(values), priors=priors)

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The model for use with plain PyMC: named variables in the data's units, with labelled dimensions.

        Its likelihood is a potential, ``log_likelihood``, with one entry for each row.
        """
        return build_pymc_model(self._problem)

    @checks_keywords
    def fit(
        self,
        draws: int | None = None,
        tune: int | None = None,
        chains: int = 4,
        random_seed: Seed = None,
        *,
        cores: int | None = None,
        target_accept: float | None = None,
        max_treedepth: int = 10,
        start: Params | None = None,
        search: bool = True,
        progressbar: bool = True,
        mp_ctx: Any = None,
    ) -> Posterior:
        """Sample the posterior by NUTS, started and preconditioned from its highest mode.

        Ctrl-C stops the sampler and returns the draws so far.

        Parameters
        ----------
        draws, tune : int, optional
            Draws to keep, and tuning steps before them, in each chain: 1,000 and 300, or 1,500 and 400 for a
            `CopulaSieve` with a sieve.
        chains : int
            The number of chains.
        random_seed : int or numpy.random.Generator, optional
            A seed gives the same draws on any number of cores.
        cores : int, optional
            Chains to run at once. By default, one for each core.
        target_accept : float, optional
            Raise it towards 1 to remove divergences, at the cost of time. By default 0.85, or 0.993 if tuning shows
            that the posterior is far from normal, or 0.9 for a sieve.
        max_treedepth : int
            A draw takes at most ``2 ** max_treedepth`` steps.
        start, search
            How to find the mode, as for `mle`. A model with group effects has no search for other modes.
        progressbar : bool
            Whether to show progress.
        mp_ctx : str or multiprocessing context, optional
            How to start processes. By default, "fork" on Linux and "spawn" elsewhere.

        Returns
        -------
        Posterior
        """
        asked: dict[str, Any] = {
            "draws": draws,
            "tune": tune,
            "target_accept": target_accept,
            "max_treedepth": max_treedepth,
        }
        tuning = replace(self._usual_tuning, **{name: value for name, value in asked.items() if value is not None})
        return fitting.posterior(
            self, tuning, chains, random_seed, cores, self._start(start), search, progressbar, mp_ctx
        )

    @checks_keywords
    def mle(
        self,
        cov: Literal["hessian", "opg", "robust", "cluster", "bootstrap"] = "hessian",
        cluster: str | None = None,
        start: Params | None = None,
        search: bool = True,
        *,
        replications: int | None = None,
        random_seed: Seed = None,
        executor: Executor | None = None,
        progressbar: bool = True,
    ) -> Estimate:
        """Maximise the likelihood. The priors play no part.

        Parameters
        ----------
        cov : {"hessian", "opg", "robust", "cluster", "bootstrap"}
            The source of the standard errors. "hessian" and "opg" (outer product of the scores) count a weight as
            so many rows. The others treat weights as sampling weights.
        cluster : str, optional
            The column that names each row's cluster, for ``cov="cluster"`` or ``cov="bootstrap"``.
        start : mapping, optional
            Starting values for some or all parameters.
        search : bool
            Whether to look for other modes too. If not, climb only from ``start`` or from the single-equation fits.
        replications : int, optional
            Bootstrap refits: 200 by default.
        random_seed : int or numpy.random.Generator, optional
            Seeds the bootstrap.
        executor : concurrent.futures.Executor, optional
            Runs the bootstrap's refits. The result does not depend on it.
        progressbar : bool
            Whether the bootstrap shows progress.

        Returns
        -------
        Estimate
            The highest mode that was found. The others are in its ``other_modes``.
        """
        errors = fitting.Errors(cov, cluster, replications, random_seed, executor, progressbar)
        return fitting.estimate(self, "mle", errors, self._start(start), search)

    @checks_keywords
    def map(self, start: Params | None = None, search: bool = True) -> Estimate:
        """Maximise the likelihood times the priors, with no Jacobian term.

        Parameters
        ----------
        start, search
            As for `mle`.

        Returns
        -------
        Estimate
            Its standard errors come from the curvature of the log posterior.
        """
        return fitting.estimate(self, "map", fitting.Errors(), self._start(start), search)

    def loglik(self, params: Params) -> float:
        """Evaluate the log-likelihood.

        Parameters
        ----------
        params : mapping
            A value for each free parameter, by name. A variable's name may take all of its elements at once. A
            copula's ``tau`` may stand in for its ``theta``.

        Returns
        -------
        float
        """
        with threads():
            return float(self._problem.rows.values(self._theta(params)) @ self._sample.weights)

    @checks_keywords
    def simulate(self, params: Params, random_seed: Seed = None) -> pd.DataFrame:
        """Draw new responses for the rows in use.

        Parameters
        ----------
        params : mapping
            As for `loglik`. Group effects are drawn afresh unless they are given.
        random_seed : int or numpy.random.Generator, optional
            Seeds the draw.

        Returns
        -------
        pandas.DataFrame
            Those rows, with the response columns replaced, in the form in which they came. Responses that would
            not be seen are missing.
        """
        rng = generator(random_seed)
        return self._simulated_frame(self._draw(self._theta(params, rng), rng))

    @checks_keywords
    def prior_predictive(self, draws: int = 500, random_seed: Seed = None) -> xr.DataTree:
        """Draw parameters from the priors, and responses given each draw.

        Parameters
        ----------
        draws : int
        random_seed : int or numpy.random.Generator, optional

        Returns
        -------
        xarray.DataTree
            With ArviZ's groups ``prior``, ``prior_predictive`` and ``observed_data``, coded as by
            `Posterior.posterior_predictive`.
        """
        check_count("draws", draws)
        rng = generator(random_seed)
        return trees.prior_tree(self, self._problem.draw_prior(draws, rng)[None], rng)

    def _simulated_frame(self, drawn: Mapping[str, NDArray]) -> pd.DataFrame:
        written = self._write(drawn)
        # A response such as I(x > 0) cannot be undone. Its old column must not pass for a simulated one.
        stale = {name for formula in self._formulas for name in formula.response_columns} - written.keys()
        return self._sample.frame.drop(columns=list(stale)).assign(**written)

    def _simulated(self, theta: NDArray, rng: np.random.Generator) -> Self:
        """The same model, of responses drawn at these parameters."""
        return self._with(data=self._simulated_frame(self._draw(theta, rng)))

    def _contrast(self, treatment: str, outcome: Any, frame: pd.DataFrame) -> Contrast:
        """A treatment that has no equation is exogenous, so its effect does not depend on who took it."""
        request = Request("population", outcome)
        variables = self._predictor(request, frame.iloc[:1], False).variables
        if treatment not in variables:
            raise SpecificationError(
                f"Treatment {treatment!r} is no regressor of the outcome. {suggest(treatment, variables)}"
            )
        labels = binary_labels(values := column(frame, treatment))
        states = sorted(labels, key=labels.__getitem__)
        low, high = (self._predictor(request, frame.assign(**{treatment: state}), False).function for state in states)
        return Contrast(lambda theta: high(theta) - low(theta), binary(values))

    def _error_density(self, equation: str | None, at: Any, theta: NDArray) -> tuple[NDArray, Predictor]:
        raise SpecificationError(
            "error_density() applies to CopulaSieve models. The others assume their errors' shape."
        )

    def _as_numbers(self, drawn: Mapping[str, NDArray]) -> dict[str, NDArray]:
        return dict(drawn)

    @property
    def _formulas(self) -> list[Formula]:
        raise NotImplementedError

    @property
    def _other_columns(self) -> list[str]:
        """Columns that the model reads outside its formulas."""
        raise NotImplementedError

    def _observed(self) -> dict[str, Observed]:
        raise NotImplementedError

    def _predictor(self, request: Request, frame: pd.DataFrame, strict: bool) -> Predictor:
        """With ``strict``, a value that cannot be used is an error. Without, its row is NaN."""
        raise NotImplementedError

    def _uncorrected(self, equation: str | None) -> tuple[str, "Model"]:
        """An equation's name, and a model that has its coefficients but ignores selection."""
        raise NotImplementedError

    def _draw(self, theta: NDArray, rng: np.random.Generator) -> dict[str, NDArray]:
        """Each equation's simulated response as numbers, NaN where it is not seen."""
        raise NotImplementedError

    def _write(self, drawn: Mapping[str, NDArray]) -> dict[str, Any]:
        """Simulated responses as the user's columns."""
        raise NotImplementedError

    def _equation_lines(self) -> list[str]:
        raise NotImplementedError

    def _derived(self, theta: NDArray) -> dict[str, float]:
        """Functions of the parameters that results report beside them."""
        return {}

    def _underived(self, params: Params) -> Params:
        """A user's values, with derived ones turned into parameters or left out."""
        return params

    def _simulation_error(self, theta: NDArray) -> float | None:
        """The standard deviation of the log-likelihood over sets of simulation points, if it uses any."""
        return None

    def _spread_over_points(self, theta: NDArray, ghk: GHK, likelihood_with: Callable[[GHK], Graph]) -> float:
        rows = self._problem.rows
        others = [likelihood_with(replace(ghk, seed=ghk.seed + 1 + k)) for k in range(_RESCRAMBLINGS)]
        logliks = [replace(rows, graph=graph).values(theta) @ rows.weights for graph in others]
        return float(np.std(logliks, ddof=1) / rows.weights.mean())

    def _theta(self, params: Params, rng: np.random.Generator | None = None) -> NDArray:
        return read_params(self._problem, self._underived(params), rng)

    def _start(self, start: Params | None) -> NDArray | None:
        return None if start is None else read_start(self._problem, self._underived(start))

    def __repr__(self) -> str:
        return describe(
            type(self).__name__, self._equation_lines(), self._sample, self._arguments["weights"], self._problem
        )


def rebuild[M: Model](kind: type[M], arguments: Mapping[str, Any], scope: Mapping[str, Any]) -> M:
    """Build a model again, without repeating its warnings. ``scope`` holds its formulas' own functions."""
    with collected_warnings(), using_only(scope):
        return kind(**arguments)
