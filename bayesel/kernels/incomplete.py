"""Both tails of the gamma and beta distributions in log space, with derivatives in a shape."""

import numpy as np
from numpy.typing import NDArray

from bayesel.kernels.elementary import LOG_SQRT_2PI
from bayesel.kernels.gamma import log_gamma, stirling_error
from bayesel.kernels.jit import helper, kernel
from bayesel.kernels.logspace import softplus

STEP = 1e-30  # A complex step differentiates a continued fraction without rounding error.
_MOST_TERMS = 200_000  # The number needed grows as the root of a shape.


@helper
def beta_fraction(a: complex, b: complex, x: complex) -> complex:
    """The continued fraction of the incomplete beta function (DLMF 8.17.22), by the forward recurrence."""
    top, last_top, last_bottom = 1.0 + 0j, 0j, 1.0 + 0j
    for m in range(_MOST_TERMS):
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        middle_top, middle_bottom = top + odd * last_top, 1.0 + odd * last_bottom
        scale = 1.0 / (middle_bottom + even)
        new = (middle_top + even * top) * scale
        change = new - top
        top, last_top, last_bottom = new, middle_top * scale, middle_bottom * scale
        if not abs(change.real) + abs(change.imag) / STEP >= 1e-15 * (10.0 + np.sqrt(a.real + b.real)) * abs(top.real):
            return top
    return complex(np.nan, np.nan)


@helper
def _gamma_series(a: float, x: float) -> tuple[float, float]:
    """The log of the lower tail's series (DLMF 8.7.1), and its derivative in a."""
    term, total, d_log_term, d_total = 1.0, 1.0, 0.0, 0.0
    for n in range(1, _MOST_TERMS):
        inverse = 1.0 / (a + n)
        term, d_log_term = term * x * inverse, d_log_term - inverse
        total, d_total = total + term, d_total + term * d_log_term
        if not term > 1e-17 * total:
            return np.log(total / a), d_total / total - 1.0 / a
    return np.nan, np.nan


@helper
def _gamma_fraction(a: float, x: float) -> tuple[float, float]:
    """The same for the upper tail's continued fraction (DLMF 8.9.2, in its even form), summed by Steed's method."""
    shape = complex(a, STEP)
    term = ratio = total = 1.0 / (x + 1.0 - shape)
    for n in range(1, _MOST_TERMS):
        pull = n * (n - shape) * ratio
        ratio = 1.0 / (x + 2 * n + 1.0 - shape - pull)
        term *= pull * ratio
        total += term
        if not abs(term.real) + abs(term.imag) / STEP > 1e-16 * total.real:
            return np.log(total.real), total.imag / (STEP * total.real)
    return np.nan, np.nan


@helper
def _both_tails(out: NDArray, i: int, side: int, value: float, first: float, second: float) -> None:
    """Write one tail with its two derivatives, and the other as its complement."""
    other = np.log1p(-np.exp(value)) if value < -0.7 else np.log(-np.expm1(value))
    ratio = -np.exp(value - other)
    out[0, side, i], out[1, side, i], out[2, side, i] = value, first, second
    out[0, 1 - side, i], out[1, 1 - side, i], out[2, 1 - side, i] = other, ratio * first, ratio * second


@kernel
def gamma_tails(log_x: NDArray, shape: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The log probabilities below and above x, at a rate of 1."""
    out = np.empty((3, 2, len(log_x)))
    for i in range(len(log_x)):
        a, x, ratio = shape[i], np.exp(log_x[i]), log_x[i] - np.log(shape[i])
        error, d_error = stirling_error(a)
        front = a * (ratio - np.expm1(ratio)) + 0.5 * np.log(a) - LOG_SQRT_2PI - error
        side = int(x > a + 1.0)
        rest, d_rest = _gamma_fraction(a, x) if side else _gamma_series(a, x)
        _both_tails(out, i, side, front + rest, (1 - 2 * side) * np.exp(-rest), ratio + 0.5 / a - d_error + d_rest)
    return out[0], out[1], out[2]


@kernel
def beta_tails(logit: NDArray, first: NDArray, second: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The log probabilities below and above the point with this logit. The second shape has no derivative."""
    out = np.empty((3, 2, len(logit)))
    for i in range(len(logit)):
        a, b, log_x, log_rest = first[i], second[i], -softplus(-logit[i])[0], -softplus(logit[i])[0]
        (top, d_top), (bottom, d_bottom), grown = stirling_error(a + b), stirling_error(a), np.log1p(b / a)
        rising = (a - 0.5) * grown + b * (np.log(a + b) - 1.0) + top - bottom  # log Gamma(a + b) - log Gamma(a)
        front = a * log_x + b * log_rest + rising - log_gamma(b)[0]
        d_front = log_x + grown + 0.5 * b / (a * (a + b)) + d_top - d_bottom
        side, stepped = int(logit[i] > np.log((a + 1.0) / (b + 1.0))), complex(a, STEP)
        if side:
            rest = beta_fraction(b + 0j, stepped, np.exp(log_rest) + 0j) / b
        else:
            rest = beta_fraction(stepped, b + 0j, np.exp(log_x) + 0j) / stepped
        d_shape = d_front + rest.imag / (STEP * rest.real)
        _both_tails(out, i, side, front + np.log(rest.real), (1 - 2 * side) / rest.real, d_shape)
    return out[0], out[1], out[2]
