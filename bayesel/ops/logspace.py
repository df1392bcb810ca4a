"""Functions from logs to logs, each one vectorised node that is accurate over the whole line."""

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import disconnected_grad

from bayesel.kernels import incomplete, logspace, student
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


def log_omega(x: Tensor) -> Tensor:
    """The v with v + exp(v) = x."""
    return _unary(logspace.LOG_OMEGA, x)


def log_subtract(a: Tensor, b: Tensor) -> Tensor:
    """log(exp(a) - exp(b)), for b below a."""
    return a + pt.log(-pt.expm1(b - a))


def log_sum(x: Tensor, factors: Tensor = 1.0) -> Tensor:
    """log(sum(factors * exp(x))) over the first axis."""
    top = disconnected_grad(x.max(axis=0))
    return top + pt.log((factors * pt.exp(x - top)).sum(axis=0))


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


def student_score(z: Tensor, degrees: Tensor) -> Tensor:
    """The t quantiles of a vector of normal scores. ``degrees`` has length 1."""
    return KernelOp(student.student_score).value(z, degrees)


def gamma_tails(log_x: Tensor, shape: Tensor) -> tuple[Tensor, Tensor]:
    """The log probabilities below and above x, of vectors."""
    both = KernelOp(incomplete.gamma_tails, values=2).value(log_x, shape)
    return both[0], both[1]


def beta_tails(logit: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """The same, about the point with this logit. The second shape has no derivative."""
    both = KernelOp(incomplete.beta_tails, constants=1, values=2).value(logit, first, second)
    return both[0], both[1]
