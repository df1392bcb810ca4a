"""Copulas in log space. A probability travels as the pair (log u, log(1 - u)), so both tails keep their precision.

Every orthant is a sum of positive terms, never a difference such as 1 - u - v + C(u, v).
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import reduce
from itertools import combinations
from typing import ClassVar, NamedTuple, Self

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial.legendre import leggauss

from bayesel.kernels.elementary import LOG_SQRT_2PI
from bayesel.kernels.frailty import frailty_orthant
from bayesel.kernels.points import GHK
from bayesel.ops.kernel_op import KernelOp, Tensor
from bayesel.ops.logspace import (
    log_add,
    log_exprel,
    log_growth,
    log_hazard,
    log_hit,
    log_softplus,
    log_subtract,
    normal_score,
    softplus,
)
from bayesel.ops.normal import normal_logprob

AT, ABOVE, BELOW = 0, 1, -1


class Event(NamedTuple):
    """A variable is at, above or below its quantile u."""

    variable: int
    side: int
    below: Tensor  # log u
    above: Tensor  # log(1 - u)

    def mirrored(self) -> Self:
        return self._replace(side=-self.side, below=self.above, above=self.below)

    @property
    def hazard(self) -> Tensor:
        """log(-log u)"""
        return log_hazard(self.below, self.above)


class Step(NamedTuple):
    """Variable 1 lies between two quantiles. Where a row's step is the first or the last, that end is a stand-in."""

    low: Event
    high: Event
    is_first: Tensor
    is_last: Tensor


@dataclass(frozen=True)
class Copula:
    """``mirrored`` lists the variables that a rotation turns over."""

    size: int = 2
    mirrored: tuple[int, ...] = ()
    ghk: GHK = GHK()

    bounds: ClassVar[tuple[float, float]]
    rotates: ClassVar[bool] = True
    multivariate: ClassVar[bool] = False

    @property
    def independent(self) -> float:
        """The parameter at independence."""
        return max(self.bounds[0], 0.0)

    def log_mass(self, theta: Tensor, events: Sequence[Event]) -> Tensor:
        """The log density in the variables that are at a point, and probability in the others."""
        if len(events) == 1:
            (u,) = events
            return {AT: pt.zeros_like(u.below), ABOVE: u.above, BELOW: u.below}[u.side]
        turned = [event.mirrored() if event.variable in self.mirrored else event for event in events]
        return self._log_mass(theta, sorted(turned, key=lambda event: (AT, BELOW, ABOVE).index(event.side)))

    def log_step(self, theta: Tensor, event: Event, step: Step) -> Tensor:
        """The log probability of both: a difference of two orthants, on whichever side those are smaller."""
        (below_low, below_high), (above_low, above_high) = (
            [self.log_mass(theta, [event, end._replace(side=side)]) for end in step[:2]] for side in (BELOW, ABOVE)
        )
        from_below = step.is_first | (~step.is_last & (below_high < above_low))
        larger, smaller = pt.where(from_below, below_high, above_low), pt.where(from_below, below_low, above_high)
        return log_subtract(larger, pt.where(step.is_first | step.is_last, -np.inf, smaller))

    def tau(self, theta: Tensor) -> Tensor:
        return -self._tau(theta) if len(self.mirrored) == 1 else self._tau(theta)

    def _log_mass(self, theta: Tensor, events: Sequence[Event]) -> Tensor:
        """Unrotated, for events in the order: at, below, above."""
        raise NotImplementedError

    def _tau(self, theta: Tensor) -> Tensor:
        raise NotImplementedError


def _conditional(hazard: Tensor, side: int) -> Tensor:
    """From the log of minus the log of a conditional distribution function."""
    return -pt.exp(hazard) if side == BELOW else log_hit(hazard)


def rectangle(event: Event, step: Step, score: Callable[[Event], Tensor]) -> tuple[Tensor, Tensor]:
    """The lower and the upper limits of both variables, on the scale of these scores."""
    edge, low, high = score(event), score(step.low), score(step.high)
    far = pt.zeros_like(edge) + np.inf
    lower = pt.stack([edge if event.side == ABOVE else -far, pt.where(step.is_first, -np.inf, low)])
    return lower, pt.stack([far if event.side == ABOVE else edge, pt.where(step.is_last, np.inf, high)])


def correlation(theta: Tensor) -> Tensor:
    """(2, 2, 1)"""
    return np.eye(2)[:, :, None] + (1 - np.eye(2))[:, :, None] * theta


class Gaussian(Copula):
    bounds, rotates, multivariate = (-1.0, 1.0), False, True

    def _log_mass(self, theta: Tensor, events: Sequence[Event]) -> Tensor:
        place = np.eye(self.size)[[event.variable for event in events]]
        halves = [np.outer(place[:, a], place[:, b]) for a, b in combinations(range(self.size), 2)]
        slots = np.stack([half + half.T for half in halves], axis=-1).reshape(len(events) ** 2, -1)
        corr = np.eye(len(events))[:, :, None] + pt.dot(slots, theta[:, None]).reshape((len(events), len(events), 1))
        scores = [normal_score(event.below, event.above) for event in events]
        far = pt.zeros_like(scores[0]) + np.inf
        lower = pt.stack([-far if event.side == BELOW else z for event, z in zip(events, scores, strict=True)])
        upper = pt.stack([far if event.side == ABOVE else z for event, z in zip(events, scores, strict=True)])
        margins = [0.5 * z * z + LOG_SQRT_2PI for event, z in zip(events, scores, strict=True) if event.side == AT]
        return sum(
            margins, normal_logprob(lower, upper, pt.zeros_like(lower), corr, len(events) - len(margins), self.ghk)
        )

    def log_step(self, theta: Tensor, event: Event, step: Step) -> Tensor:
        lower, upper = rectangle(event, step, lambda end: normal_score(end.below, end.above))
        return normal_logprob(lower, upper, pt.zeros_like(lower), correlation(theta), 2, self.ghk)

    def _tau(self, theta: Tensor) -> Tensor:
        return pt.arcsin(theta) * (2 / np.pi)


class Clayton(Copula):
    """Given a frailty W ~ Gamma(1 / theta), each variable is below u with probability exp(-W (u ** -theta - 1))."""

    bounds, multivariate = (0.0, np.inf), True

    def _log_mass(self, theta: Tensor, events: Sequence[Event]) -> Tensor:
        log_t = [log_growth(pt.log(theta) + event.hazard) for event in events]
        points, known = [event for event in events if event.side == AT], sum(event.side != ABOVE for event in events)
        # The points and the variables that are below update the frailty's shape and rate.
        shape, value, log_rate = 1 / theta + len(points), 0.0, 0.0
        if known:
            log_rate = -theta * events[0].below if known == 1 else softplus(reduce(log_add, log_t[:known]))
            value = -shape * log_rate + sum(pt.log1p(k * theta) - (1 + theta) * u.below for k, u in enumerate(points))
        return value + self._all_above(shape, [t - log_rate for t in log_t[known:]])

    @staticmethod
    def _all_above(shape: Tensor, log_t: Sequence[Tensor]) -> Tensor:
        if len(log_t) > 2:
            return KernelOp(frailty_orthant).value(pt.stack(log_t), shape)
        apart = sum(log_hit(pt.log(shape) + log_softplus(t)) for t in log_t)
        if len(log_t) < 2:
            return apart
        log_rate = softplus(log_add(*log_t))
        return log_add(apart, log_hit(pt.log(shape) + log_softplus(log_t[0] + log_t[1] - log_rate)) - shape * log_rate)

    def _tau(self, theta: Tensor) -> Tensor:
        return theta / (theta + 2)


def _log_norm_gap(x: Tensor, y: Tensor, theta: Tensor) -> Tensor:
    """log(X + Y - (X ** theta + Y ** theta) ** (1 / theta)), from the logs of X and Y."""
    log_p, log_q, log_excess = -softplus(y - x), -softplus(x - y), pt.log(theta - 1)
    lost = log_add(log_p + log_hit(log_excess + log_softplus(y - x)), log_q + log_hit(log_excess + log_softplus(x - y)))
    return x - log_p + log_hit(log_hazard(log_add(theta * log_p, theta * log_q), lost) - pt.log(theta))


class Gumbel(Copula):
    """C = exp(-N), where N is the theta-norm of (-log u, -log v)."""

    bounds = (1.0, np.inf)

    def _log_mass(self, theta: Tensor, events: Sequence[Event]) -> Tensor:
        u, v = events
        x, y = u.hazard, v.hazard
        log_lift = log_softplus(theta * (y - x)) - pt.log(theta)  # N is -log u times exp(lift).
        log_norm, log_rise = x + pt.exp(log_lift), x + log_growth(log_lift)
        norm = pt.exp(log_norm)
        if v.side == AT:
            powers = (theta - 1) * (x + y) + (1 - 2 * theta) * log_norm
            return powers - norm - u.below - v.below + pt.log(norm + (theta - 1))
        if u.side == AT:
            return _conditional(log_add(log_rise, pt.log(theta - 1) + log_lift), v.side)
        if u.side == BELOW:
            return u.below + _conditional(log_rise, v.side)
        return log_add(u.above + v.above, log_hit(_log_norm_gap(x, y, theta)) - norm)

    def _tau(self, theta: Tensor) -> Tensor:
        return 1 - 1 / theta


class Joe(Copula):
    """C = 1 - J, where J ** theta = a + b - ab, a = (1 - u) ** theta and b = (1 - v) ** theta."""

    bounds = (1.0, np.inf)

    def _log_mass(self, theta: Tensor, events: Sequence[Event]) -> Tensor:
        (u, v), log_theta = events, pt.log(theta)
        a, b = theta * u.above, theta * v.above
        not_a, not_b = (log_hit(log_theta + event.mirrored().hazard) for event in events)
        odds = b + not_a - a
        log_power = a + softplus(odds)
        if v.side == AT:
            return (
                (1 / theta - 2) * log_power + (theta - 1) * (u.above + v.above) + pt.log(theta - 1 + pt.exp(log_power))
            )
        if u.side == AT:
            return _conditional(log_add(log_hazard(not_b, b), pt.log1p(-1 / theta) + log_softplus(odds)), v.side)
        if v.side == BELOW:
            return log_hit(log_hazard(log_power, not_a + not_b) - log_theta)
        if u.side == BELOW:
            return u.above + log_growth(log_softplus(odds) - log_theta)
        log_sum = log_add(a, b)
        rest = log_sum / theta + log_hit(log_hazard(log_power - log_sum, a + b - log_sum) - log_theta)
        return log_add(_log_norm_gap(u.above, v.above, theta), rest)

    def _tau(self, theta: Tensor) -> Tensor:
        # The usual difference of digammas, as a mean of trigammas, which has no singularity at theta = 2.
        nodes, weights = leggauss(16)
        return 1 - (weights * pt.tri_gamma(2 + (nodes + 1) * (1 / theta - 0.5))).sum() / theta


class Frank(Copula):
    """Written with g(u) = (1 - exp(-theta u)) / theta, so that it is smooth through theta = 0."""

    bounds, rotates = (-np.inf, np.inf), False

    def _log_mass(self, theta: Tensor, events: Sequence[Event]) -> Tensor:
        # Turning one variable over changes only the sign of theta.
        theta = -theta if sum(event.side == ABOVE for event in events) == 1 else theta
        u, v = (event.mirrored() if event.side == ABOVE else event for event in events)

        def log_g(log_x: Tensor) -> Tensor:
            return log_x + log_exprel(-theta * pt.exp(log_x))

        at_u, at_v = -theta * pt.exp(u.below), -theta * pt.exp(v.below)
        below, above = at_u + log_g(v.below), at_v + log_g(v.above)
        if v.side == AT:
            return log_exprel(-theta) + at_u + at_v - 2 * log_add(below, above)
        if u.side == AT:
            return -softplus(above - below)
        total = log_add(below, above)
        return log_g(u.below) + log_g(v.below) - total - log_exprel(log_exprel(-theta) - total)

    def _tau(self, theta: Tensor) -> Tensor:
        # Debye's integral, with its leading terms cancelled by hand.
        nodes, weights = leggauss(64)
        small = abs(theta) < 0.05
        half = (nodes + 1) / 4 * pt.where(small, 1.0, theta)
        integral = 2 * (weights * (half / pt.tanh(half) - 1)).sum() / pt.where(small, 1.0, theta)
        return pt.where(small, theta / 9 - theta**3 / 900 + theta**5 / 52920, integral)


COPULAS: dict[str, type[Copula]] = {
    "gaussian": Gaussian,
    "clayton": Clayton,
    "frank": Frank,
    "gumbel": Gumbel,
    "joe": Joe,
}
