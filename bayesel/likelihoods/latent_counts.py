"""Poisson counts whose log means are among some jointly normal variables, which are integrated out one by one."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial.hermite_e import hermegauss

from bayesel.ops.kernel_op import Held, Tensor
from bayesel.ops.logspace import log_omega, log_sum

_ORDER, _MOST_NOISE = 4, 0.1  # Of the series that undoes the noise, and what it can undo.


class Normal(NamedTuple):
    """Limits and means, as (variables, rows), and a covariance, as (variables, variables, rows or 1)."""

    lower: Tensor
    upper: Tensor
    mean: Tensor
    cov: Tensor

    def at(self, variable: int, rows: Tensor, value: Tensor, noise: Tensor) -> "Normal":
        """With one variable read as a point in some rows, through independent noise of this variance."""
        lower, upper = (end[variable].set(pt.where(rows, value, end[variable])) for end in (self.lower, self.upper))
        place = np.diag(np.eye(self.cov.type.shape[0])[variable])
        return Normal(lower, upper, self.mean, self.cov + place[:, :, None] * noise)


class Counted(NamedTuple):
    variable: int
    nodes: int
    y: Tensor  # Negative where it is unseen.


type LogMass = Callable[[Normal], Tensor]


def with_counts(log_mass: LogMass, normal: Normal, counts: Sequence[Counted]) -> Tensor:
    """Each row's nodes lie about its own mode, which a large count makes far narrower than the error's density.

    A correlation near 1 would make the other responses' likelihood a step, which no nodes resolve. So the log rate is
    read through a little noise, which rounds the step, and the count's likelihood is sharpened by as much.
    """
    if not counts:
        return log_mass(normal)
    (j, size, y), *others = counts
    centre, variance = map(Held(), _locate(log_mass, normal, counts))
    # The noise is needed only at strong correlations, and so fades away with them.
    others_explain = sum(normal.cov[j, k] ** 2 / normal.cov[k, k] for k in range(normal.cov.type.shape[0]) if k != j)
    need = Held()(pt.minimum(others_explain / normal.cov[j, j], 1) ** 4)
    noise = need * min(1, 24 / size) * pt.minimum(0.2 * variance, _MOST_NOISE)
    points, weights = hermegauss(size)
    log_rate = centre + (sd := pt.sqrt(variance + noise)) * points[:, None]
    slope = abs(y) - pt.exp(centre)  # The likelihood's own. Its part of the sharpening is a shift, which is exact.

    def repeat(x: Tensor) -> Tensor:
        copies = x[..., None, :] + pt.zeros_like(log_rate)
        return x if x.type.shape[-1] == 1 else copies.reshape((*x.type.shape[:-1], -1))

    inner = Normal(*map(repeat, normal)).at(j, repeat(y) >= 0, (log_rate + noise * slope).ravel(), repeat(noise))
    rest = with_counts(log_mass, inner, [item._replace(y=repeat(item.y)) for item in others]).reshape(log_rate.shape)
    poisson = y * log_rate - (rate := pt.exp(log_rate)) - pt.gammaln(abs(y) + 1) + noise * slope**2 / 2
    log_weights = pt.log(sd) + (np.log(weights) + points**2 / 2)[:, None]
    factors = pt.where(y >= 0, _sharpening(pt.exp(centre), rate, noise), 1.0)
    return log_sum(rest + pt.where(y >= 0, poisson + log_weights, -np.log(size)), factors)


def _sharpening(y: Tensor, rate: Tensor, noise: Tensor) -> Tensor:
    """The factor on a Poisson likelihood that undoes this noise in its log rate: the heat equation, run backward."""
    ratios = [np.float64(1), y - rate]  # Its derivatives over itself, by Bell's recurrence.
    for n in range(1, 2 * _ORDER):
        ratios.append(ratios[1] * ratios[n] - rate * sum(math.comb(n, k) * ratios[k] for k in range(n)))
    return sum((-noise / 2) ** k / math.factorial(k) * ratios[2 * k] for k in range(_ORDER + 1))


def _mode(y: Tensor, mean: Tensor, variance: Tensor) -> Tensor:
    """Of the log rate, under this normal and the count."""
    return log_omega(mean + variance * abs(y) + pt.log(variance)) - pt.log(variance)


def _as_normal(normal: Normal, count: Counted, log_rate: Tensor) -> Normal:
    """The count as the noisy normal reading of its log rate that matches its likelihood near this value."""
    noise = pt.exp(-log_rate)
    return normal.at(count.variable, count.y >= 0, log_rate + count.y * noise - 1, noise)


def _locate(log_mass: LogMass, normal: Normal, counts: Sequence[Counted]) -> tuple[Tensor, Tensor]:
    """The first log rate's mean and variance, roughly, given all that was seen."""
    (count, *others), j = counts, counts[0].variable
    for other in others:
        k = other.variable
        normal = _as_normal(normal, other, _mode(other.y, normal.mean[k], normal.cov[k, k]))

    def mean_given(seen: Normal, tilt: Tensor = 0.0) -> Tensor:
        mean = (normal.mean + tilt * normal.cov[j]).copy()
        return mean[j] + (normal.cov[j] * pt.grad(log_mass(seen._replace(mean=mean)).sum(), mean)).sum(axis=0)

    def moments(seen: Normal, precision: Tensor) -> tuple[Tensor, Tensor]:
        """Weighting by an exponential moves a mean by the variance."""
        mean, tilt = mean_given(seen), 0.1 * pt.sqrt(precision)
        return mean, (mean_given(seen, tilt) - mean) / tilt

    mean, variance = moments(normal, 1 / normal.cov[j, j])
    nearer = mean_given(_as_normal(normal, count, _mode(count.y, mean, variance)))
    return moments(_as_normal(normal, count, nearer), 1 / variance + pt.exp(nearer))
