"""Functions from logs to logs, each one vectorised node that is accurate over the whole line."""

import numpy as np
import pytensor.tensor as pt

from bayesel.kernels import logspace, student
from bayesel.kernels.points import GHK
from bayesel.ops.kernel_op import KernelOp, Tensor, by_row
from bayesel.ops.normal import normal_logprob


def _unary(function: int, x: Tensor) -> Tensor:
    return by_row(KernelOp(logspace.unary, (function,)), x)


def softplus(x: Tensor) -> Tensor:
    """log(1 + exp(x))"""
    return _unary(logspace.SOFTPLUS, x)


def log_softplus(x: Tensor) -> Tensor:
    return _unary(logspace.LOG_SOFTPLUS, x)


def log_add(a: Tensor, b: Tensor) -> Tensor:
    """log(exp(a) + exp(b)), for finite a and b."""
    return a + softplus(b - a)


def log_hit(x: Tensor) -> Tensor:
    """log(1 - exp(-exp(x)))"""
    return _unary(logspace.LOG_HIT, x)


def log_growth(x: Tensor) -> Tensor:
    """log(exp(exp(x)) - 1)"""
    return pt.exp(x) + log_hit(x)


def log_exprel(x: Tensor) -> Tensor:
    """log((exp(x) - 1) / x)"""
    return _unary(logspace.LOG_EXPREL, x)


def log_hazard(below: Tensor, above: Tensor) -> Tensor:
    """log(-log u), given log u and log(1 - u)."""
    return by_row(KernelOp(logspace.log_hazard), below, above)


def normal_score(below: Tensor, above: Tensor) -> Tensor:
    """The normal quantile of u, given log u and log(1 - u)."""
    return by_row(KernelOp(logspace.normal_score), below, above)


def normal_logcdf(x: Tensor) -> Tensor:
    """Of a vector."""
    zeros = pt.zeros_like(x)[None]
    return normal_logprob(zeros - np.inf, x[None], zeros, np.ones((1, 1, 1)), 1, GHK())


def student_logpdf(t: Tensor, degrees: Tensor) -> Tensor:
    return by_row(KernelOp(student.student, (False,)), t, degrees)


def student_logcdf(t: Tensor, degrees: Tensor) -> Tensor:
    return by_row(KernelOp(student.student, (True,)), t, degrees)
