"""A log-density in well-scaled coordinates, with its gradient, Hessian and row scores."""

from collections.abc import Callable
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.linalg import solve_triangular
from scipy.sparse.csgraph import connected_components

from bayesel.inference.bound_graph import BoundGraph, Index
from bayesel.inference.parameters.priors import JointPrior
from bayesel.inference.parameters.space import Space
from bayesel.linear_algebra import Matrix, dense, stack, triangular_root

_CENTRAL_STEP, _FORWARD_STEP = 2e-5, 1e-6
_ROWS_FOR_EACH = 30  # Parameter. With fewer, a sample of rows would leave dummies that predict perfectly.


class _Loadings(NamedTuple):
    """The coordinates that move an index do so in each row at the rates ``after @ before @ design``.

    Sums of products of raw columns would lose digits to a year beside its square. So ``before`` makes a dense design
    orthonormal, and does that to as much of a sparse one as leaves it sparse.
    """

    moving: NDArray
    before: Matrix
    after: NDArray | None

    @classmethod
    def of(cls, moving: NDArray, loadings: NDArray, design: Matrix) -> "_Loadings":
        if not sparse.issparse(design):
            return cls(moving, loadings, None)
        before, filled = np.eye(design.shape[0]), np.flatnonzero(np.diff(design.indptr) > design.shape[1] / 8)
        before[np.ix_(filled, filled)] = _inverse_root(dense(design[filled]).T).T
        return cls(moving, sparse.csr_array(before), np.linalg.solve(before.T, loadings.T).T)

    def finish(self, products: Matrix) -> NDArray:
        return dense(products) if self.after is None else self.after @ products


class Objective:
    """The log-likelihood, plus a log prior and the log Jacobian if wanted, at ``origin + basis @ point``.

    The basis makes the design matrices orthonormal and the indices of unit scale, so no column's units or origin
    matter. Point zero is as near to ``start`` as the restrictions allow.
    """

    def __init__(
        self, likelihood: BoundGraph, space: Space, start: NDArray, prior: JointPrior | None, jacobian: bool
    ) -> None:
        self.likelihood, self.space, self.prior, self.jacobian = likelihood, space, prior, jacobian
        self.origin, self.noise = space.inside(start), likelihood.noise * self.total_weight
        self.basis = np.eye(len(space))
        slopes = self.sensitivity(np.zeros(len(space)))

        anchors = [index.anchor for index in likelihood.indices if index.anchor is not None]
        shared = np.concatenate([np.empty(0, int), *likelihood.shared.values()])
        in_indices = slopes[np.concatenate([index.positions for index in likelihood.indices])].any(axis=0)
        # Linear coordinates act only through the indices.
        self.linear = space.straight & (in_indices & ~slopes[shared].any(axis=0) | np.isin(space.free, anchors))
        self.curved = np.flatnonzero(~self.linear)
        with np.errstate(divide="ignore"):
            natural = space.layout.unit[space.free] / np.abs(slopes[space.free, np.arange(len(space))])
        is_coefficient = np.isin(space.free, space.layout.of_kind("coefficient"))
        self.basis = np.diag(np.where(space.straight, natural, np.where(is_coefficient, np.minimum(natural, 1), 1)))

        slopes[space.free[self.linear]] = np.eye(len(space))[self.linear]
        designs = [_design(index) for index in likelihood.indices]
        roots = [
            (positions, triangular_root(matrix, likelihood.weights) / (index.scale * np.sqrt(self.total_weight)))
            for index, (positions, matrix) in zip(likelihood.indices, designs, strict=True)
        ]
        stacked = np.vstack([root @ slopes[positions][:, self.linear] for positions, root in roots])
        whitening = _inverse_root(stacked)
        self.basis[np.ix_(self.linear, self.linear)] = whitening
        self._loadings: list[_Loadings] = []
        for positions, matrix in designs:
            loadings = slopes[positions][:, self.linear] @ whitening
            moving = loadings.any(axis=0)
            self._loadings.append(_Loadings.of(np.flatnonzero(self.linear)[moving], loadings[:, moving].T, matrix))
        missed = start - space.constrain(self.origin)
        for parameter, intercept, amount in likelihood.shifts:
            missed[intercept] += amount * missed[parameter]
            entry = np.ix_(self.linear & (space.free == intercept), space.straight & (space.free == parameter))
            self.basis[entry] = -amount * space.layout.unit[parameter]
        self.origin[self.linear] += (
            whitening @ (stacked @ whitening).T @ np.concatenate([r @ missed[p] for p, r in roots])
        )

    def __len__(self) -> int:
        return len(self.space)

    def on(self, likelihood: BoundGraph) -> Self:
        """The same coordinates, for other rows or weights."""
        other = copy(self)
        other.likelihood = likelihood
        vars(other).pop("total_weight", None)
        return other

    def reweighted(self, factors: NDArray) -> Self:
        """With each row's weight multiplied, as for the bootstrap."""
        return self.on(replace(self.likelihood, weights=self.likelihood.weights * factors).take(factors > 0))

    def scout(self, count: int) -> Self:
        """On about so many rows, which stand for them all; or itself, if that would save little."""
        if len(self.likelihood) <= 2 * (count := max(count, _ROWS_FOR_EACH * len(self))):
            return self
        chosen = np.random.default_rng(0).choice(len(self.likelihood), count, replace=False)
        sample = self.likelihood.take(np.sort(chosen))
        return self.on(replace(sample, weights=sample.weights * self.total_weight / sample.weights.sum()))

    @cached_property
    def total_weight(self) -> float:
        return float(self.likelihood.weights.sum())

    @property
    def row_weight(self) -> float:
        """Tolerances are multiples of this, so that rescaling the weights changes nothing."""
        return self.total_weight / len(self.likelihood)

    @property
    def hessian_cost(self) -> int:
        """In gradients, with its eigenvalues."""
        return len(self.likelihood.indices) + len(self.curved) + len(self) ** 3 // (500 * len(self.likelihood) + 10**6)

    def coordinates(self, point: NDArray) -> NDArray:
        """The point's place in the space."""
        return self.origin + self.basis @ point

    def theta(self, point: NDArray) -> NDArray:
        return self.space.constrain(self.coordinates(point))

    def point(self, coordinates: NDArray) -> NDArray:
        """The point that has these coordinates in the space."""
        return solve_triangular(self.basis, coordinates - self.origin) if len(self) else coordinates

    def sensitivity(self, point: NDArray, function: Callable[[NDArray], NDArray] = np.asarray) -> NDArray:
        """The Jacobian, in the point, of the parameters or of a function of them."""
        coordinates = self.coordinates(point)
        columns = [np.empty((len(function(self.theta(point))), 0))]
        for direction, straight in zip(self.basis.T, self.space.straight, strict=True):
            step = 1.0 if straight and function is np.asarray else _CENTRAL_STEP
            high, low = (function(self.space.constrain(coordinates + sign * step * direction)) for sign in (1, -1))
            columns.append((high - low) / (2 * step))
        return np.column_stack(columns)

    @np.errstate(all="ignore")
    def __call__(self, point: NDArray) -> tuple[float, NDArray]:
        """The value and the gradient. An impossible point gives a value that is not finite."""
        return self.evaluate(point, self.likelihood.total)

    def evaluate(self, point: NDArray, total: Callable[[NDArray], tuple[float, NDArray]]) -> tuple[float, NDArray]:
        coordinates = self.coordinates(point)
        theta = self.space.constrain(coordinates)
        value, d_theta = total(theta)
        if self.prior is not None:
            value += self.prior.add_gradient(theta, d_theta)
        log_jacobian, gradient = self.space.pullback(coordinates, d_theta, self.jacobian)
        return value + log_jacobian, gradient @ self.basis

    @np.errstate(all="ignore")
    def hessian(self, point: NDArray, gradient: NDArray | None = None) -> NDArray:
        """Differences of the gradient: central ones, or cheaper forward ones if the gradient is given.

        All the coefficients of one index share one difference, since each row sees only the index.
        """
        theta, directions, central = self.theta(point), np.eye(len(self)), gradient is None
        hessian = np.sum(self.likelihood.each(lambda rows: self._index_hessian(rows, theta, central)), axis=0)
        if self.prior is not None:
            hessian += self.prior_hessian(point)
        for k in self.curved:
            hessian[k] = hessian[:, k] = _difference(lambda at: self(at)[1], point, directions[k], gradient)
        return (hessian + hessian.T) / 2

    def prior_hessian(self, point: NDArray) -> NDArray:
        """With the Jacobian's, if that counts."""

        def slope(at: NDArray) -> NDArray:
            return self.evaluate(at, lambda theta: (0.0, np.zeros(len(theta))))[1]

        return differenced(slope, point, None)

    def _orthonormal(self, rows: BoundGraph) -> list[tuple[_Loadings, Matrix]]:
        return [(own, own.before @ _design(index)[1]) for index, own in zip(rows.indices, self._loadings, strict=True)]

    def _index_hessian(self, rows: BoundGraph, theta: NDArray, central: bool) -> NDArray:
        def slope(index: NDArray) -> NDArray:
            return rows.derivatives(theta, index)[1]

        hessian, index, designs = np.zeros((len(self), len(self))), rows.index(theta), self._orthonormal(rows)
        base = None if central else slope(index)
        for j, (own, design) in enumerate(designs):
            scale = rows.indices[j].scale
            curvature = _difference(slope, index, scale * np.eye(len(designs))[:, [j]], base) / scale
            for k, (theirs, other) in enumerate(designs[: j + 1]):
                block = theirs.finish(own.finish((design * curvature[k]) @ other.T).T).T
                hessian[np.ix_(own.moving, theirs.moving)] += block
                if k < j:
                    hessian[np.ix_(theirs.moving, own.moving)] += block.T
        return hessian

    def scores(self, point: NDArray) -> NDArray:
        """Each row's weighted share of the log-likelihood's gradient, as (coordinates, rows)."""
        theta = self.theta(point)

        def through_indices(rows: BoundGraph) -> NDArray:
            scores, slopes = np.zeros((len(self), len(rows))), rows.derivatives(theta, rows.index(theta))[1]
            for (own, design), slope in zip(self._orthonormal(rows), slopes, strict=True):
                scores[own.moving] += own.finish(design * slope)
            return scores

        scores = np.concatenate(self.likelihood.each(through_indices), axis=1)
        for k in self.curved:
            change = _difference(lambda at: self.likelihood.values(self.theta(at)), point, np.eye(len(self))[k], None)
            scores[k] = self.likelihood.weights * change
        return scores


def _design(index: Index) -> tuple[NDArray, Matrix]:
    if index.anchor is None:
        return index.positions, index.matrix
    return np.r_[index.positions, index.anchor], stack([index.matrix, -np.ones(index.matrix.shape[1])])


def differenced(gradient: Callable[[NDArray], NDArray], point: NDArray, base: NDArray | None) -> NDArray:
    """A Hessian from the gradient alone: by central differences, or by forward ones from its value at the point."""
    rows = np.reshape(
        [_difference(gradient, point, unit, base, _CENTRAL_STEP) for unit in np.eye(len(point))], (len(point),) * 2
    )
    return (rows + rows.T) / 2


def _difference(
    function: Callable[[NDArray], NDArray],
    at: NDArray,
    direction: NDArray,
    base: NDArray | None,
    step: float = _FORWARD_STEP,
) -> NDArray:
    if base is None:
        high, low = (function(at + sign * _CENTRAL_STEP * direction) for sign in (1, -1))
        return (high - low) / (2 * _CENTRAL_STEP)
    return (function(at + step * direction) - base) / step


def _inverse_root(matrix: NDArray) -> NDArray:
    """An upper triangular T that makes ``matrix @ T`` orthonormal, and never mixes columns that share no row."""
    used = (matrix != 0).astype(float)
    count, component = connected_components(used.T @ used, directed=False)
    inverse = np.zeros((matrix.shape[1],) * 2)
    for number in range(count):
        own = np.flatnonzero(component == number)
        root = triangular_root(matrix[:, own].T)
        # A column that repeats others (across equations, say) gets its own length, and shows later as a flat ridge.
        length = np.linalg.norm(root, axis=0)
        repeated = np.flatnonzero(np.abs(np.diag(root)) <= 1e-13 * length)
        root[repeated, repeated] = np.where(length > 0, length, 1.0)[repeated]
        inverse[np.ix_(own, own)] = solve_triangular(root * np.sign(np.diag(root))[:, None], np.eye(len(own)))
    return inverse
