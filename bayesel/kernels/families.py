"""Log densities of the outcome families, each with its derivatives in two parameters.

The first parameter is the log of the mean, except where a function says otherwise. Counts need not be whole,
because long sums are interpolated. For a count, ``log_y`` is the log of its factorial.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bayesel.kernels.elementary import LOG_SQRT_2PI, exp, expm1, log, log1p
from bayesel.kernels.gamma import log_factorials, log_gamma, stirling_error
from bayesel.kernels.jit import helper, inline, kernel

BERNOULLI, BINOMIAL, POISSON, NEGATIVE_BINOMIAL, GAMMA, WALD, GAUSSIAN, LOGNORMAL = range(8)

type Terms = tuple[float, float, float]


def _family(density: Callable[..., Terms]) -> Any:
    """A block kernel over (y, log y, first, second, trials). If ``shared``, column 0 has everyone's parameters."""
    scalar = inline(density)

    def fill(x: NDArray, out: NDArray, count: int, shared: bool) -> None:
        if shared:
            first, second, trials = x[2, 0], x[3, 0], x[4, 0]
            for i in range(count):
                out[0, i], out[1, i], out[2, i] = scalar(x[0, i], x[1, i], first, second, trials)
        else:
            for i in range(count):
                out[0, i], out[1, i], out[2, i] = scalar(x[0, i], x[1, i], x[2, i], x[3, i], x[4, i])

    return helper(fill)


@_family
def _bernoulli(y: float, log_y: float, log_p: float, log_q: float, trials: float) -> Terms:
    return (log_p, 1.0, 0.0) if y == 1.0 else (log_q, 0.0, 1.0)


@_family
def _binomial(y: float, log_y: float, log_p: float, log_q: float, trials: float) -> Terms:
    ways = log_gamma(trials + 1.0)[0] - log_y - log_gamma(trials - y + 1.0)[0]
    return ways + y * log_p + (trials - y) * log_q if y <= trials else log(0.0), y, trials - y


@_family
def _poisson(y: float, log_y: float, log_mean: float, unused: float, trials: float) -> Terms:
    mean = exp(log_mean)
    return y * log_mean - mean - log_y, y - mean, 0.0


@_family
def _negative_binomial(y: float, log_y: float, log_mean: float, size: float, trials: float) -> Terms:
    mean, total = exp(log_mean), y + size
    grown, spread = log1p(y / size), log1p(mean / size)
    (top, d_top), (bottom, d_bottom) = stirling_error(total), stirling_error(size)
    value = (total - 0.5) * grown - y + top - bottom + y * log_mean - total * spread - log_y
    d_size = grown - spread + (mean - y) / (mean + size) + 0.5 * y / (size * total) + d_top - d_bottom
    return value, size * (y - mean) / (mean + size), d_size


@_family
def _gamma(y: float, log_y: float, log_mean: float, shape: float, trials: float) -> Terms:
    ratio = log_y - log_mean
    excess, (error, d_error) = expm1(ratio), stirling_error(shape)
    value = shape * (ratio - excess) + 0.5 * log(shape) - LOG_SQRT_2PI - error - log_y
    return value, shape * excess, ratio - excess + 0.5 / shape - d_error


@_family
def _wald(y: float, log_y: float, log_mean: float, shape: float, trials: float) -> Terms:
    excess = expm1(log_y - log_mean)
    distance = 0.5 * excess * excess / y
    value = 0.5 * log(shape) - LOG_SQRT_2PI - 1.5 * log_y - shape * distance
    return value, shape * excess * exp(-log_mean), 0.5 / shape - distance


@_family
def _gaussian(y: float, log_y: float, mean: float, sigma: float, trials: float) -> Terms:
    z = (y - mean) / sigma
    return -0.5 * z * z - log(sigma) - LOG_SQRT_2PI, z / sigma, (z * z - 1.0) / sigma


@_family
def _lognormal(y: float, log_y: float, centre: float, sigma: float, trials: float) -> Terms:
    z = (log_y - centre) / sigma
    return -0.5 * z * z - log(sigma) - LOG_SQRT_2PI - log_y, z / sigma, (z * z - 1.0) / sigma


@helper
def log_density(family: int, x: NDArray, out: NDArray, count: int, shared: bool) -> None:
    if family == BERNOULLI:
        _bernoulli(x, out, count, shared)
    elif family == BINOMIAL:
        _binomial(x, out, count, shared)
    elif family == POISSON:
        _poisson(x, out, count, shared)
    elif family == NEGATIVE_BINOMIAL:
        _negative_binomial(x, out, count, shared)
    elif family == GAMMA:
        _gamma(x, out, count, shared)
    elif family == WALD:
        _wald(x, out, count, shared)
    elif family == LOGNORMAL:
        _lognormal(x, out, count, shared)
    else:
        _gaussian(x, out, count, shared)


@kernel
def family_logpdf(
    first: NDArray, second: NDArray, y: NDArray, trials: NDArray, family: int
) -> tuple[NDArray, NDArray, NDArray]:
    x, out = np.empty((5, len(y))), np.empty((3, len(y)))
    for i in range(len(y)):
        x[0, i], x[1, i], x[2, i], x[3, i], x[4, i] = y[i], log(y[i]), first[i], second[i], trials[i]
    if family <= NEGATIVE_BINOMIAL:
        log_factorials(x[0], x[1], len(y))
    log_density(family, x, out, len(y), np.bool_(False))
    return out[0], out[1], out[2]
