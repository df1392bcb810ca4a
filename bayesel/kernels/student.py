"""Student's t, with derivatives in its degrees of freedom."""

import numpy as np
from numpy.polynomial import chebyshev
from numpy.typing import NDArray

from bayesel.kernels.elementary import LOG_SQRT_2PI
from bayesel.kernels.gamma import stirling_error
from bayesel.kernels.incomplete import STEP, beta_fraction
from bayesel.kernels.jit import helper, kernel
from bayesel.kernels.univariate import log_cdf

# Within this many standard deviations, quantiles come from one interpolant that all rows share.
_REACH, _TERMS = 6.0, 40
_POINTS = chebyshev.chebpts1(_TERMS)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _TERMS - 1))


@helper
def _log_density(t: float, nu: float) -> tuple[float, float, float]:
    (top, d_top), (bottom, d_bottom) = stirling_error(0.5 * nu + 0.5), stirling_error(0.5 * nu)
    square = t * t
    grown, spread = np.log1p(1.0 / nu), np.log1p(square / nu)
    value = 0.5 * (nu * grown - 1.0) + top - bottom - LOG_SQRT_2PI - 0.5 * (nu + 1.0) * spread
    d_nu = grown - 1.0 / (nu + 1.0) + d_top - d_bottom - spread + (1.0 + 1.0 / nu) * square / (nu + square)
    return value, -(nu + 1.0) * t / (nu + square), 0.5 * d_nu


@helper
def _log_cdf(t: float, nu: float) -> tuple[float, float, float]:
    (density, _, d_density), square, stepped = _log_density(t, nu), t * t, complex(nu, STEP * nu)
    if square * (nu + 2.0) > 3.0 * nu:
        fraction = beta_fraction(0.5 * stepped, 0.5 + 0j, stepped / (stepped + square)) / stepped
        log_tail = density + np.log(abs(t) * fraction.real)
        d_log_tail = d_density + fraction.imag / (STEP * nu * fraction.real)
    else:
        fraction = beta_fraction(0.5 + 0j, 0.5 * stepped, square / (stepped + square))
        inner = abs(t) * np.exp(density)
        log_tail = np.log(0.5 - inner * fraction.real)
        d_log_tail = -inner * (d_density * fraction.real + fraction.imag / (STEP * nu)) / np.exp(log_tail)
    value = log_tail if t < 0.0 else np.log1p(-np.exp(log_tail))
    return value, np.exp(density - value), d_log_tail if t < 0.0 else -d_log_tail * np.exp(log_tail - value)


@kernel
def student(t: NDArray, degrees: NDArray, with_cdf: bool) -> tuple[NDArray, NDArray, NDArray]:
    """The log CDF, or else the log density, and its derivatives in both arguments."""
    value, d_t, d_degrees = np.empty(len(t)), np.empty(len(t)), np.empty(len(t))
    for i in range(len(t)):
        value[i], d_t[i], d_degrees[i] = _log_cdf(t[i], degrees[i]) if with_cdf else _log_density(t[i], degrees[i])
    return value, d_t, d_degrees


@helper
def _angle(z: float, nu: float) -> tuple[float, float]:
    """asinh(t / sqrt(nu)) at the t that is as far into its tail as z > 0 is, and its derivative in nu."""
    root, target = np.sqrt(nu), log_cdf(-z)[0]
    angle = np.arcsinh(np.sqrt(np.expm1(z * z / (nu - 0.5))))
    for _ in range(50):  # The log tail is concave in the angle, and all but straight far out.
        value, d_t, d_nu = _log_cdf(-root * np.sinh(angle), nu)
        slope = d_t * root * np.cosh(angle)
        angle += (value - target) / slope
        if not abs(value - target) > 1e-10 * (1.0 - target):
            return angle, d_nu / slope - 0.5 * np.tanh(angle) / nu
    return np.nan, np.nan


@kernel
def student_score(z: NDArray, degrees: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The t quantiles of these normal scores, for one number of degrees of freedom above 1."""
    nu, n, series = degrees[0], len(z), np.zeros((2, _TERMS))
    for j in range(_TERMS):
        angle, d_angle = _angle(0.5 * _REACH * (1.0 + _POINTS[j]), nu)
        for k in range(_TERMS):
            series[0, k] += _TO_SERIES[k, j] * angle
            series[1, k] += _TO_SERIES[k, j] * d_angle
    x, previous, current, angles, d_angles = np.empty(n), np.empty(n), np.ones(n), np.zeros(n), np.zeros(n)
    for i in range(n):
        x[i] = previous[i] = 2.0 * abs(z[i]) / _REACH - 1.0
    for k in range(_TERMS):
        for i in range(n):
            angles[i] += series[0, k] * current[i]
            d_angles[i] += series[1, k] * current[i]
            previous[i], current[i] = current[i], 2.0 * x[i] * current[i] - previous[i]
    value, d_z, d_degrees, peak = np.empty(n), np.empty(n), np.empty(n), _log_density(0.0, nu)[0]
    for i in range(n):
        angle, d_angle = _angle(abs(z[i]), nu) if x[i] > 1.0 else (angles[i], d_angles[i])
        sinh, scale = np.sinh(angle), np.sqrt(nu) * np.sign(z[i])
        value[i], d_degrees[i] = scale * sinh, scale * (np.sqrt(1.0 + sinh * sinh) * d_angle + 0.5 * sinh / nu)
        d_z[i] = np.exp(0.5 * (nu + 1.0) * np.log1p(sinh * sinh) - peak - 0.5 * z[i] * z[i] - LOG_SQRT_2PI)
    return value, d_z, d_degrees
