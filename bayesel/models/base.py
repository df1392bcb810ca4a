"""What the four models share: their options, their fits and their printed form."""

import textwrap
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from functools import cached_property
from typing import Any, Literal, Self

import numpy as np
import pandas as pd
import pymc as pm
from numpy.typing import NDArray

from bayesel.design.sample import Sample
from bayesel.errors import DataError, SpecificationError, already_warned, checks_keywords, listing
from bayesel.inference.chain import Tuning
from bayesel.inference.layout import Block, Layout
from bayesel.inference.problem import Problem
from bayesel.inference.restrictions import Constraint, restrict
from bayesel.inference.rows import Graph, Rows
from bayesel.inference.search import Plan
from bayesel.kernels.points import GHK
from bayesel.models import fitting
from bayesel.models.priors import Default, joint_prior, named_positions, read_priors
from bayesel.models.pymc_model import build_pymc_model
from bayesel.parallel import threads
from bayesel.results.estimate import Estimate
from bayesel.results.posterior import Posterior

type Seed = int | np.random.Generator | None
type Params = Mapping[str, Any] | pd.Series
type Constraints = Sequence[tuple[Mapping[str, float], float]]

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
    _association: tuple[str, ...] = ()  # The variables that measure selection or dependence.

    def _set_problem(self, layout: Layout, rows: Rows, defaults: Mapping[str, Default], plan: Plan, **own: Any) -> None:
        """Apply the common options. ``own`` may add the model's ``fixed`` values or replace the user's ``priors``."""
        arguments = self._arguments
        arguments["priors"] = read_priors(arguments["priors"])
        fixed = _read_fixed(layout, {} if arguments["fixed"] is None else arguments["fixed"])
        constraints = _read_constraints(layout, arguments["constraints"] or ())
        arguments["fixed"] = {layout.names[position]: value for position, value in fixed.items()}
        arguments["constraints"] = [({layout.names[p]: w for p, w in row.items()}, total) for row, total in constraints]

        fixed |= own.get("fixed", {})
        priors = own.get("priors", arguments["priors"])
        restrictions = restrict(layout, fixed, constraints, named_positions(layout, priors))
        prior = joint_prior(layout, restrictions, defaults, priors)
        self._problem = Problem(layout, rows, fixed, constraints, restrictions, prior, plan)
        space = self._problem.natural_space
        if len(rows) < len(space):
            raise DataError(f"The model has {len(space)} parameters but only {len(rows)} rows.")
        if fixed:
            self._problem.check_fixed()

    def _with(self, **changes: Any) -> Self:
        return _rebuild(type(self), self._arguments | changes)

    def __reduce__(self) -> tuple:
        return _rebuild, (type(self), self._arguments)  # formulae's objects do not pickle.

    @cached_property
    def pymc_model(self) -> pm.Model:
        """The model for use with plain PyMC: named variables in the data's units, with labelled dimensions.

        Its likelihood is a potential, ``log_likelihood``, with one entry for each row.
        """
        return build_pymc_model(self._problem)

    @checks_keywords
    def fit(
        self,
        draws: int = 1000,
        tune: int = 300,
        chains: int = 4,
        random_seed: Seed = None,
        *,
        cores: int | None = None,
        target_accept: float = 0.85,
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
        draws, tune : int
            Draws to keep, and tuning steps before them, in each chain.
        chains : int
            The number of chains.
        random_seed : int or numpy.random.Generator, optional
            A seed gives the same draws on any number of cores.
        cores : int, optional
            Chains to run at once. By default, one for each core.
        target_accept : float
            Raise it towards 1 to remove divergences, at the cost of time.
        max_treedepth : int
            A draw takes at most ``2 ** max_treedepth`` steps.
        start, search
            How to find the mode, as for `mle`.
        progressbar : bool
            Whether to show progress.
        mp_ctx : str or multiprocessing context, optional
            How to start processes. By default, "fork" on Linux and "spawn" elsewhere.

        Returns
        -------
        Posterior
        """
        tuning = Tuning(draws, tune, target_accept, max_treedepth)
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
            A value for each free parameter, by name. A variable's name may take all of its elements at once.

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
            As for `loglik`.
        random_seed : int or numpy.random.Generator, optional
            Seeds the draw.

        Returns
        -------
        pandas.DataFrame
            Those rows, with the response columns replaced, in the form in which they came. Responses that would
            not be seen are missing.
        """
        frame = self._sample.frame.copy(deep=False)
        drawn = self._draw(self._theta(params), np.random.default_rng(random_seed))
        for name, values in self._write(drawn).items():
            frame[name] = values
        return frame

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

    def _simulation_error(self, theta: NDArray) -> float | None:
        """The standard deviation of the log-likelihood over sets of simulation points, if it uses any."""
        return None

    def _spread_over_points(self, theta: NDArray, ghk: GHK, likelihood_with: Callable[[GHK], Graph]) -> float:
        rows = self._problem.rows
        others = [likelihood_with(replace(ghk, seed=ghk.seed + 1 + k)) for k in range(_RESCRAMBLINGS)]
        logliks = [replace(rows, graph=graph).values(theta) @ rows.weights for graph in others]
        return float(np.std(logliks, ddof=1) / rows.weights.mean())

    def _read(self, params: Params, argument: str) -> dict[int, float]:
        layout = self._problem.layout
        return layout.read(params, argument, ignore=self._derived(layout.start))

    def _theta(self, params: Params) -> NDArray:
        layout, restrictions = self._problem.layout, self._problem.restrictions
        given = self._read(params, "params")
        if missing := [layout.names[position] for position in restrictions.free if position not in given]:
            raise SpecificationError(f"params has no value for {listing(missing)}.")
        theta = restrictions.base.copy()
        theta[restrictions.free] = [given[position] for position in restrictions.free]
        restrictions.tie(theta)
        for position, value in given.items():
            if abs(theta[position] - value) > 1e-8 * (abs(value) + layout.unit[position]):
                name, held = layout.names[position], theta[position]
                raise SpecificationError(f"params gives {value:g} for {name!r}, which the model holds at {held:g}.")
        self._problem.natural_space.check(theta, "params", closed=True)
        return theta

    def _start(self, start: Params | None) -> NDArray | None:
        if start is None:
            return None
        space, given = self._problem.natural_space, self._read(start, "start")
        theta = space.constrain(space.inside(self._problem.layout.start))
        theta[list(given)] = list(given.values())
        space.check(theta, "start")
        return theta

    def __repr__(self) -> str:
        sample, weights = self._sample, self._arguments["weights"]
        rows = f"Rows: {len(sample.frame):,} used, {len(sample.kept) - len(sample.frame):,} dropped"
        if sample.left_out:
            rows += f" ({'; '.join(f'{reason}: {count:,}' for reason, count in sample.left_out.items())})"
        rows += f", weighted by {weights!r}" if weights else ""
        parts = [self._equation_lines(), self._prior_lines()]
        equations, priors = (textwrap.indent("\n".join(lines), "  ") for lines in parts)
        return f"{type(self).__name__} model\n{equations}\n{rows}\nPriors\n{priors}"

    def _prior_lines(self) -> list[str]:
        layout, ties = self._problem.layout, self._problem.restrictions
        texts = {position: f"= {ties.base[position]:g}, fixed" for position in ties.fixed.tolist()}
        for position, loadings in zip(ties.tied.tolist(), ties.loadings, strict=True):
            terms = [f"{w:g} * {layout.names[p]}" for p, w in zip(ties.drivers, loadings, strict=True) if w]
            texts[position] = "= " + " + ".join(terms + [f"{ties.base[position]:g}"] * bool(ties.base[position]))
        for term in self._problem.prior.terms:
            texts |= {position: f"~ {text}" for position, text in zip(term.own.tolist(), term.describe(), strict=True)}
        width = max(len(layout.names[position]) for position in texts)
        return [f"{layout.names[position]:<{width}} {texts[position]}" for position in sorted(texts)]


def _rebuild[M: Model](kind: type[M], arguments: Mapping[str, Any]) -> M:
    with already_warned():
        return kind(**arguments)


def _read_fixed(layout: Layout, values: Params) -> dict[int, float]:
    fixed = layout.read(values, "fixed")
    blocks: list[Block] = [block for block in layout.blocks.values() for _ in block.names]
    for position, value in fixed.items():
        block, name = blocks[position], layout.names[position]
        lower, upper = block.bounds
        if block.kind == "effects":
            raise SpecificationError(f"{name!r} is a group effect, which cannot be fixed.")
        if not (lower < value < upper or (block.closed and value == lower)):
            raise SpecificationError(f"{name!r} cannot be fixed at {value:g}: it lies between {lower:g} and {upper:g}.")
    return fixed


def _read_constraints(layout: Layout, constraints: Constraints) -> list[Constraint]:
    found = []
    for constraint in constraints:
        match constraint:
            case (Mapping() as weights, int() | float() | np.number() as total) if np.isfinite(total):
                row = layout.read(weights, "constraints")
            case _:
                example = "[({'a[x]': 1, 'b[x]': -1}, 0)]"
                raise SpecificationError(f"constraints must be a list of (weights, total) pairs, as in {example}.")
        if others := [layout.names[position] for position in row if position not in layout.of_kind("coefficient")]:
            raise SpecificationError(f"constraints can join only coefficients, not {listing(others)}. See fixed=.")
        found.append((row, float(total)))
    return found
