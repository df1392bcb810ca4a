"""The Geweke-Hajivassiliou-Keane simulator of normal box probabilities, in log space.

The points are fixed and the variables keep their order, so the estimate is a smooth function of its arguments,
and the reverse pass gives the exact gradient of that estimate.
"""

import numpy as np
from numpy.typing import NDArray

from bayesel.kernels.elementary import LOG_SQRT_2PI, exp, log, mills
from bayesel.kernels.jit import helper, reduction
from bayesel.kernels.univariate import intervals, lower_quantile


@reduction
def _dot(a: NDArray, b: NDArray) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@helper
def _cholesky(x: NDArray, i: int, factor: NDArray) -> None:
    size = len(factor)
    row = 2 * size
    for j in range(size):
        for k in range(j + 1):
            rest = x[row + k, i] if k < j else 1.0
            for m in range(k):
                rest -= factor[j, m] * factor[k, m]
            factor[j, k] = rest / factor[k, k] if k < j else np.sqrt(rest)
        row += j


@helper
def _cholesky_pullback(factor: NDArray, d_factor: NDArray, out: NDArray, i: int) -> None:
    size = len(factor)
    for j in range(size - 1, -1, -1):
        for k in range(j, -1, -1):
            d_rest = d_factor[j, k] / factor[k, k] * (1.0 if k < j else 0.5)
            if k < j:
                d_factor[k, k] -= d_rest * factor[j, k]
                out[1 + 2 * size + j * (j - 1) // 2 + k, i] = d_rest
            for m in range(k):
                d_factor[j, m] -= d_rest * factor[k, m]
                d_factor[k, m] -= d_rest * factor[j, m]


@helper
def _draw(limits: NDArray, found: NDArray, uniform: NDArray, draw: NDArray, stretch: NDArray) -> None:
    """Truncated normal quantiles, each from its nearer tail, and the interval's mass over the density there."""
    for p in range(len(draw)):
        lower, upper = limits[0, p], limits[1, p]
        below = uniform[p] - found[1, p] * mills(abs(lower))
        above = 1.0 - uniform[p] + found[2, p] * mills(abs(upper))
        from_below = (upper < 0.0) | ((lower <= 0.0) & (below < above))
        stretch[p] = found[0, p] + log(below if from_below else above)
        draw[p] = 1.0 if from_below else -1.0
    for p in range(len(draw)):
        draw[p] *= lower_quantile(stretch[p])
    for p in range(len(draw)):
        stretch[p] = exp(found[0, p] + 0.5 * draw[p] * draw[p] + LOG_SQRT_2PI)


@helper
def simulated_boxes(x: NDArray, out: NDArray, count: int, size: int, points: NDArray) -> None:
    """Block kernel over ``size`` pairs of limits, then the correlations below the diagonal, row by row."""
    total = points.shape[1]
    limits, found = np.empty((size, 3, total)), np.empty((size, 4, total))
    draws, d_draws, stretch = np.empty((size, total)), np.empty((size, total)), np.zeros((size, total))
    factor, d_factor = np.empty((size, size)), np.empty((size, size))
    work, ones = np.empty((4, total)), np.ones(total)
    weight, shift, d_lower, d_upper = work[0], work[1], work[2], work[3]
    for i in range(count):
        _cholesky(x, i, factor)
        for j in range(size):
            lower, upper, precision = x[2 * j, i], x[2 * j + 1, i], 1.0 / factor[j, j]
            for p in range(total):
                shift[p] = d_draws[j, p] = 0.0
            for k in range(j):
                loading = factor[j, k]
                for p in range(total):
                    shift[p] += loading * draws[k, p]
            for p in range(total):
                limits[j, 0, p], limits[j, 1, p] = (lower - shift[p]) * precision, (upper - shift[p]) * precision
                limits[j, 2, p] = (upper - lower) * precision
            intervals(limits[j], found[j], total)
            for p in range(total):
                weight[p] = found[j, 0, p] + (weight[p] if j else 0.0)
            if j < size - 1:
                _draw(limits[j], found[j], points[j], draws[j], stretch[j])
        peak = -np.inf
        for p in range(total):
            peak = weight[p] if weight[p] > peak else peak
        for p in range(total):
            weight[p] = exp(weight[p] - peak)
        mass = _dot(weight, ones)
        out[0, i] = peak + np.log(mass / total)

        for j in range(size - 1, -1, -1):
            scale, uniform = 1.0 / (factor[j, j] * mass), points[min(j, size - 2)]
            for p in range(total):
                through_draw = d_draws[j, p] * stretch[j, p]
                d_lower[p] = found[j, 1, p] * (weight[p] - through_draw * (1.0 - uniform[p]))
                d_upper[p] = found[j, 2, p] * (weight[p] + through_draw * uniform[p])
                shift[p] = -(d_lower[p] + d_upper[p])
            d_factor[j, j] = 0.0
            for side in range(2):
                out[1 + 2 * j + side, i] = scale * _dot(work[2 + side], ones)
                if np.isfinite(x[2 * j + side, i]):
                    d_factor[j, j] -= scale * _dot(work[2 + side], limits[j, side])
            for k in range(j):
                d_factor[j, k] = scale * _dot(shift, draws[k])
                loading = factor[j, k] / factor[j, j]
                for p in range(total):
                    d_draws[k, p] += loading * shift[p]
        _cholesky_pullback(factor, d_factor, out, i)
