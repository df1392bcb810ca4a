"""The probability of a ranking of independent normal utilities, as a chain of one-dimensional integrals.

From the worst to the best, each link is the chance that all so far are in order and below a point of a grid. Between
points its log is taken as straight, which keeps far tails precise, and Romberg's rule removes the error of that.
"""

import numpy as np
from numpy.typing import NDArray

from bayesel.kernels.elementary import LOG_SQRT_2PI
from bayesel.kernels.jit import helper, kernel
from bayesel.kernels.logspace import log_exprel, softplus
from bayesel.kernels.univariate import log_cdf

_REACH, _COARSEST, _MOST_STEPS = 6.5, 0.5, 400
_ROMBERG = (1 / 45, -20 / 45, 64 / 45)  # For steps of 1, 1/2 and 1/4 of the coarsest.


@helper
def _chain(mean: NDArray, rank: NDArray, grid: NDArray, work: NDArray, d_mean: NDArray) -> float:
    size, n, depth, log_step = len(mean), len(grid), int(rank.max()), np.log(grid[1] - grid[0])
    link, height, slopes, shares = work[0, 0], work[0, 1], work[1], work[2]
    link[:n] = 0.0
    for a in range(size):
        for i in range(n if rank[a] == 0 else 0):
            value, slopes[a, i] = log_cdf(grid[i] - mean[a])
            link[i] += value
    for place in range(depth, 0, -1):
        a = int(np.argmax(rank == place))
        for i in range(n):
            height[i] = link[i] - 0.5 * (grid[i] - mean[a]) ** 2 - LOG_SQRT_2PI
        for i in range(1, n):
            rise, slopes[a, i] = log_exprel(height[i] - height[i - 1])
            link[i] = height[i - 1] + rise + log_step
        link[0] = height[0] - np.log(_REACH)
        for i in range(1, n):
            gain, shares[a, i] = softplus(link[i] - link[i - 1])
            link[i] = link[i - 1] + gain
    total, d_link, d_height = link[n - 1], link, height
    d_link[:n] = 0.0
    d_link[n - 1] = 1.0
    for place in range(1, depth + 1):
        a, carried = int(np.argmax(rank == place)), 0.0
        d_height[:n] = 0.0
        for i in range(n - 1, 0, -1):
            carried += d_link[i]
            own = carried * shares[a, i]
            d_height[i] += own * slopes[a, i]
            d_height[i - 1] += own * (1.0 - slopes[a, i])
            carried -= own
        d_height[0] += carried + d_link[0]
        for i in range(n):
            d_link[i] = d_height[i]
            d_mean[a] += d_height[i] * (grid[i] - mean[a])
    for a in range(size):
        for i in range(n if rank[a] == 0 else 0):
            d_mean[a] -= d_link[i] * slopes[a, i]
    return total


@kernel
def ranking_logprob(mean: NDArray, ranks: NDArray) -> tuple[NDArray, NDArray]:
    """For (alternatives, rows). Rank 1 is the best, 0 is below all that are ranked, and -1 is not on offer."""
    size, n = mean.shape
    value, d_mean, work = np.zeros(n), np.zeros((size, n)), np.empty((3, size, 4 * _MOST_STEPS + 9))
    own, rank, slope = np.empty(size), np.empty(size), np.empty(size)
    for i in range(n):
        low, high, total = np.inf, -np.inf, 0.0
        for a in range(size):
            own[a], rank[a], total = mean[a, i], ranks[a, i], total + mean[a, i]
            low, high = (min(low, own[a]), max(high, own[a])) if rank[a] >= 0 else (low, high)
        if not (np.isfinite(total) and high - low < 1e15):
            value[i] = np.nan
        elif rank.max() > 0:
            step = max(_COARSEST, (high - low + 2 * _REACH) / _MOST_STEPS)
            start, count = step * np.floor((low - _REACH) / step), int((high - low + 2 * _REACH) / step) + 2
            for k in range(3):
                slope[:] = 0.0
                grid = np.empty((count << k) + 1)
                for j in range(len(grid)):
                    grid[j] = start + j * step / (1 << k)
                value[i] += _ROMBERG[k] * _chain(own, rank, grid, work, slope)
                for a in range(size):
                    d_mean[a, i] += _ROMBERG[k] * slope[a]
    return value, d_mean
