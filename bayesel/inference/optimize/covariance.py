"""Sampling covariances at a mode. Each is a root: the covariance of the point is ``root @ root.T``."""

from concurrent.futures import Executor
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, get_args

import numpy as np
from numpy.typing import NDArray

from bayesel.errors import (
    ConvergenceWarning,
    DataError,
    Seed,
    SpecificationError,
    check_choice,
    check_count,
    generator,
    warn,
)
from bayesel.inference.optimize.newton import Mode, summit
from bayesel.inference.optimize.objective import Objective
from bayesel.linear_algebra import triangular_root
from bayesel.parallel import map_tasks

Kind = Literal["hessian", "opg", "robust", "cluster", "bootstrap"]
ROBUST = ("robust", "cluster", "bootstrap")  # The others take the likelihood at its word.
_BATCH = 10  # Replications in one task, which carries the data to its worker.


@dataclass(frozen=True)
class CovarianceOptions:
    """How to compute standard errors: the arguments of ``mle()``."""

    kind: Kind = "hessian"
    cluster: str | None = None
    replications: int | None = None
    random_seed: Seed = None
    executor: Executor | None = None
    progressbar: bool = True

    def __post_init__(self) -> None:
        check_choice("cov", self.kind, get_args(Kind))
        if self.kind == "cluster" and self.cluster is None:
            raise SpecificationError("cov='cluster' needs cluster=, the column that names each row's cluster.")
        if self.cluster is not None and self.kind not in ("cluster", "bootstrap"):
            raise SpecificationError(f"cluster= needs cov='cluster' or cov='bootstrap', not cov={self.kind!r}.")
        for name in ("replications", "random_seed", "executor"):
            if getattr(self, name) is not None and self.kind != "bootstrap":
                raise SpecificationError(f"{name}= applies only to cov='bootstrap'. The estimate itself is not random.")
        if self.replications is not None:
            check_count("replications", self.replications, least=2)


def covariance_root(mode: Mode, options: CovarianceOptions, clusters: NDArray | None) -> NDArray:
    """A root of the covariance of the parameters themselves."""
    if options.kind == "bootstrap":
        thetas = bootstrap(mode, options, clusters)
        return triangular_root((thetas - thetas.mean(axis=0)).T).T / np.sqrt(len(thetas) - 1)
    if options.kind == "hessian":
        root = mode.root
    else:
        root = outer_product(mode) if options.kind == "opg" else sandwich(mode, clusters)
    return mode.objective.sensitivity(mode.point) @ root


def outer_product(mode: Mode) -> NDArray:
    """The inverse of the scores' outer product. Like the Hessian, it counts a weight as so many rows."""
    information = triangular_root(
        mode.root.T @ mode.objective.scores(mode.point), 1 / mode.objective.likelihood.weights
    )
    return mode.root @ np.linalg.inv(information)


def sandwich(mode: Mode, clusters: NDArray | None) -> NDArray:
    """Robust to misspecification, and to dependence within clusters. It takes weights as sampling weights."""
    return mode.root @ (mode.root.T @ spread_of_total(mode.objective.scores(mode.point), clusters))


def spread_of_total(scores: NDArray, clusters: NDArray | None) -> NDArray:
    """A root of the covariance of the sum of (parameters, rows), whose mean is zero."""
    if clusters is not None:
        count = clusters.max() + 1
        scores = np.array([np.bincount(clusters, row) for row in scores]) * np.sqrt(count / (count - 1))
    return triangular_root(scores).T


def bootstrap(mode: Mode, options: CovarianceOptions, clusters: NDArray | None) -> NDArray:
    """Parameter vectors, one a row, from refits to rows or clusters drawn with replacement."""
    units = np.arange(len(mode.objective.likelihood)) if clusters is None else clusters
    replications = options.replications or 200
    streams = generator(options.random_seed).spawn(replications)
    batches = [streams[first : first + _BATCH] for first in range(0, replications, _BATCH)]
    refit = partial(_refit, mode.objective, mode.point, units)
    thetas = np.vstack(
        map_tasks(refit, batches, options.executor, options.progressbar, f"Bootstrap, in batches of {_BATCH}")
    )
    failed = np.isnan(thetas).any(axis=1)
    if failed.sum() > replications - 2:
        raise DataError(f"{failed.sum()} of {replications} bootstrap refits did not converge. Use another cov=.")
    if failed.any():
        warn(
            f"{failed.sum()} of {replications} bootstrap refits did not converge and were left out, so the standard "
            "errors may be too small. A rare category or a correlation near its bound is the usual cause.",
            ConvergenceWarning,
        )
    return thetas[~failed]


def _refit(objective: Objective, start: NDArray, units: NDArray, streams: list[np.random.Generator]) -> NDArray:
    thetas, count = [], units.max() + 1
    for rng in streams:
        times = np.bincount(rng.integers(count, size=count), minlength=count)[units]
        rows = replace(objective.likelihood, weights=objective.likelihood.weights * times).take(times > 0)
        mode = summit(objective.on(rows), start)
        thetas.append(mode.theta if mode.converged else np.full(len(mode.theta), np.nan))
    return np.array(thetas)
