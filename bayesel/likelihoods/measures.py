"""Probabilities and means of an outcome within limits, as sums over nodes."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from numpy.polynomial.legendre import leggauss

from bayesel.kernels.modulated import COUNTS, POSITIVE
from bayesel.likelihoods.families import Family, Law
from bayesel.likelihoods.normal_system import Tensors
from bayesel.ops.kernel_op import Tensor

_EXACT_TERMS, _COUNT_NODES, _NODES = 40, 40, 96
_REACH = 10.0  # Standard deviations, beyond which an exponential tail is followed too.


@dataclass(frozen=True)
class Measure:
    """An outcome's log mass between the data's ``lower`` and ``upper``, and this function's mean there."""

    function: Callable[[Tensor], Tensor]

    def __call__(self, y: Tensor, log_mass: Tensor) -> Tensor:
        """From (nodes, rows) to (2, rows)."""
        top = log_mass.max(axis=0)
        mass = pt.exp(log_mass - pt.where(pt.isinf(top), 0.0, top))
        total = mass.sum(axis=0)
        return pt.stack([top + pt.log(total), pt.where(mass > 0, mass * self.function(y), 0.0).sum(axis=0) / total])

    def over(
        self, family: Family, law: Law, data: Tensors, log_joint: Callable[[Law, Tensor, Callable], Tensor]
    ) -> Tensor:
        """``log_joint(law, y, repeat)`` takes every node of every row at once, and ``repeat`` does that to a vector."""
        y, log_weights = _nodes(family, law, data["lower"], data["upper"])

        def repeat(values: Tensor) -> Tensor:
            return pt.specify_shape((values + pt.zeros_like(y)).ravel(), None)

        laws = Law(*(repeat(x) for x in (law.first, law.second, law.mean, law.trials)))
        found = log_joint(laws, repeat(y), repeat).reshape(y.shape)
        return self(y, pt.where(pt.isinf(log_weights), -np.inf, found + log_weights))


def legendre(start: Tensor, stop: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Nodes and log weights, (nodes, rows). An empty range has no weight."""
    nodes, weights = leggauss(count)
    length = pt.maximum(stop - start, 0)
    return start + length * (nodes[:, None] + 1) / 2, pt.log(length * weights[:, None] / 2)


def _nodes(family: Family, law: Law, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
    variance = family.variance(law)
    sd = pt.sqrt(variance)
    low, high = pt.minimum(law.mean, upper) - _REACH * sd, pt.maximum(law.mean, lower) + _REACH * sd
    if family.support not in (COUNTS, POSITIVE):
        return legendre(pt.maximum(low, lower), pt.minimum(high, upper), _NODES)
    spread = variance / law.mean
    high = high + 6 * _REACH * spread
    if family.support == COUNTS:
        first, last = pt.maximum(pt.floor(lower) + 1, pt.maximum(pt.floor(low), 0)), pt.ceil(upper) - 1
        return _counts(
            first, pt.minimum(pt.minimum(last, pt.ceil(high)), law.trials), 2 if family.is_binary else _EXACT_TERMS
        )
    # Evenly in the log near the mean, and ever wider in the long tail towards zero.
    width, centre = pt.minimum(sd / law.mean, 1), pt.log(law.mean)
    least = pt.log(pt.minimum(law.mean, upper)) - width * (_REACH + pt.minimum(3 * _REACH * spread / law.mean, 600))
    ends = (
        pt.maximum(least, pt.log(pt.maximum(lower, 0))),
        pt.log(pt.minimum(high * (1 + spread / law.mean) ** 3, upper)),
    )
    start, stop = (pt.arcsinh((end - centre) / width) for end in ends)
    t, log_weights = legendre(start, stop, _NODES)
    log_y = centre + width * pt.sinh(t)
    return pt.exp(log_y), log_weights + log_y + pt.log(width * pt.cosh(t))


def _counts(first: Tensor, last: Tensor, terms: int) -> tuple[Tensor, Tensor]:
    """The first terms one by one, and any others as an integral, with Euler and Maclaurin's correction at its start."""
    y = first + np.arange(terms)[:, None]
    log_weights, y = pt.where(y <= last, 0.0, -np.inf), pt.maximum(pt.minimum(y, last), 0)
    if terms < _EXACT_TERMS:
        return y, log_weights
    is_long = last >= first + terms
    log_weights += pt.where(is_long, np.log(np.r_[np.ones(terms - 2), 23 / 24, 1 / 24])[:, None], 0.0)
    log_y, rest = legendre(pt.log(first + terms - 1.5), pt.log(pt.maximum(last, 0) + 0.5), _COUNT_NODES)
    return (
        pt.concatenate([y, pt.where(is_long, pt.minimum(pt.exp(log_y), last), y[0])]),
        pt.concatenate([log_weights, pt.where(is_long, rest + log_y, -np.inf)]),
    )
