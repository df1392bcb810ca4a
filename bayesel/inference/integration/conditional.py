"""The mode of the standardised effects given the parameters, and the curvature there."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from bayesel.inference.integration.nesting import Nesting

_STEP = 1e-5  # Of an index's scale.
_MOST_STEPS = 50
_SLACK = 1e-3  # A likelihood that is itself integrated may stray this far from its gradient.


@dataclass(frozen=True)
class Conditional:
    """The precision is ``L D L'``, in ``factor``, with the ``pivots`` as D. ``heights`` are for each unit."""

    nesting: Nesting
    theta: NDArray
    loadings: NDArray
    mode: NDArray
    index: NDArray
    heights: NDArray
    factor: SuperLU
    pivots: NDArray

    @property
    def log_volumes(self) -> NDArray:
        return -0.5 * np.bincount(self.nesting.slot_units, np.log(self.pivots), len(self.heights))

    def spread(self, standard: NDArray) -> NDArray:
        """Give columns of independent noise the conditional covariance. A level moves only with those outside it."""
        return self.factor.solve(self._lower @ (np.sqrt(self.pivots)[:, None] * standard))

    @cached_property
    def _lower(self) -> sparse.csc_array:
        return self.factor.L

    def noise(self, least: int = 1) -> Iterator[NDArray]:
        """Columns that are enough for each row's own covariance, since cells that share one never meet in a row.

        With ``least``, a level's cells take turns among so many columns, and those that share one get random signs.
        """
        nesting, rng = self.nesting, np.random.default_rng(0)
        for level in nesting.levels:
            count = len(level.groups)
            width = min(least, count) if nesting.is_nested or level is nesting.levels[-1] else count
            signs = rng.choice([-1.0, 1.0], count) if least > 1 else np.ones(count)
            for slots, turn in product(level.slots, range(width)):
                column = np.zeros(nesting.size)
                column[slots[turn::width]] = signs[turn::width]
                yield column

    @cached_property
    def root(self) -> NDArray:
        """(effects, columns)"""
        return self.spread(np.transpose(list(self.noise())))


def curvatures(nesting: Nesting, theta: NDArray, index: NDArray, slope: NDArray, step: float = _STEP) -> NDArray:
    """(indices, indices, rows): minus each row's second derivatives, among the indices that have effects."""
    found, active = np.zeros((len(index), *index.shape)), np.unique(nesting.owners)
    for k in active:
        moved = index.copy()
        moved[k] += step * nesting.rows.indices[k].scale
        found[k, active] = (slope - nesting.rows.derivatives(theta, moved)[1])[active] / (moved[k] - index[k])
    return (found + found.transpose(1, 0, 2)) / 2


def _factorise(nesting: Nesting, loadings: NDArray, curvature: NDArray) -> tuple[SuperLU, NDArray]:
    def factorise(blocks: NDArray) -> tuple[SuperLU, NDArray]:
        factor = splu(nesting.precision(blocks), "NATURAL", diag_pivot_thresh=0.0, options={"SymmetricMode": True})
        return factor, factor.U.diagonal()

    blocks = np.einsum("kan,kbn->abn", loadings, np.einsum("kjn,jbn->kbn", curvature, loadings))
    if ((found := factorise(blocks))[1] > 0).all():
        return found
    # Away from the mode, a likelihood that is not log-concave can curve upward.
    values, vectors = np.linalg.eigh(blocks.T)
    return factorise(((vectors * np.abs(values)[:, None]) @ vectors.transpose(0, 2, 1)).T)


def find_conditional(nesting: Nesting, theta: NDArray, start: NDArray, is_exact: bool) -> Conditional | None:
    """By Newton's steps, each unit with its own length. Quadrature needs no exact mode. None means that it failed."""
    base, loadings, mode, step = nesting.rows.index(theta), nesting.loadings(theta), start, np.zeros(nesting.size)
    floor, was_small = -np.inf, False
    for _ in range(_MOST_STEPS):
        index = base + np.einsum("kqn,qn->kn", loadings, (trial := mode + step)[nesting.slots])
        values, slope, *_ = nesting.rows.derivatives(theta, index)
        heights = nesting.by_unit(values * nesting.rows.weights, -0.5 * trial**2)
        if (fell := ~(heights > floor)).any():
            if not step.any():
                return None
            step = np.where(fell[nesting.slot_units], 0.3 * step, step)
            continue
        gradient, curvature = nesting.gather(loadings, slope) - trial, curvatures(nesting, theta, index, slope)
        if not np.abs(curvature).max() * np.abs(loadings).max() ** 2 < 1e14:  # The prior would be lost in rounding.
            return None
        factor, pivots = _factorise(nesting, loadings, curvature)
        mode, step, floor = trial, factor.solve(gradient), heights - _SLACK - 1e-9 * np.abs(heights)
        gain = np.bincount(nesting.slot_units, step * gradient).max()
        if was_small:
            return Conditional(nesting, theta, loadings, mode, index, heights, factor, pivots)
        if not is_exact and gain < 1e-3:
            index = index + np.einsum("kqn,qn->kn", loadings, step[nesting.slots])
            return Conditional(nesting, theta, loadings, mode + step, index, heights, factor, pivots)
        was_small = gain < 1e-9
    return None
