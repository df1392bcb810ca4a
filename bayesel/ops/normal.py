"""Normal probabilities in log space."""

from collections.abc import Sequence
from itertools import product

import numpy as np
import pytensor.tensor as pt
from pytensor.raise_op import CheckAndRaise

from bayesel.errors import SpecificationError
from bayesel.kernels import bivariate, normal
from bayesel.kernels.points import GHK, unit_points
from bayesel.ops.kernel_op import KernelOp, Tensor, allow_jax, by_row

MOST_DIMENSIONS = 20


class _Bivariate(KernelOp):
    """Of each variable's upper limit, or of both of its limits, and then the correlation."""

    def hessian(self, inputs: Sequence[Tensor], outputs: Sequence[Tensor]) -> Sequence[Sequence[Tensor]]:
        """The probability's own second derivatives are sums over the corners of the density and its slopes."""
        (*limits, rho), (value, *slopes), half = inputs, outputs, len(inputs) // 2
        finite = [pt.where(pt.isinf(limit), 0.0, limit) for limit in limits]
        signs, room = [-1, 1][-half:] * 2, 1 - rho**2
        second = [[-first * other for other in slopes] for first in slopes]
        for a, b in product(range(half), range(half, 2 * half)):
            x, y = finite[a], finite[b]
            log_density = -(x * x - 2 * rho * x * y + y * y) / (2 * room) - pt.log(2 * np.pi * pt.sqrt(room))
            is_open = pt.isinf(limits[a]) | pt.isinf(limits[b])
            corner = signs[a] * signs[b] * pt.exp(pt.where(is_open, -np.inf, log_density - value))
            second[-1][-1] += corner * (rho + (x * y * (1 + rho**2) - rho * (x * x + y * y)) / room) / room
            for own, other in ((a, b), (b, a)):
                second[own][other] += corner
                second[own][own] -= rho * corner
                second[own][-1] -= corner * (finite[own] - rho * finite[other]) / room
                second[-1][own] = second[own][-1]
        for k, limit in enumerate(finite):
            second[k][k] -= limit * slopes[k]
        return second


def bvn_logprob(lower1: Tensor, upper1: Tensor, lower2: Tensor, upper2: Tensor, rho: Tensor) -> Tensor:
    """Log probability that a standard bivariate normal pair falls in a rectangle.

    Parameters
    ----------
    lower1, upper1, lower2, upper2 : tensor_like
        The limits, which may be infinite.
    rho : tensor_like
        The correlation, strictly between -1 and 1. All five arguments broadcast.

    Returns
    -------
    TensorVariable
        Differentiable twice in every argument. Equal limits give -inf; reversed limits or an impossible
        correlation give NaN.
    """
    allow_jax()
    return by_row(_Bivariate(bivariate.bivariate_logprob), lower1, upper1, lower2, upper2, rho)


def bvn_logcdf(h: Tensor, k: Tensor, rho: Tensor) -> Tensor:
    """Log of the standard bivariate normal distribution function.

    Parameters
    ----------
    h, k : tensor_like
        The upper limits.
    rho : tensor_like
        The correlation, strictly between -1 and 1. All three arguments broadcast.

    Returns
    -------
    TensorVariable
        log P(X <= h, Y <= k), differentiable twice in every argument.
    """
    allow_jax()
    return by_row(_Bivariate(bivariate.bivariate_logcdf), h, k, rho)


def mvn_logprob(lower: Tensor, upper: Tensor, cov: Tensor, ghk: GHK | None = None) -> Tensor:
    """Log probability that a normal vector of mean zero falls in a box.

    Rows with up to three bounded sides are integrated deterministically, and the others by GHK at fixed points.

    Parameters
    ----------
    lower, upper : tensor_like of shape (..., d)
        The limits, which may be infinite. They broadcast.
    cov : tensor_like of shape (d, d)
        A positive definite covariance matrix, with d at most 20.
    ghk : bayesel.GHK, optional
        The number and kind of points.

    Returns
    -------
    TensorVariable of shape (...)
        Differentiable once in the limits and the covariance. Equal limits give -inf; reversed limits or an
        impossible covariance give NaN.
    """
    allow_jax()
    lower, upper = pt.broadcast_arrays(pt.as_tensor(lower), pt.as_tensor(upper))
    cov = pt.as_tensor(cov)
    if cov.ndim != 2 or lower.ndim == 0:
        raise SpecificationError("mvn_logprob takes limits of shape (..., d) and cov of shape (d, d).")
    sizes = {*cov.type.shape, lower.type.shape[-1]} - {None}
    size = max(sizes, default=MOST_DIMENSIONS)
    message = f"mvn_logprob needs limits and a square cov of one dimension, at most {MOST_DIMENSIONS}."
    if len(sizes) > 1 or size > MOST_DIMENSIONS:
        raise SpecificationError(message)
    d = lower.shape[-1]
    cov = CheckAndRaise(ValueError, message)(cov, pt.eq(cov.shape[0], d), pt.eq(cov.shape[1], d), pt.le(d, size))
    low, high = (limits.reshape((-1, d)).T for limits in (lower, upper))
    value = normal_logprob(low, high, pt.zeros_like(low), (cov + cov.T)[:, :, None] / 2, size, ghk or GHK())
    return pt.where(pt.eq(low, high).any(axis=0), -np.inf, value).reshape(lower.shape[:-1], ndim=lower.ndim - 1)


def normal_logprob(lower: Tensor, upper: Tensor, mean: Tensor, cov: Tensor, size: int, ghk: GHK) -> Tensor:
    """Log density of each row's points plus log probability of its intervals: see ``kernels.normal``.

    No row may have more than ``size`` intervals.
    """
    if size <= 2:
        return KernelOp(normal.normal_logprob, options=(None,)).value(lower, upper, mean, cov)
    return KernelOp(normal.normal_logprob, constants=1).value(lower, upper, mean, cov, unit_points(ghk, size - 1))
