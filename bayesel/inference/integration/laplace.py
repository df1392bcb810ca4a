"""Laplace's approximation of the integral over the effects. It is exact where the likelihood is normal in them."""

from functools import reduce

import numpy as np
from numpy.typing import NDArray

from bayesel.inference.integration.conditional import Conditional

_STEP, _SMALL = 1e-2, 1e-4  # Of a conditional standard deviation.
_BLOCK = 2_000_000


def laplace(given: Conditional, weights: NDArray | None) -> tuple[NDArray, NDArray | None]:
    """Each unit's log-likelihood and, given the units' weights, the gradient of their sum.

    The log determinant's derivative is a trace of third derivatives. That is the gradient of second differences along
    a root of each row's covariance, with one more difference for the way in which the mode itself moves.
    """
    nesting, values = given.nesting, given.heights + given.log_volumes
    if weights is None:
        return values, None
    centre = given.mode[nesting.slots]

    def derivatives(shift: NDArray, row_weights: NDArray) -> list[NDArray]:
        index = given.index + np.einsum("kqn,qn->kn", given.loadings, shift)
        _, d_index, *d_shared = nesting.rows.reweighted(given.theta, index, lambda _: row_weights)
        return [d_index, d_index[:, None] * (centre + shift), *d_shared]

    def combine(*terms: tuple[float, list[NDArray]]) -> list[NDArray]:
        return [reduce(np.add, (factor * parts[k] for factor, parts in terms)) for k in range(len(terms[0][1]))]

    weighted = nesting.rows.weights * weights[nesting.units]
    here = derivatives(0 * centre, weighted)
    sides = [derivatives(sign * _STEP * column, weighted) for column in _row_roots(given) for sign in (1, -1)]
    trace = combine((-len(centre) / _STEP**2, here), *((0.5 / _STEP**2, side) for side in sides))
    drift = given.factor.solve(nesting.gather(given.loadings, trace[0]))[nesting.slots]
    moved = [(sign / (2 * _SMALL), derivatives(sign * _SMALL * drift, nesting.rows.weights)) for sign in (1, -1)]
    d_index, moments, *d_shared = combine((1.0, here), (1.0, trace), *moved)
    return values, nesting.pull_back(given.theta, d_index, moments, d_shared)


def _row_roots(given: Conditional) -> NDArray:
    """(columns, terms, rows)"""
    slots, root = given.nesting.slots, given.root
    if root.shape[1] == len(slots):
        return root.T[:, slots]
    blocks = np.array_split(slots.T, 1 + slots.size * root.shape[1] // _BLOCK)
    return np.linalg.cholesky(np.concatenate([(own := root[block]) @ own.transpose(0, 2, 1) for block in blocks])).T
