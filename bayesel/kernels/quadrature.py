"""Quadrature rules, and adaptive integration of a unimodal function in log space."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import NDArray
from scipy import special

from bayesel.kernels.elementary import exp
from bayesel.kernels.jit import helper

MOST_GAUSS_NODES = 64
PANEL = 32  # Nodes in each adaptive panel.

_LONGEST_SUM = 52  # Panels of a sum span up to 2 ** 52 integers, beyond which doubles skip some.
_MOST_PANELS = 2000
_NEGLIGIBLE = 27.0  # A tail this many log units below the total is left out.


def _gauss_rules() -> tuple[NDArray, NDArray]:
    """Row n holds the n-node Gauss-Legendre rule on (0, 1)."""
    nodes, weights = np.zeros((2, MOST_GAUSS_NODES + 1, MOST_GAUSS_NODES))
    for n in range(1, MOST_GAUSS_NODES + 1):
        points, masses = legendre.leggauss(n)
        nodes[n, :n], weights[n, :n] = (points + 1) / 2, masses / 2
    return nodes, weights


def _panel_rules() -> tuple[NDArray, NDArray, NDArray]:
    """Lobatto nodes on [0, 1], their weights, and the map from values to the top Legendre coefficients.

    Row 0 of the weights integrates. Row k > 0 gives the trapezoid sum over 2 ** k steps, by the Euler-Maclaurin
    formula, which is exact for the interpolating polynomial. End points are nodes so that no step can hide.
    """
    points = np.r_[-1.0, special.roots_jacobi(PANEL - 2, 1, 1)[0], 1.0]
    coefficients = np.linalg.inv(legendre.legvander(points, PANEL - 1))
    degree, order = np.arange(PANEL), np.arange(2, PANEL + 1, 2)[:, None]
    end_derivative = special.poch(degree - order + 2, 2 * order - 2) / (2.0 ** (order - 1) * special.gamma(order))
    terms = special.bernoulli(PANEL)[order] / special.factorial(order) * end_derivative * (degree % 2 == 0)
    steps = np.r_[0.0, 2.0 ** -np.arange(_LONGEST_SUM)]
    means = (degree == 0) + steps[:, None] ** order.T @ terms
    return (points + 1) / 2, means @ coefficients, np.ascontiguousarray(coefficients[-3:])


GAUSS_NODES, GAUSS_WEIGHTS = _gauss_rules()
_NODES, _WEIGHTS, _TOP_COEFFICIENTS = _panel_rules()


@helper
def workspace(columns: int) -> tuple[NDArray, NDArray, NDArray, NDArray]:
    """Scratch for an integrand that returns its log and ``columns`` more rows."""
    return np.empty((2, PANEL)), np.empty((columns + 1, PANEL)), np.empty((200, 2)), np.empty(columns + 1)


@helper
def _place_nodes(left: float, right: float, last: float, discrete: bool, nodes: NDArray) -> int:
    """Fill in a panel's nodes and weights and return their number, which is below PANEL for an exact sum."""
    length = right - left
    if discrete and length < PANEL:
        count = int(length) + 1
        for i in range(count):
            nodes[0, i], nodes[1, i] = left + i, 1.0
        nodes[1, 0] = nodes[1, count - 1] = 0.5
    else:
        count = PANEL
        rule = int(np.log2(length) + 0.5) if discrete else 0
        for i in range(count):
            nodes[0, i], nodes[1, i] = left + length * _NODES[i], length * _WEIGHTS[rule, i]
    if discrete:  # Neighbouring panels share their ends, but the first and last terms have no neighbour.
        nodes[1, 0] += 0.5 * (left == 0.0)
        nodes[1, count - 1] += 0.5 * (right == last)
    return count


@helper
def _roughness(heights: NDArray) -> float:
    total = 0.0
    for k in range(len(_TOP_COEFFICIENTS)):
        coefficient = 0.0
        for i in range(PANEL):
            coefficient += _TOP_COEFFICIENTS[k, i] * heights[i]
        total += abs(coefficient)
    return total


def integrator(integrand: Callable[..., None]) -> Any:
    """Make an adaptive integrator for ``integrand(arguments, nodes, count, values)``.

    The integrand puts its log in ``values[0]``, and in further rows anything whose mean under it is wanted.
    The integrator returns the log of the integral, or NaN if it fails, and leaves those means in the last array
    of its workspace. It starts with the window (start, stop) and widens that towards (lower, upper) until both
    tails are negligible. With ``discrete`` it sums over 0, 1, 2, ... instead, ``stop`` is a power of two,
    and the integrand must vanish beyond ``upper``.
    """

    def integrate(
        arguments: Any,
        lower: float,
        upper: float,
        start: float,
        stop: float,
        discrete: bool,
        tolerance: float,
        scratch: tuple[NDArray, NDArray, NDArray, NDArray],
    ) -> float:
        nodes, values, pending, sums = scratch
        heights = values[0]
        for k in range(len(sums)):
            sums[k] = 0.0
        unit = at_start = at_stop = -np.inf  # The sums are in units of exp(unit).
        pending[0, 0], pending[0, 1] = start, stop
        depth = 1
        for _ in range(_MOST_PANELS):
            if depth == 0:
                window = stop - start
                floor = unit + np.log(sums[0] / window) - _NEGLIGIBLE
                if stop < upper and not at_stop < floor:
                    pending[0, 0] = stop
                    pending[0, 1] = stop = stop + window if discrete else min(stop + window, upper)
                elif start > lower and not at_start < floor:
                    pending[0, 1] = start
                    pending[0, 0] = start = max(start - window, lower)
                else:
                    for k in range(1, len(sums)):
                        sums[k] /= sums[0]
                    return unit + np.log(sums[0])
                depth = 1
            depth -= 1
            left, right = pending[depth, 0], pending[depth, 1]
            if depth + 2 > len(pending) or (discrete and right > 2.0**_LONGEST_SUM):
                break
            count = _place_nodes(left, right, stop if stop >= upper else np.inf, discrete, nodes)
            integrand(arguments, nodes[0], count, values)
            at_start = heights[0] if left == start else at_start
            at_stop = heights[count - 1] if right == stop else at_stop
            best = 0
            for i in range(count):
                if np.isnan(heights[i]):
                    return np.nan
                best = i if heights[i] > heights[best] else best
            peak = heights[best]
            if peak == -np.inf:
                continue
            top = max(peak, unit)
            for i in range(count):
                heights[i] = exp(heights[i] - top)
            rescale = exp(unit - top)
            if count == PANEL and right - left > 1e-14 * abs(left):
                mass = sums[0] * rescale
                for i in range(count):
                    mass += nodes[1, i] * heights[i]
                # A large log carries rounding noise that no refinement removes.
                if (right - left) * _roughness(heights) > (tolerance + 1e-14 * abs(peak)) * mass:
                    # The half with the peak goes first: its mass tells how little the other half matters.
                    first, second = (depth + 1, depth) if 2 * best < count else (depth, depth + 1)
                    pending[first, 0], pending[second, 1] = left, right
                    pending[first, 1] = pending[second, 0] = 0.5 * (left + right)
                    depth += 2
                    continue
            unit = top
            for k in range(len(sums)):
                total = sums[k] * rescale
                for i in range(count):
                    if heights[i] > 0.0:
                        total += nodes[1, i] * heights[i] * (values[k, i] if k else 1.0)
                sums[k] = total
        return np.nan

    return helper(integrate)
