"""From a model to an Estimate or a Posterior, with the warnings that each deserves."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bayesel.design.columns import column, rows_of
from bayesel.errors import (
    ConvergenceWarning,
    DataError,
    MultipleModesWarning,
    SpecificationError,
    check_choice,
    check_count,
    generator,
    listing,
    warn,
)
from bayesel.inference import covariance, grouped, nuts
from bayesel.inference.chain import Density, Tuning
from bayesel.inference.climb import Mode
from bayesel.linear import triangular_root
from bayesel.parallel import available_cores, threads
from bayesel.results.estimate import Estimate
from bayesel.results.posterior import Posterior
from bayesel.results.protocol import Model

_SIMULATION_ERROR = 0.5  # In log-likelihood. An error this large can change what a likelihood-ratio test says.
_NEGLIGIBLE_MASS = 0.01


@dataclass(frozen=True)
class Errors:
    """How to compute standard errors."""

    kind: str = "hessian"
    cluster: str | None = None
    replications: int | None = None
    random_seed: Any = None
    executor: Executor | None = None
    progressbar: bool = True

    def __post_init__(self) -> None:
        check_choice("cov", self.kind, ("hessian", "opg", "robust", "cluster", "bootstrap"))
        if not isinstance(self.cluster, str | int | None):
            raise SpecificationError(f"cluster must be the name of a column, not a {type(self.cluster).__name__}.")
        if self.kind == "cluster" and self.cluster is None:
            raise SpecificationError("cov='cluster' needs cluster=, the column that names each row's cluster.")
        if self.cluster is not None and self.kind not in ("cluster", "bootstrap"):
            raise SpecificationError(f"cluster= needs cov='cluster' or cov='bootstrap', not cov={self.kind!r}.")
        for name in ("replications", "random_seed", "executor"):
            if getattr(self, name) is not None and self.kind != "bootstrap":
                raise SpecificationError(f"{name}= applies only to cov='bootstrap'. The estimate itself is not random.")
        if self.replications is not None:
            check_count("replications", self.replications, least=2)

    def clusters(self, frame: pd.DataFrame) -> NDArray | None:
        if self.cluster is None:
            return None
        codes, labels = pd.factorize(column(frame, self.cluster))
        if (codes < 0).any():
            raise DataError(f"Cluster column {self.cluster!r} is missing in {rows_of(frame, codes < 0)}.")
        if len(labels) < 2:
            raise DataError(f"Cluster column {self.cluster!r} has only one value.")
        return codes

    def root(self, mode: Mode, clusters: NDArray | None) -> NDArray:
        """A root of the parameters' covariance."""
        if self.kind == "bootstrap":
            rng, count = generator(self.random_seed), self.replications or 200
            thetas = covariance.bootstrap(mode, clusters, count, rng, self.executor, self.progressbar)
            return triangular_root((thetas - thetas.mean(axis=0)).T).T / np.sqrt(len(thetas) - 1)
        if self.kind == "hessian":
            root = mode.root
        else:
            root = covariance.outer_product(mode) if self.kind == "opg" else covariance.sandwich(mode, clusters)
        return mode.objective.sensitivity(mode.point) @ root


def estimate(
    model: Model, target: Literal["mle", "map"], errors: Errors, start: NDArray | None, search: bool
) -> Estimate:
    if hierarchies := model._problem.hierarchies:
        raise SpecificationError(
            f"{target}() does not apply to a model with group effects ({listing(item.name for item in hierarchies)}): "
            "the joint mode is degenerate, and the effects are not integrated out. Use fit(); or drop the group terms "
            "and use mle(cov='cluster')."
        )
    check_choice("value of search", search, (True, False))
    clusters = errors.clusters(model._sample.frame)

    def describe(mode: Mode, errors: Errors, others: Sequence[Estimate] = ()) -> Estimate:
        rows = model._problem.rows
        return Estimate(
            model,
            mode.theta,
            errors.root(mode, clusters),
            _unmeasured(mode),
            method=target,
            loglik=mode.value if target == "mle" else float(rows.values(mode.theta) @ rows.weights),
            converged=mode.converged,
            cov_type=errors.kind,
            cluster=errors.cluster,
            simulation_error=model._simulation_error(mode.theta),
            other_modes=others,
        )

    with threads():
        best, *others = model._problem.modes(target, start, search)
        # Resampling cannot stay in a lower mode, so those get the Hessian.
        cheaper = Errors() if errors.kind == "bootstrap" else errors
        found = describe(best, errors, [describe(mode, cheaper) for mode in others])
    _warn_of_failure(model, best)
    _warn_of_simulation(found.simulation_error)
    if others:
        logliks = [found.loglik, *(other.loglik for other in found.other_modes)]
        warn(
            f"The likelihood has {1 + len(others)} modes: {_list_modes(model, [best, *others], logliks)}. This is the "
            "highest; the rest are in other_modes, and other programs may report one of them. A mode with extreme "
            "dependence can be a sign of a skewed outcome or another misspecification, rather than of a better fit.",
            MultipleModesWarning,
        )
    return found


def posterior(
    model: Model,
    tuning: Tuning,
    chains: int,
    random_seed: Any,
    cores: int | None,
    start: NDArray | None,
    search: bool,
    progressbar: bool,
    mp_ctx: Any,
) -> Posterior:
    check_count("chains", chains)
    check_choice("value of search", search, (True, False))
    check_count("cores", cores := available_cores() if cores is None else cores)
    if not len(model._problem.prior_space):
        raise SpecificationError("Every parameter is fixed, so there is nothing to sample.")
    streams = generator(random_seed).spawn(chains)
    hierarchies = model._problem.hierarchies
    modes = model._problem.modes("posterior", start, search and not hierarchies)
    best = modes[0]
    density: Density = best.objective
    if hierarchies:
        with threads():
            density, best = grouped.settle(best, hierarchies)
    centre, root = (
        np.pad(best.point, (0, len(density) - len(best.point))),
        np.column_stack([best.root, 0.1 * best.unmeasured]),
    )
    draws = nuts.sample(density, centre, root, tuning, streams, cores, mp_ctx, progressbar)
    with threads():
        error = model._simulation_error(best.theta)
    found = Posterior(model, draws.thetas, draws.statistics, simulation_error=error)
    for problem in found._sampling_problems():
        warn(problem, ConvergenceWarning)
    _warn_of_simulation(error)
    if len(modes) > 1:
        _warn_of_missed_modes(model, modes)
    return found


def _unmeasured(mode: Mode) -> NDArray:
    """Which parameters move along a direction that the data do not measure."""
    if not mode.unmeasured.size:
        return np.zeros(len(mode.theta), bool)
    slopes = mode.objective.sensitivity(mode.point)
    moves = np.linalg.norm(slopes @ mode.unmeasured, axis=1) > 1e-2 * np.linalg.norm(slopes, axis=1)
    moves[mode.objective.space.free[mode.at_wall]] = True
    return moves


def _warn_of_failure(model: Model, mode: Mode) -> None:
    if mode.converged:
        return
    space, names = mode.objective.space, np.array(model._problem.layout.names)
    unmeasured = _unmeasured(mode)
    bounded = unmeasured & (np.minimum(mode.theta - space.lower, space.upper - mode.theta) < 1e-4 * space.layout.unit)
    bounded[space.free[mode.at_wall]] = True
    if bounded.any():
        where = ", ".join(
            f"{name} = {value:.6g}" for name, value in zip(names[bounded], mode.theta[bounded], strict=True)
        )
        endless = (mode.theta >= space.layout.endless).any()
        meaning = " It grows without end, so normal errors, or a Poisson outcome, fit as well." if endless else ""
        warn(
            f"The estimate is at the boundary of its range ({where}), where no standard error is valid, so none is "
            f"given.{meaning} Use fit() or profile(), or hold it with fixed=.",
            ConvergenceWarning,
        )
    if (flat := unmeasured & ~bounded).any():
        warn(
            f"The fit did not converge: the likelihood is flat, or rises without end, along {listing(names[flat])}. "
            "A regressor may predict a response perfectly, or the model may not be identified. Simplify it, or use "
            "fit(), whose priors keep the answer finite.",
            ConvergenceWarning,
        )
    if not unmeasured.any():
        warn(
            f"The fit did not converge: the scaled gradient is {mode.scaled_gradient:.2g}. Try other values in "
            "start=, or use fit().",
            ConvergenceWarning,
        )


def _warn_of_simulation(error: float | None) -> None:
    if error is not None and error > _SIMULATION_ERROR:
        warn(
            f"The simulation error of the log-likelihood is {error:.2f}, enough to matter. Raise the number of points "
            "when you build the model, as in ghk=bs.GHK(points=4096).",
            ConvergenceWarning,
        )


def _list_modes(model: Model, modes: Sequence[Mode], logliks: Sequence[float]) -> str:
    layout = model._problem.layout
    shown = [position for name in model._association for position in layout[name]]
    return "; ".join(
        ", ".join([f"log-likelihood {loglik:.2f}", *(f"{layout.names[p]} = {mode.theta[p]:.3f}" for p in shown)])
        for mode, loglik in zip(modes, logliks, strict=True)
    )


def _warn_of_missed_modes(model: Model, modes: Sequence[Mode]) -> None:
    rows = model._problem.rows
    log_mass = np.array([mode.value + np.log(np.linalg.norm(mode.root, axis=0)).sum() for mode in modes])  # Laplace
    missed = 1 - np.exp(log_mass[0] - np.logaddexp.reduce(log_mass))
    if missed < _NEGLIGIBLE_MASS:
        verdict = "The others hold under 1% of the posterior, so the chains have missed none that matters."
    else:
        verdict = (
            f"The others hold about {missed:.0%} of the posterior, and the chains may have missed them. Look at the "
            "trace, sample them with start= and search=False, or use a more informative prior."
        )
    found = _list_modes(model, modes, [rows.values(mode.theta) @ rows.weights for mode in modes])
    warn(
        f"The posterior has {len(modes)} modes: {found}. The chains began at the first. {verdict}", MultipleModesWarning
    )
