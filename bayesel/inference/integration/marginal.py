"""A likelihood with its group effects integrated out, and the number of nodes that this needs."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cache
from itertools import pairwise
from typing import Literal, Self

import numpy as np
from numpy.typing import NDArray

from bayesel.inference.bound_graph import BoundGraph
from bayesel.inference.integration.conditional import Conditional, curvatures, find_conditional
from bayesel.inference.integration.laplace import laplace
from bayesel.inference.integration.nesting import Nesting
from bayesel.inference.integration.quadrature import quadrature
from bayesel.inference.parameters.hierarchy import Hierarchy

_COUNTS = (1, 3, 5, 8, 12, 16, 24, 32, 48, 64, 96, 128)
_MOST_TERMS, _MOST_NODES, _MOST_AT_ONCE = 4, 4096, 3_000_000
_STEP = 1e-3  # Of a standard error.
_TOLERANCE, _ROWS = 1e-3, 2500  # In log-likelihood. Beyond so many rows, it grows with them.


@dataclass(frozen=True)
class Integration:
    """How a log-likelihood was integrated. ``error`` is the change that more nodes make, where any can be tried."""

    method: Literal["closed form", "quadrature", "Laplace"]
    nodes: int
    error: float | None

    def __str__(self) -> str:
        if self.method == "quadrature":
            return f"by adaptive quadrature, nodes in each dimension: {self.nodes}, error {self.error:.1g}"
        return "in closed form" if self.method == "closed form" else "by Laplace's approximation"


@dataclass(eq=False)
class Marginal:
    """``weights`` multiply the units' log-likelihoods. One node is Laplace's approximation."""

    nesting: Nesting
    weights: NDArray
    nodes: int = 1
    start: NDArray | None = None  # The last conditional mode, from which the next is near.

    @classmethod
    def of(cls, likelihood: BoundGraph, hierarchies: Sequence[Hierarchy], by_design: bool) -> Self:
        """A survey's weights say how many a unit stands for, and so only their ratios may count within it."""
        nesting = Nesting(likelihood, hierarchies)
        weights = np.ones(len(nesting.clusters))
        if by_design:
            weights = np.bincount(nesting.units, nesting.rows.weights) / np.bincount(nesting.units)
            nesting.rows = replace(nesting.rows, weights=nesting.rows.weights / weights[nesting.units])
        return cls(nesting, weights)

    @property
    def tolerance(self) -> float:
        return _TOLERANCE * max(1, len(self.nesting.rows) / _ROWS) * float(self.nesting.rows.weights.mean())

    @np.errstate(all="ignore")
    def conditional(self, theta: NDArray, is_exact: bool = True) -> Conditional | None:
        for start in (*([] if self.start is None else [self.start]), np.zeros(self.nesting.size)):
            if found := find_conditional(self.nesting, theta, start, is_exact):
                self.start = found.mode
                return found
        return None

    @np.errstate(all="ignore")
    def _integrate(self, theta: NDArray, weights: NDArray | None) -> tuple[NDArray, NDArray | None]:
        if (given := self.conditional(theta, self.nodes == 1)) is None:
            return np.full(len(self.weights), np.nan), None
        return laplace(given, weights) if self.nodes == 1 else quadrature(given, self.nodes, weights)

    def total(self, theta: NDArray) -> tuple[float, NDArray]:
        values, gradient = self._integrate(theta, self.weights)
        return float(values @ self.weights), np.zeros(len(theta)) if gradient is None else gradient

    def by_row(self, theta: NDArray) -> NDArray:
        """Each unit's weighted log-likelihood, shared evenly among its rows."""
        values, units = self._integrate(theta, None)[0] * self.weights, self.nesting.clusters.codes
        return (values / np.bincount(units))[units]

    def directions(self, theta: NDArray, root: NDArray, width: int) -> Iterator[NDArray]:
        """A root of the parameters' covariance with the effects following, and then one of the effects given those."""

        def with_modes(at: NDArray) -> NDArray:
            given = self.conditional(at)
            return np.nan * at if given is None else self.nesting.with_effects(at, given.mode, at)

        for column in root.T:
            yield (with_modes(theta + _STEP * column) - with_modes(theta - _STEP * column)) / (2 * _STEP)
        if given := self.conditional(theta):
            for noise in given.noise(width):
                yield self.nesting.with_effects(theta, given.spread(noise[:, None])[:, 0], 0 * theta)

    def settle(self, theta: NDArray, fewest: int = 1, slack: float = 1.0) -> Integration:
        """Raise the nodes until two successive counts agree. The error is not monotone in them."""
        terms, largest = len(self.nesting.slots), np.bincount(self.nesting.units).max()
        counts = [n for n in _COUNTS if n >= fewest and n**terms <= min(_MOST_NODES, _MOST_AT_ONCE / largest)]
        if self._is_normal(theta):
            return Integration("closed form", 1, 0.0)
        if not self.nesting.is_nested or terms > _MOST_TERMS or len(counts) < 2:
            return Integration("Laplace", 1, None)
        value = cache(lambda nodes: replace(self, nodes=nodes).by_row(theta).sum())
        for nodes, more in pairwise(counts):
            # Laplace's approximation and three nodes can be wrong alike.
            error = max(abs(value(nodes) - value(other)) for other in (counts[1:3] if nodes == 1 else [more]))
            if not error > slack * self.tolerance:
                break
        return Integration("quadrature", nodes, float(error))

    def _is_normal(self, theta: NDArray) -> bool:
        rows, base = self.nesting.rows, self.nesting.rows.index(theta)
        scales = np.array([[index.scale * (k in self.nesting.owners)] for k, index in enumerate(rows.indices)])
        first, second = (
            curvatures(self.nesting, theta, index, rows.derivatives(theta, index)[1], 0.5)
            for index in (base - 0.7 * scales, base + 0.4 * scales)
        )
        return bool(np.abs(first - second).max() <= 1e-8 * np.abs(first).max())
