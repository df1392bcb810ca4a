"""Functions that take logs to logs without leaving log space. Each gives its value and its derivative."""

import numpy as np
from numpy.typing import NDArray

from bayesel.kernels.elementary import LOG_SQRT_2PI, exp, expm1, log, log1p
from bayesel.kernels.jit import inline, kernel
from bayesel.kernels.univariate import lower_quantile

_TINY = -40.0  # Below this, exp(x) is lost in rounding beside 1.

SOFTPLUS, LOG_SOFTPLUS, LOG_HIT, LOG_EXPREL, LOG_OMEGA = range(5)


@inline
def softplus(x: float) -> tuple[float, float]:
    """log(1 + exp(x))"""
    small = exp(-abs(x))
    return (x if x > 0.0 else 0.0) + log1p(small), (1.0 if x > 0.0 else small) / (1.0 + small)


@inline
def log_softplus(x: float) -> tuple[float, float]:
    value, slope = softplus(x)
    return (x, 1.0) if x < _TINY else (log(value), slope / value)


@inline
def log_hit(x: float) -> tuple[float, float]:
    """log(1 - exp(-exp(x))): the log probability of an event whose cumulative hazard has log x."""
    hazard = exp(x)
    hit, missed = -expm1(-hazard), exp(-hazard)
    value = log(hit) + (((1.0 - hit) - missed) if hit > 0.5 else 0.0) / hit
    return (x, 1.0) if x < _TINY else (value, hazard * missed / hit if missed > 0.0 else 0.0)


@inline
def log_exprel(x: float) -> tuple[float, float]:
    """log(expm1(x) / x), which is smooth through zero."""
    size, square = abs(x), x * x
    series = x * (0.5 + x * (1 / 24 - square / 2880)), 0.5 + x * (1 / 12 - square / 720)
    hit = -expm1(-size)
    slope = 1.0 / hit - 1.0 / size
    direct = (x + log(hit / size), slope) if x > 0.0 else (log(hit / size), 1.0 - slope)
    return series if size < 5e-3 else direct


@inline
def log_omega(x: float) -> tuple[float, float]:
    """The v with v + exp(v) = x, by Halley's method."""
    v = log(x - log(x)) if x > 1.0 else x - 0.5 * exp(x)
    for _ in range(3):
        grown = exp(v)
        step = (v + grown - x) / (1.0 + grown)
        v -= step / (1.0 - 0.5 * step * grown / (1.0 + grown))
    return v, 1.0 / (1.0 + exp(v))


@kernel
def unary(x: NDArray, function: int) -> tuple[NDArray, NDArray]:
    value, slope = np.empty(len(x)), np.empty(len(x))
    if function == SOFTPLUS:
        for i in range(len(x)):
            value[i], slope[i] = softplus(x[i])
    elif function == LOG_SOFTPLUS:
        for i in range(len(x)):
            value[i], slope[i] = log_softplus(x[i])
    elif function == LOG_HIT:
        for i in range(len(x)):
            value[i], slope[i] = log_hit(x[i])
    elif function == LOG_OMEGA:
        for i in range(len(x)):
            value[i], slope[i] = log_omega(x[i])
    else:
        for i in range(len(x)):
            value[i], slope[i] = log_exprel(x[i])
    return value, slope


@kernel
def log_hazard(below: NDArray, above: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """log(-log u), from whichever of log u and log(1 - u) holds it more precisely."""
    value, d_below, d_above = np.empty(len(below)), np.empty(len(below)), np.empty(len(below))
    for i in range(len(below)):
        rest, from_above = exp(above[i]), above[i] < below[i]
        hazard = -log1p(-rest) if from_above else -below[i]
        slope = 1.0 if above[i] < _TINY else rest / ((1.0 - rest) * hazard)
        value[i] = above[i] if above[i] < _TINY else log(hazard)
        d_below[i], d_above[i] = (0.0, slope) if from_above else (-1.0 / hazard, 0.0)
    return value, d_below, d_above


@kernel
def normal_score(below: NDArray, above: NDArray) -> tuple[NDArray, NDArray, NDArray]:
    """The normal quantile of u, from the smaller of log u and log(1 - u)."""
    value, d_below, d_above = np.empty(len(below)), np.empty(len(below)), np.empty(len(below))
    for i in range(len(below)):
        from_above = above[i] < below[i]
        tail = above[i] if from_above else below[i]
        z = lower_quantile(tail)
        slope = exp(tail + 0.5 * z * z + LOG_SQRT_2PI)
        value[i], d_below[i], d_above[i] = (-z, 0.0, -slope) if from_above else (z, slope, 0.0)
    return value, d_below, d_above
