"""Sampling covariances at a mode. Each is a root: the covariance of the point is ``root @ root.T``."""

from concurrent.futures import Executor
from dataclasses import replace
from functools import partial

import numpy as np
from numpy.typing import NDArray

from bayesel.errors import ConvergenceWarning, DataError, warn
from bayesel.inference.climb import Mode, summit
from bayesel.inference.objective import Objective
from bayesel.linear import triangular_root
from bayesel.parallel import map_tasks

_BATCH = 10  # Replications in one task, which carries the data to its worker.


def outer_product(mode: Mode) -> NDArray:
    """The inverse of the scores' outer product. Like the Hessian, it counts a weight as so many rows."""
    information = triangular_root(mode.root.T @ mode.objective.scores(mode.point), 1 / mode.objective.rows.weights)
    return mode.root @ np.linalg.inv(information)


def sandwich(mode: Mode, clusters: NDArray | None) -> NDArray:
    """Robust to misspecification, and to dependence within clusters. It takes weights as sampling weights."""
    scores = mode.objective.scores(mode.point)
    if clusters is not None:
        count = clusters.max() + 1
        scores = np.array([np.bincount(clusters, row) for row in scores]) * np.sqrt(count / (count - 1))
    return mode.root @ (mode.root.T @ triangular_root(scores).T)


def bootstrap(
    mode: Mode,
    clusters: NDArray | None,
    replications: int,
    rng: np.random.Generator,
    executor: Executor | None,
    progressbar: bool,
) -> NDArray:
    """Parameter vectors, one a row, from refits to rows or clusters drawn with replacement."""
    units = np.arange(len(mode.objective.rows)) if clusters is None else clusters
    streams = rng.spawn(replications)
    batches = [streams[first : first + _BATCH] for first in range(0, replications, _BATCH)]
    refit = partial(_refit, mode.objective, mode.point, units)
    thetas = np.vstack(map_tasks(refit, batches, executor, progressbar, f"Bootstrap, in batches of {_BATCH}"))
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
        rows = replace(objective.rows, weights=objective.rows.weights * times).take(times > 0)
        mode = summit(objective.on(rows), start)
        thetas.append(mode.theta if mode.converged else np.full(len(mode.theta), np.nan))
    return np.array(thetas)
