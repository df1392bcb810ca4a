"""Student's t copula of two variables. Its parameters travel together: the correlation, then the degrees of freedom."""

from collections.abc import Sequence

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayesel.likelihoods.copulas import AT, BELOW, Copula, Event, Step, correlation, rectangle
from bayesel.ops.kernel_op import Tensor
from bayesel.ops.logspace import log_sum, normal_score, student_logcdf, student_score
from bayesel.ops.normal import normal_logprob

_GRID = np.linspace(-7, 7, 29)[:, None]


def _score(event: Event, nu: Tensor) -> Tensor:
    return student_score(normal_score(event.below, event.above), nu)


class Student(Copula):
    bounds, rotates = (-1.0, 1.0), False

    def _log_mass(self, theta: Tensor, events: Sequence[Event]) -> Tensor:
        """Of one variable's side, given the other: t again, with a scale that grows with that other."""
        (point, other), rho, nu = events, theta[:1], theta[1:]
        assert point.side == AT != other.side
        known, limit = _score(point, nu), _score(other, nu)
        given = (limit - rho * known) * pt.sqrt((nu + 1) / ((nu + known**2) * (1 - rho**2)))
        return student_logcdf(given if other.side == BELOW else -given, nu + 1)

    def log_step(self, theta: Tensor, event: Event, step: Step) -> Tensor:
        """A mixture of normal rectangles over a gamma precision, at nodes about where each row's mixture peaks."""
        rho, nu = theta[:1], theta[1:]
        lower, upper = rectangle(event, step, lambda end: _score(end, nu))
        width = pt.sqrt(2 / nu)
        stretch = 0.5 * width * np.exp(-_GRID / 2)  # The log of a precision has a long lower tail.
        log_precision = disconnected_grad(width * (_GRID - stretch) - pt.log1p(_distance(lower, upper, rho) / nu))
        log_weights = disconnected_grad(pt.log(width * (1 + stretch / 2) * (_GRID[1] - _GRID[0])))
        log_weights += nu / 2 * (pt.log(nu / 2) + log_precision - pt.exp(log_precision)) - pt.gammaln(nu / 2)
        lower, upper = ((end[:, None] + pt.zeros_like(log_precision)).reshape((2, -1)) for end in (lower, upper))
        cov = correlation(rho) * pt.exp(-log_precision).ravel()
        normal = normal_logprob(lower, upper, pt.zeros_like(lower), cov, 2, self.ghk)
        return log_sum(normal.reshape(log_precision.shape) + log_weights)

    def _tau(self, theta: Tensor) -> Tensor:
        return pt.arcsin(theta) * (2 / np.pi)


def _distance(lower: Tensor, upper: Tensor, rho: Tensor) -> Tensor:
    """The squared Mahalanobis distance from the origin to a rectangle."""

    def from_side(a: int, b: int) -> Tensor:
        x = pt.minimum(pt.maximum(0, lower[a]), upper[a])
        y = pt.minimum(pt.maximum(rho * x, lower[b]), upper[b])
        return x**2 + (y - rho * x) ** 2 / (1 - rho**2)

    return pt.minimum(from_side(0, 1), from_side(1, 0))
