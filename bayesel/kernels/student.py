"""Student's t, with derivatives in its degrees of freedom."""

import numpy as np
from numpy.typing import NDArray

from bayesel.kernels.elementary import LOG_SQRT_2PI
from bayesel.kernels.gamma import stirling_error
from bayesel.kernels.jit import helper, kernel

_STEP = 1e-30  # A complex step differentiates the continued fraction without rounding error.
_MOST_TERMS = 2000


@helper
def _beta_fraction(a: complex, b: complex, x: complex) -> complex:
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
        if abs(change.real) + abs(change.imag) / _STEP < 1e-14 * (1.0 + a.real + b.real) * abs(top.real):
            return top
    return complex(np.nan, np.nan)


@kernel
def student(t: NDArray, degrees: NDArray, with_cdf: bool) -> tuple[NDArray, NDArray, NDArray]:
    """The log CDF, or else the log density, and its derivatives in both arguments."""
    value, d_t, d_degrees = np.empty(len(t)), np.empty(len(t)), np.empty(len(t))
    for i in range(len(t)):
        nu, square = degrees[i], t[i] * t[i]
        (top, d_top), (bottom, d_bottom) = stirling_error(0.5 * nu + 0.5), stirling_error(0.5 * nu)
        grown, spread = np.log1p(1.0 / nu), np.log1p(square / nu)
        density = 0.5 * (nu * grown - 1.0) + top - bottom - LOG_SQRT_2PI - 0.5 * (nu + 1.0) * spread
        d_density = 0.5 * (
            grown - 1.0 / (nu + 1.0) + d_top - d_bottom - spread + (1.0 + 1.0 / nu) * square / (nu + square)
        )
        if not with_cdf:
            value[i], d_t[i], d_degrees[i] = density, -(nu + 1.0) * t[i] / (nu + square), d_density
            continue
        stepped = complex(nu, _STEP * nu)
        if square * (nu + 2.0) > 3.0 * nu:
            fraction = _beta_fraction(0.5 * stepped, 0.5 + 0j, stepped / (stepped + square)) / stepped
            log_tail = density + np.log(abs(t[i]) * fraction.real)
            d_log_tail = d_density + fraction.imag / (_STEP * nu * fraction.real)
        else:
            fraction = _beta_fraction(0.5 + 0j, 0.5 * stepped, square / (stepped + square))
            inner = abs(t[i]) * np.exp(density)
            log_tail = np.log(0.5 - inner * fraction.real)
            d_log_tail = -inner * (d_density * fraction.real + fraction.imag / (_STEP * nu)) / np.exp(log_tail)
        value[i] = log_tail if t[i] < 0.0 else np.log1p(-np.exp(log_tail))
        d_t[i] = np.exp(density - value[i])
        d_degrees[i] = d_log_tail if t[i] < 0.0 else -d_log_tail * np.exp(log_tail - value[i])
    return value, d_t, d_degrees
