"""The log chance of being seen, or of going unseen, with its derivatives in the index and in the outcome's push."""

from collections.abc import Callable
from typing import Any

from numpy.typing import NDArray

from bayesel.kernels.elementary import exp, log
from bayesel.kernels.families import Terms
from bayesel.kernels.jit import helper, inline
from bayesel.kernels.logspace import log_hit, softplus
from bayesel.kernels.univariate import log_cdf

PROBIT, LOGIT, GUMBEL, EXPONENTIAL = range(4)


def _mechanism(chance: Callable[..., Terms]) -> Any:
    """A block kernel over (tau, push), where push is alpha times the outcome, scaled or not."""
    scalar = inline(chance)

    def fill(x: NDArray, out: NDArray, count: int, seen: bool) -> None:
        if seen:
            for i in range(count):
                out[0, i], out[1, i], out[2, i] = scalar(x[0, i], x[1, i], 1.0)
        else:
            for i in range(count):
                out[0, i], out[1, i], out[2, i] = scalar(x[0, i], x[1, i], -1.0)

    return helper(fill)


@_mechanism
def _probit(tau: float, push: float, side: float) -> Terms:
    value, slope = log_cdf(side * (tau + push))
    return value, side * slope, side * slope


@_mechanism
def _logit(tau: float, push: float, side: float) -> Terms:
    value, slope = softplus(-side * (tau + push))
    return -value, side * slope, side * slope


@_mechanism
def _gumbel(tau: float, push: float, side: float) -> Terms:
    value, slope = log_hit(tau + push) if side > 0.0 else (-exp(tau + push), -exp(tau + push))
    return value, slope, slope


@_mechanism
def _exponential(tau: float, push: float, side: float) -> Terms:
    base = exp(tau)
    value, slope = log_hit(log(base + push))
    return (value, slope * base / (base + push), slope / (base + push)) if side > 0.0 else (-base - push, -base, -1.0)


@helper
def log_chance(mechanism: int, x: NDArray, out: NDArray, count: int, seen: bool) -> None:
    if mechanism == PROBIT:
        _probit(x, out, count, seen)
    elif mechanism == LOGIT:
        _logit(x, out, count, seen)
    elif mechanism == GUMBEL:
        _gumbel(x, out, count, seen)
    else:
        _exponential(x, out, count, seen)
