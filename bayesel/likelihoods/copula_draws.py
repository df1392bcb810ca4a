"""Draws from a copula, as normal scores, and the map between its parameter and Kendall's tau."""

from functools import lru_cache

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from scipy import optimize, special

from bayesel.likelihoods.copulas import AT, BELOW, Clayton, Copula, Event, Gaussian
from bayesel.likelihoods.student_copula import Student
from bayesel.ops.interpreter import Function, interpret


@lru_cache(maxsize=64)
def kendall(copula: Copula) -> Function:
    theta = pt.dvector()
    return interpret([theta], [copula.tau(theta) + pt.zeros_like(theta)])


def theta_at(copula: Copula, tau: float) -> float:
    """The parameter that gives this tau, or the nearest end of its range."""
    lower, upper = copula.bounds

    def gap(x: float) -> float:
        return kendall(copula)(np.sinh([x]))[0][0] - tau

    ends = np.arcsinh([max(lower + 1e-12, -1e6), min(upper - 1e-12, 1e6)])
    if gap(ends[0]) * gap(ends[1]) > 0:
        return lower if abs(gap(ends[0])) < abs(gap(ends[1])) else upper
    return float(np.sinh(optimize.brentq(gap, *ends, xtol=1e-14)))


@lru_cache(maxsize=64)
def _conditional(copula: Copula) -> Function:
    theta, logs = pt.dvector(shape=(1,)), pt.dvectors(4)
    return interpret([theta, *logs], [copula.log_mass(theta, [Event(0, AT, *logs[:2]), Event(1, BELOW, *logs[2:])])])


def draw_scores(copula: Copula, theta: NDArray, count: int, rng: np.random.Generator) -> NDArray:
    """(variables, count)"""
    if isinstance(copula, Gaussian):
        upper = np.zeros((copula.size, copula.size))
        upper[np.triu_indices(copula.size, 1)] = theta
        return np.linalg.cholesky(upper + upper.T + np.eye(copula.size)) @ rng.standard_normal((copula.size, count))
    if isinstance(copula, Student):
        t = draw_scores(Gaussian(), theta[:1], count, rng) * np.sqrt(theta[1] / rng.chisquare(theta[1], count))
        return -np.sign(t) * special.ndtri(special.stdtr(theta[1], -np.abs(t)))
    if isinstance(copula, Clayton):
        # The log of a gamma of small shape, which would underflow if drawn directly.
        log_frailty = np.log(rng.gamma(1 / theta + 1, size=count)) - theta * rng.exponential(size=count)
        scores = special.ndtri_exp(
            -np.logaddexp(0, np.log(rng.exponential(size=(copula.size, count))) - log_frailty) / theta
        )
        scores[list(copula.mirrored)] *= -1
        return scores
    first, log_uniform, second = rng.standard_normal(count), -rng.exponential(size=count), np.zeros(count)
    given = special.log_ndtr(first), special.log_ndtr(-first)
    for step in 4.0 * 0.5 ** np.arange(26):  # Bisect the conditional distribution function.
        (found,) = _conditional(copula)(theta, *given, special.log_ndtr(second), special.log_ndtr(-second))
        second += np.where(found < log_uniform, step, -step)
    return np.array([first, second])
