"""Group effects: for each group, a normal vector with a scale for each component and correlations between them."""

from dataclasses import dataclass
from functools import lru_cache
from itertools import combinations

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray

from bayesel.ops.interpreter import Function, interpret
from bayesel.ops.kernel_op import Tensor

type Triangle = list[list[Tensor]]


@dataclass(frozen=True)
class Hierarchy:
    """Positions in the parameter vector. ``effects`` is (components, groups), and ``rho`` runs over all pairs."""

    name: str
    effects: NDArray
    sigma: NDArray
    rho: NDArray

    def scale(self, sigma: Tensor, rho: Tensor, standard: Tensor) -> Tensor:
        """The effects that independent standard normals give, as a graph."""
        return _multiply(covariance_root(sigma, rho, len(self.sigma)), standard)

    def root(self, theta: NDArray) -> NDArray:
        """The lower triangular root of the effects' covariance."""
        return _scaling(len(self.sigma))(theta[self.sigma], theta[self.rho], np.eye(len(self.sigma)))[0]

    def pull_back(self, theta: NDArray, d_root: NDArray, gradient: NDArray) -> None:
        """Add to the gradient what a derivative in the root implies."""
        d_sigma, d_rho = _root_pullback(len(self.sigma))(theta[self.sigma], theta[self.rho], d_root)
        gradient[self.sigma] += d_sigma
        gradient[self.rho] += d_rho

    def draw(self, theta: NDArray, count: int, rng: np.random.Generator) -> NDArray:
        """Effects for this many new groups."""
        return self.root(theta) @ rng.standard_normal((len(self.sigma), count))


@lru_cache(maxsize=16)
def _scaling(size: int) -> Function:
    sigma, rho, standard = pt.dvector(), pt.dvector(), pt.dmatrix(shape=(size, None))
    return interpret([sigma, rho, standard], [_multiply(covariance_root(sigma, rho, size), standard)])


@lru_cache(maxsize=16)
def _root_pullback(size: int) -> Function:
    sigma, rho, d_root = pt.dvector(shape=(size,)), pt.dvector(shape=(size * (size - 1) // 2,)), pt.dmatrix()
    total = sum(x * d_root[j, k] for j, row in enumerate(covariance_root(sigma, rho, size)) for k, x in enumerate(row))
    return interpret([sigma, rho, d_root], pt.grad(total, [sigma, rho], disconnected_inputs="ignore"))


def cholesky(matrix: Triangle) -> Triangle:
    """Of a small matrix given by its lower triangle, element by element, so that elements can be vectors."""
    root: Triangle = []
    for row in matrix:
        own: list[Tensor] = []
        root.append(own)
        for k, entry in enumerate(row):
            rest = entry - sum(a * b for a, b in zip(own, root[k][:k], strict=True)) if k else entry
            own.append(pt.sqrt(rest) if k == len(row) - 1 else rest / root[k][k])
    return root


def covariance_root(sigma: Tensor, rho: Tensor, size: int) -> Triangle:
    place = {pair: number for number, pair in enumerate(combinations(range(size), 2))}
    corr = [[*(rho[place[k, j]] for k in range(j)), np.float64(1)] for j in range(size)]
    return [[sigma[j] * entry for entry in row] for j, row in enumerate(cholesky(corr))]


def _multiply(root: Triangle, vector: Tensor) -> Tensor:
    return pt.stack([sum(entry * vector[k] for k, entry in enumerate(row)) for row in root])


@lru_cache(maxsize=16)
def conditional_map(size: int) -> tuple[Function, Function]:
    """From coordinates z to effects, such that z would be standard normal if each group's log-likelihood were
    ``pull @ b - b @ curvature @ b / 2``. That is the non-centred form for a group with few rows, and the centred one
    for a group with many.

    The first function takes (sigma, rho, z, pull, curvature) and gives the effects. The second also takes their
    cotangent, and gives the log prior density of z, then the gradients in the first four arguments.
    """
    sigma, rho = pt.dvector(shape=(size,)), pt.dvector(shape=(size * (size - 1) // 2,))
    z, pull, cotangent = (pt.dmatrix(shape=(size, None)) for _ in range(3))
    curvature, root, span = pt.dtensor3(shape=(size, size, None)), covariance_root(sigma, rho, size), range(size)

    def transposed_times(vector: Tensor, k: int) -> Tensor:
        return sum(root[j][k] * vector[j] for j in range(k, size))

    half = [[transposed_times([curvature[i, j] for j in span], k) for i in span] for k in span]
    factor = cholesky([[transposed_times(half[k], j) + float(j == k) for k in range(j + 1)] for j in span])
    solved: list[Tensor] = []
    for j in span:
        solved.append((transposed_times(pull, j) - sum(factor[j][k] * solved[k] for k in range(j))) / factor[j][j])
    standard: dict[int, Tensor] = {}
    for j in reversed(span):
        standard[j] = (solved[j] + z[j] - sum(factor[k][j] * standard[k] for k in standard)) / factor[j][j]
    effects = _multiply(root, [standard[j] for j in span])
    log_prior = -pt.add(*(0.5 * standard[j] * standard[j] + pt.log(factor[j][j]) for j in span)).sum()
    inputs = [sigma, rho, z, pull, curvature]
    gradients = pt.grad(log_prior + (effects * cotangent).sum(), inputs[:4], disconnected_inputs="ignore")
    return interpret(inputs, [effects]), interpret([*inputs, cotangent], [log_prior, *gradients])
