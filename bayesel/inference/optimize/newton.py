"""Climb to one mode, and say honestly what was reached."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from bayesel.inference.optimize.objective import Objective

# The scaled gradient g' H^-1 g is twice the log-likelihood still to gain, whatever the parameters' units.
TIGHT, LOOSE = 1e-11, 1e-3
_CONVERGED = 1e-7
_FLAT = 1e-7  # Curvature for each row, where a well-measured direction has about 1.
_LONGEST_STEP = 2.0
_MOST_HESSIANS = 40


@dataclass(frozen=True)
class Mode:
    """Where a climb ended."""

    objective: Objective
    point: NDArray
    value: float
    gradient: NDArray
    hessian: NDArray

    @classmethod
    def at(cls, objective: Objective, point: NDArray) -> "Mode":
        return cls(objective, point, *objective(point), objective.hessian(point))

    @cached_property
    def theta(self) -> NDArray:
        return self.objective.theta(self.point)

    @cached_property
    def at_wall(self) -> NDArray:
        return self.objective.space.at_wall(self.objective.coordinates(self.point))

    @cached_property
    def _spectrum(self) -> tuple[NDArray, NDArray, NDArray]:
        """Curvatures and their directions, away from any wall, and which of them are clearly downward."""
        inner = ~self.at_wall
        curvature, vectors = _eigen(-self.hessian[np.ix_(inner, inner)])
        return curvature, _embed(vectors, inner, len(inner)), curvature > _FLAT * self.objective.total_weight

    @cached_property
    def root(self) -> NDArray:
        """``root @ root.T`` inverts the negative Hessian, within the directions that the data measure."""
        curvature, directions, measured = self._spectrum
        return directions[:, measured] / np.sqrt(curvature[measured])

    @property
    def unmeasured(self) -> NDArray:
        """Directions, as columns, in which the mode lies on a bound or the objective does not curve downward."""
        _, directions, measured = self._spectrum
        return np.column_stack([directions[:, ~measured], np.eye(len(self.point))[:, self.at_wall]])

    @property
    def log_mass(self) -> float:
        """Laplace's approximation of the density's integral about it, up to a constant."""
        return float(self.value + np.log(np.linalg.norm(self.root, axis=0)).sum())

    @property
    def scaled_gradient(self) -> float:
        return float(np.sum((self.gradient @ self.root) ** 2)) / self.objective.row_weight

    @property
    def converged(self) -> bool:
        return bool(np.isfinite(self.value) and self.scaled_gradient < _CONVERGED and not self.unmeasured.size)


def _embed(vectors: NDArray, places: NDArray, size: int) -> NDArray:
    whole = np.zeros((size, vectors.shape[1]))
    whole[places] = vectors
    return whole


def _eigen(matrix: NDArray) -> tuple[NDArray, NDArray]:
    """Eigenvalues and vectors. A Hessian that could not be evaluated measures nothing."""
    return np.linalg.eigh(matrix if np.isfinite(matrix).all() else np.zeros_like(matrix))


def climb(
    objective: Objective,
    point: NDArray,
    held: NDArray | None = None,
    tolerance: float = TIGHT,
    hessian: NDArray | None = None,
) -> tuple[NDArray, float, NDArray]:
    """The point, value and gradient at the top, by Newton steps with BFGS updates between fresh Hessians.

    A rough ``hessian`` spares computing the first.
    """
    value, gradient = objective(point)
    tolerance *= objective.row_weight
    for _ in range(_MOST_HESSIANS if np.isfinite(value) else 0):
        wall = objective.space.at_wall(objective.coordinates(point))
        moving = np.flatnonzero(~wall if held is None else ~wall & ~held)
        fresh = hessian is None
        curvature, vectors = _eigen(
            -(objective.hessian(point, gradient) if hessian is None else hessian)[np.ix_(moving, moving)]
        )
        hessian = None
        directions = _embed(vectors, moving, len(point))
        # Where the surface is flat or curves upward, Newton's step is too long or goes the wrong way.
        safe = np.maximum(np.abs(curvature), np.abs(gradient @ directions) / _LONGEST_STEP) + tolerance
        inverse = directions / safe @ directions.T
        for attempt in range(objective.hessian_cost + 3):
            step = inverse @ gradient
            if gradient @ step < tolerance:
                if attempt or not len(moving) or curvature[0] > -_FLAT * objective.total_weight:
                    return point, value, gradient
                step = 0.1 * directions[:, 0]  # A saddle, as zero correlation can be.
            if (found := _backtrack(objective, point, value, gradient, step)) is None:
                if fresh and not attempt:
                    return point, value, gradient
                break
            moved, change = found[0] - point, gradient - found[2]
            point, value, gradient = found
            if (objective.space.at_wall(objective.coordinates(point)) != wall).any() or moved @ change <= 0:
                break
            pulled, rate = inverse @ change, 1 / (moved @ change)
            half = rate * (0.5 * (1 + rate * change @ pulled) * moved - pulled)
            inverse += np.transpose([moved, half]) @ np.array([half, moved])
    return point, value, gradient


def _backtrack(
    objective: Objective, point: NDArray, value: float, gradient: NDArray, step: NDArray
) -> tuple[NDArray, float, NDArray] | None:
    step = step * min(1.0, _LONGEST_STEP / np.abs(step).max())
    rounding = 1e-14 * (abs(value) + objective.total_weight) + objective.noise
    for _ in range(16):
        new_value, new_gradient = objective(point + step)
        if new_value >= value + 1e-4 * (gradient @ step) - rounding and np.isfinite([new_value, *new_gradient]).all():
            return point + step, new_value, new_gradient
        step = step * 0.3
    return None


def summit(objective: Objective, point: NDArray, hessian: NDArray | None = None) -> Mode:
    """Climb, then check the top with an accurate Hessian, and go on if the updates had misled."""
    for _ in range(3):
        start = point
        point, value, gradient = climb(objective, start, hessian=hessian)
        hessian = None
        # An impossible point has no curvature to measure.
        curvature = objective.hessian(point) if np.isfinite(value) else np.zeros((len(point),) * 2)
        mode = Mode(objective, point, float(value), gradient, curvature)
        if mode.converged or np.array_equal(point, start) or mode.at_wall.any():
            break
    return mode
