"""Log probabilities of standard normal intervals."""

import numpy as np
from numpy.typing import NDArray

from bayesel.kernels.elementary import LOG_SQRT_2PI, exp, expm1, log, mills
from bayesel.kernels.jit import helper, inline

# Below this width (in units of the local decay length) a difference of tails cancels and a series takes over.
_NARROW = 0.03


@inline
def _from_edge(edge: float, scaled_mass: float, complement: bool) -> tuple[float, float]:
    """Log probability and phi(edge) over it, from the mass (or its complement's) in units of phi(edge)."""
    log_density = -0.5 * edge * edge - LOG_SQRT_2PI
    density = exp(log_density)
    outside = density * scaled_mass
    inside = 1.0 - outside if complement else scaled_mass
    inverse = 1.0 / inside
    rest = ((1.0 - inside) - outside) * inverse if complement else log_density
    return log(inside) + rest, (density if complement else 1.0) * inverse


@inline
def log_cdf(x: float) -> tuple[float, float]:
    """log Phi(x) and its derivative."""
    return _from_edge(x, mills(abs(x)), x > 0.0)


@inline
def _narrow_mass(near: float, width: float) -> float:
    """The mass of (near - width, near) in units of phi(near), as a Hermite series."""
    previous, current = 1.0, near * width
    total, factorial = 1.0 + 0.5 * current, 2.0
    for k in range(1, 7):
        previous, current = current, near * width * current - k * width * width * previous
        factorial *= k + 2
        total += current * (1.0 / factorial)
    return width * total


@inline
def log_interval(lower: float, upper: float, width: float) -> tuple[float, float, float, float]:
    """The log probability, its derivatives in the two limits, and their sum, which is free of cancellation.

    The width comes separately because shifting a narrow interval rounds it away.
    """
    flip = lower + upper > 0.0
    far, near = (-upper, -lower) if flip else (lower, upper)
    centre = 0.5 * (far + near)
    log_ratio = width * centre if far > -np.inf else -np.inf
    ratio = exp(log_ratio)
    near_tail, far_tail = mills(abs(near)), ratio * mills(-far)
    narrow = width * (1.0 - centre) < _NARROW
    straddles = (near > 0.0) & (not narrow)
    mass = near_tail + far_tail if straddles else near_tail - far_tail
    value, d_near = _from_edge(near, _narrow_mass(near, width) if narrow else mass, straddles)
    d_far, d_shift = -ratio * d_near, -expm1(log_ratio) * d_near
    return (value, -d_near, -d_far, -d_shift) if flip else (value, d_far, d_near, d_shift)


@helper
def intervals(x: NDArray, out: NDArray, count: int) -> None:
    """Block kernel over (lower, upper, width). ``out[3]`` is the derivative in a shift of both limits."""
    bounded = 0
    for i in range(count):
        bounded += (x[0, i] != -np.inf) & (x[1, i] != np.inf)
    if bounded:
        for i in range(count):
            out[0, i], out[1, i], out[2, i], out[3, i] = log_interval(x[0, i], x[1, i], x[2, i])
        return
    for i in range(count):
        flip = x[0, i] != -np.inf
        value, slope = log_cdf(-x[0, i] if flip else x[1, i])
        out[0, i] = value
        out[1, i] = -slope if flip else 0.0
        out[2, i] = 0.0 if flip else slope
        out[3, i] = -slope if flip else slope


@inline
def lower_quantile(log_p: float) -> float:
    """The x with log Phi(x) = log_p, for p up to a half."""
    t = np.sqrt(-2.0 * log_p)
    # Abramowitz and Stegun's 26.2.23 is good to 5e-4, and a step of fourth order takes that to rounding error.
    x = (2.515517 + t * (0.802853 + t * 0.010328)) / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    ratio = mills(-x)
    step = (log_p + 0.5 * x * x + LOG_SQRT_2PI - log(ratio)) * ratio
    slope = 1.0 / ratio
    second = x + slope
    third = 2.0 * second * second + 1.0 - second * slope
    return x + step * (1.0 + step * (0.5 * second + step * third / 6.0))
