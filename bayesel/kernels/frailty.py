"""The Clayton copula's upper orthant in three or more dimensions.

Given a gamma frailty W the variables are independent, so the orthant is E[prod(1 - exp(-W t_j))]. Expanding the
product gives a quick alternating sum. Where that cancels, the expectation is integrated in log W instead.
"""

import numpy as np
from numpy.typing import NDArray

from bayesel.kernels.elementary import LOG_SQRT_2PI, expm1
from bayesel.kernels.gamma import stirling_error
from bayesel.kernels.jit import helper, kernel
from bayesel.kernels.logspace import log_hit
from bayesel.kernels.quadrature import integrator, workspace

_MOST_EXPANDED = 7
_SMALL = 1e-5


@helper
def _integrand(arguments: tuple, at: NDArray, count: int, values: NDArray) -> None:
    """In x = log(W / shape). The rows after the log are its derivatives in the shape and in each log t."""
    shape, log_t = arguments
    error, d_error = stirling_error(shape)
    constant, log_shape = 0.5 * np.log(shape) - LOG_SQRT_2PI - error, np.log(shape)
    for i in range(count):
        values[0, i] = constant + shape * (at[i] - expm1(at[i]))
        values[1, i] = at[i] + 0.5 / shape - d_error
    for j in range(len(log_t)):
        for i in range(count):
            value, values[2 + j, i] = log_hit(at[i] + log_shape + log_t[j])
            values[0, i] += value


_integrate = integrator(_integrand)


@helper
def _expand(shape: float, t: NDArray, sums: NDArray) -> None:
    """The probability, then its derivatives in the shape and in each log t."""
    for k in range(len(sums)):
        sums[k] = 0.0 if k else 1.0
    for subset in range(1, 1 << len(t)):
        total, sign = 0.0, 1.0
        for j in range(len(t)):
            total, sign = (total + t[j], -sign) if subset >> j & 1 else (total, sign)
        log_rate = np.log1p(total)
        term = sign * np.exp(-shape * log_rate)
        sums[0] += term
        sums[1] -= term * log_rate
        for j in range(len(t)):
            sums[2 + j] -= term * shape * t[j] / (1.0 + total) if subset >> j & 1 else 0.0


@kernel
def frailty_orthant(log_t: NDArray, shape: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """For log t of (variables, rows) and one shape, with a rate of 1."""
    size, n = log_t.shape
    value, d_log_t, d_shape = np.empty(n), np.empty((size, n)), np.empty(n)
    row, t, scratch = np.empty(size), np.empty(size), workspace(size + 1)
    sums, reach = scratch[3], min(8.0 / np.sqrt(shape[0]), 4.0)
    for i in range(n):
        for j in range(size):
            row[j], t[j] = log_t[j, i], np.exp(log_t[j, i])
        if size <= _MOST_EXPANDED:
            _expand(shape[0], t, sums)
        if size <= _MOST_EXPANDED and sums[0] > _SMALL and np.isfinite(sums[1]):
            value[i], scale = np.log(sums[0]), 1.0 / sums[0]
        else:
            value[i], scale = _integrate((shape[0], row), -np.inf, np.inf, -reach, reach, False, 1e-9, scratch), 1.0
        d_shape[i] = sums[1] * scale
        for j in range(size):
            d_log_t[j, i] = sums[2 + j] * scale
    return value, d_log_t, d_shape
