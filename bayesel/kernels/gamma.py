"""The log gamma function, in forms that vectorise."""

import numpy as np
from numpy.typing import NDArray
from scipy import special

from bayesel.kernels.elementary import LOG_SQRT_2PI, log, polynomial
from bayesel.kernels.jit import helper, inline

_SHIFT = 8  # Stirling's series of eight terms is exact in double precision from here up.
_LOG_FACTORIALS = special.gammaln(np.arange(256) + 1.0)
_BERNOULLI = special.bernoulli(16)[2::2].tolist()
_SERIES = tuple(b / ((2 * k + 2) * (2 * k + 1)) for k, b in enumerate(_BERNOULLI))
_SERIES_SLOPE = tuple(-b / (2 * k + 2) for k, b in enumerate(_BERNOULLI))


@inline
def _series(x: float) -> tuple[float, float]:
    inverse = 1.0 / x
    square = inverse * inverse
    return inverse * polynomial(square, _SERIES), square * polynomial(square, _SERIES_SLOPE)


@inline
def log_gamma(x: float) -> tuple[float, float]:
    """The value and its derivative, for x > 0."""
    product, slope = x, 1.0
    for k in range(1, _SHIFT):
        product, slope = product * (x + k), slope * (x + k) + product
    z, product, slope = (x + _SHIFT, product, slope) if x < _SHIFT else (x, 1.0, 0.0)
    rest, rest_slope = _series(z)
    value = (z - 0.5) * log(z) - z + LOG_SQRT_2PI + rest - log(product)
    return value, log(z) - 0.5 / z + rest_slope - slope / product


@inline
def stirling_error(x: float) -> tuple[float, float]:
    """log Gamma(x) less Stirling's approximation, and its derivative. Ratios of large gammas need it."""
    value, slope = log_gamma(x)
    direct = value - (x - 0.5) * log(x) + x - LOG_SQRT_2PI, slope - log(x) + 0.5 / x
    return direct if x < _SHIFT else _series(x)


@helper
def log_factorials(y: NDArray, out: NDArray, count: int) -> None:
    """From a table where all are small whole numbers, as most counts are."""
    listed = 0
    for i in range(count):
        listed += (y[i] >= 0.0) & (y[i] < len(_LOG_FACTORIALS)) & (y[i] == np.floor(y[i]))
    if listed == count:
        for i in range(count):
            out[i] = _LOG_FACTORIALS[int(y[i])]
    else:
        for i in range(count):
            out[i] = log_gamma(y[i] + 1.0)[0]
