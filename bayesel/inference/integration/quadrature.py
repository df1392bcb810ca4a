"""Gauss-Hermite quadrature over nested effects, centred and scaled at their conditional mode, level by level."""

from dataclasses import replace
from functools import lru_cache, reduce
from itertools import pairwise

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from numpy.typing import NDArray

from bayesel.inference.integration.conditional import Conditional
from bayesel.parallel import map_threads


@lru_cache(maxsize=64)
def hermite_rule(count: int, size: int) -> tuple[NDArray, NDArray]:
    """Points, as (size, nodes), and log weights for the mean under a standard normal."""
    nodes, weights = hermegauss(count)
    points = np.reshape(np.meshgrid(*[nodes] * size, indexing="ij"), (size, -1))
    return points, reduce(np.add.outer, [np.log(weights / weights.sum())] * size).ravel()


def quadrature(given: Conditional, count: int, weights: NDArray | None) -> tuple[NDArray, NDArray | None]:
    """Each unit's log-likelihood and, given the units' weights, the gradient of their sum with the nodes held."""
    nesting, terms = given.nesting, len(given.nesting.slots)
    starts = np.flatnonzero(np.diff(nesting.units, prepend=-1))
    edges = starts[np.unique(starts * count**terms // nesting.rows.chunk, return_index=True)[1]]
    spans = [slice(*pair) for pair in pairwise([*edges, len(nesting.units)])]
    root = given.root[nesting.slots]
    reach = np.einsum("kan,anb->kbn", given.loadings, root)
    parts = map_threads(lambda span: _integrate(given, count, weights, span, reach[..., span]), spans)
    values = np.concatenate([part[0] for part in parts]) + given.log_volumes
    if weights is None:
        return values, None
    d_index, d_nodes = (np.concatenate([part[k] for part in parts], axis=-1) for k in (1, 2))
    moments = d_index[:, None] * given.mode[nesting.slots] + np.einsum("kbn,anb->kan", d_nodes, root)
    d_shared = [np.sum(own, axis=0) for own in zip(*(part[3:] for part in parts), strict=True)]
    return values, nesting.pull_back(given.theta, d_index, moments, d_shared)


def _integrate(given: Conditional, count: int, weights: NDArray | None, span: slice, reach: NDArray) -> list[NDArray]:
    """Of some whole units: their values, then the derivatives in the indices, those times the nodes, and the rest."""
    nesting, points = given.nesting, hermite_rule(count, reach.shape[1])[0]
    own, size = nesting.rows.weights[span], points.shape[1]
    rows = replace(nesting.rows, data={name: np.tile(x[..., span], size) for name, x in nesting.rows.data.items()})
    index = (given.index[:, None, span] + points.T @ reach).reshape(len(reach), -1)
    found: list[NDArray] = []

    def weigh(values: NDArray) -> NDArray:
        """Sum from the innermost level out, and then give each row at each node its share of its unit."""
        totals, members, steps = values.reshape(size, -1) * own, np.arange(span.start, span.stop), []
        for level in reversed(nesting.levels):
            cells = level.cells[members]
            first = np.flatnonzero(np.diff(cells, prepend=-1))
            slots, outer = level.slots[:, cells[first]], hermite_rule(count, level.terms.stop)[0]
            effects = given.mode[slots][:, None] + outer.T @ given.root[slots, : len(outer)].transpose(0, 2, 1)
            inner, log_weights = hermite_rule(count, len(slots))
            totals = np.add.reduceat(totals, first, axis=1) - 0.5 * (effects**2).sum(axis=0)
            totals = totals.reshape(-1, len(log_weights), len(first)) + (log_weights + 0.5 * (inner**2).sum(0))[:, None]
            shares = np.exp(totals - (top := totals.max(axis=1))[:, None])
            mass = shares.sum(axis=1)
            steps.append((shares / mass[:, None], np.diff(first, append=len(members))))
            totals, members = top + np.log(mass), members[first]
        found.append(totals[0])
        share = np.ones_like(totals) if weights is None else weights[None, nesting.units[members]]
        for shares, sizes in reversed(steps):
            share = np.repeat((share[:, None] * shares).reshape(-1, len(sizes)), sizes, axis=1)
        return (share * own).ravel()

    _, d_index, *d_shared = rows.reweighted(given.theta, index, weigh)
    d_index = d_index.reshape(len(reach), size, -1)
    return [*found, d_index.sum(axis=1), points @ d_index, *d_shared]
