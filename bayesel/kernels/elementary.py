"""Elementary functions as plain polynomials: a call to libm would stop a loop from vectorising."""

import math
from typing import Any

import numpy as np
from numba.extending import intrinsic
from scipy import special

from bayesel.kernels.jit import inline

LOG_SQRT_2PI = 0.5 * math.log(2 * math.pi)

_LOG2 = math.log(2)
_LOG2_HIGH = round(_LOG2 * 2**32) / 2**32  # Short enough to multiply by any exponent without rounding.
_LOG2_LOW = -4.2009150726810846e-11  # log(2) - _LOG2_HIGH, from a longer log(2) than a double holds.
_ROUNDER = 1.5 * 2.0**52  # Adding it leaves the nearest integer in the low bits.
_ROUNDER_BITS = int(np.float64(_ROUNDER).view(np.int64))
_SQRT_HALF_BITS = int(np.float64(math.sqrt(0.5)).view(np.int64))

_EXPM1_SERIES = tuple(1 / math.factorial(k) for k in range(1, 13))
_ATANH_SERIES = tuple(2 / (2 * k + 1) for k in range(10))
_MILLS_PIVOT = 5.0


def _fit_mills(terms: int) -> tuple[float, ...]:
    """Interpolate (x + pivot) * mills(x), which is smooth in t = (x - pivot) / (x + pivot) up to infinity."""
    angles = np.pi * (np.arange(4 * terms) + 0.5) / (4 * terms)
    t = np.cos(angles)
    x = _MILLS_PIVOT * (1 + t) / (1 - t)
    values = (x + _MILLS_PIVOT) * math.sqrt(math.pi / 2) * special.erfcx(x / math.sqrt(2))
    series = np.polynomial.chebyshev.chebfit(t, values, terms - 1)
    return tuple(np.polynomial.chebyshev.cheb2poly(series).tolist())


def _fit_power_of_two(terms: int) -> tuple[float, ...]:
    """On [-1/2, 1/2]. Cutting the Chebyshev form of the Taylor series takes two terms fewer than cutting the series."""
    taylor = [(_LOG2 / 2) ** k / math.factorial(k) for k in range(2 * terms)]
    series = np.polynomial.chebyshev.cheb2poly(np.polynomial.chebyshev.poly2cheb(taylor)[:terms])
    return tuple((series * 2.0 ** np.arange(terms)).tolist())


_MILLS_SERIES = _fit_mills(24)
_POWER_SERIES = _fit_power_of_two(11)


@intrinsic
def polynomial(typing_context: Any, x: Any, coefficients: Any) -> Any:
    """Sum a tuple of ascending powers by Estrin's scheme, unrolled here because LLVM leaves long loops be."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        power, packed = arguments
        terms = [builder.extract_value(packed, k) for k in range(len(coefficients))]
        while len(terms) > 1:
            paired = [
                builder.fadd(low, builder.fmul(high, power, flags=["contract"]), flags=["contract"])
                for low, high in zip(terms[::2], terms[1::2], strict=False)
            ]
            terms, power = paired + terms[2 * len(paired) :], builder.fmul(power, power)
        return terms[0]

    return x(x, coefficients), generate


@inline
def _reduce(x: float) -> tuple[float, float]:
    """Split exp(x) into a power of two, ``scale``, and ``excess`` such that exp(x) = scale * (1 + excess)."""
    shifted = x * (1 / _LOG2) + _ROUNDER
    exponent = shifted - _ROUNDER
    rest = (x - exponent * _LOG2_HIGH) - exponent * _LOG2_LOW
    scale = np.int64((np.float64(shifted).view(np.int64) + 1023) << 52).view(np.float64)
    return float(scale), rest * polynomial(rest, _EXPM1_SERIES)


@inline
def exp(x: float) -> float:
    scale, excess = _reduce(x)
    value = scale + scale * excess
    value = 0.0 if x < -708.0 else value
    return np.inf if x > 709.0 else value


@inline
def half_to_the(x: float) -> float:
    """2 ** -x for x >= 0, in absolute terms: it takes a quarter less time than exp, but never falls below 1e-60."""
    x = x if x < 200.0 else 200.0
    shifted = _ROUNDER - x
    mantissa = polynomial((_ROUNDER - shifted) - x, _POWER_SERIES)
    bits = np.float64(mantissa).view(np.int64) + (np.float64(shifted).view(np.int64) << 52)
    return float(np.int64(bits).view(np.float64))


@inline
def expm1(x: float) -> float:
    scale, excess = _reduce(x)
    value = (scale - 1.0) + scale * excess
    value = -1.0 if x < -708.0 else value
    return np.inf if x > 709.0 else value


@inline
def log(x: float) -> float:
    subnormal = x < 1e-300
    bits = np.float64(x * 2.0**64 if subnormal else x).view(np.int64)
    biased = (bits + ((1023 << 52) - _SQRT_HALF_BITS)) >> 52 & 0xFFF
    mantissa = float(np.int64(bits - ((biased - 1023) << 52)).view(np.float64))
    exponent = float(np.int64(biased + _ROUNDER_BITS).view(np.float64)) - (_ROUNDER + 1023.0)
    exponent = exponent - 64.0 if subnormal else exponent
    ratio = (mantissa - 1.0) / (mantissa + 1.0)
    value = exponent * _LOG2 + ratio * polynomial(ratio * ratio, _ATANH_SERIES)
    value = value if x < np.inf else x
    value = np.nan if x < 0.0 else value
    return -np.inf if x == 0.0 else value


@inline
def log1p(x: float) -> float:
    rounded = 1.0 + x
    lost = x - (rounded - 1.0)
    return log(rounded) + (lost / rounded if abs(x) < 1.0 else 0.0)


@inline
def mills(x: float) -> float:
    """The normal upper tail over the normal density, for x >= 0."""
    inverse = 1.0 / (x + _MILLS_PIVOT)
    return inverse * polynomial(1.0 - 2.0 * _MILLS_PIVOT * inverse, _MILLS_SERIES)


@inline
def normal_pdf(x: float) -> float:
    return exp(-0.5 * x * x - LOG_SQRT_2PI)


@inline
def normal_cdf(x: float, density: float) -> float:
    """Phi(x), given phi(x), which every caller also needs."""
    tail = density * mills(abs(x))
    return 1.0 - tail if x > 0.0 else tail
