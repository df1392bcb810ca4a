"""The map between unconstrained coordinates and the parameter vector."""

from collections.abc import Iterator, Sequence
from functools import cached_property, lru_cache
from itertools import groupby
from typing import NamedTuple

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray

from bayesel.correlations import has_cycle
from bayesel.errors import SpecificationError, listing
from bayesel.inference.parameters.layout import Block, Layout
from bayesel.inference.parameters.restrictions import Restrictions
from bayesel.inference.parameters.transforms import Bijection, Bounded, Correlations, Increasing
from bayesel.ops.interpreter import Function, interpret

_WALL = 7.0  # The inverse tanh of 1 - 1.7e-6. A parameter this near its bound is taken to be on it.


class _Maps(NamedTuple):
    constrain: Function
    pullback: Function
    release: Function


@lru_cache(maxsize=256)
def _maps(parts: tuple[tuple[Bijection, int], ...]) -> _Maps:
    """Functions of one vector for each part. Pulling back adds ``weight`` times the log Jacobian."""
    inputs = [pt.dvector(shape=(size,)) for _, size in parts]
    cotangents, weight = [x.type() for x in inputs], pt.dscalar()
    values, jacobians = zip(*(part.constrain(x) for (part, _), x in zip(parts, inputs, strict=True)), strict=True)
    log_jacobian = weight * pt.add(*(jacobian.sum() for jacobian in jacobians))
    total = log_jacobian + pt.add(*((x * y).sum() for x, y in zip(values, cotangents, strict=True)))
    return _Maps(
        interpret(inputs, values),
        interpret([weight, *inputs, *cotangents], [log_jacobian, *pt.grad(total, inputs)]),
        interpret(inputs, [part.forward(x) for (part, _), x in zip(parts, inputs, strict=True)]),
    )


class Space:
    """One coordinate for each free parameter, in the same order. Those of the ``idle`` kinds stay at zero.

    ``lower`` and ``upper`` may be narrower than the layout's own bounds, to follow a prior's support.
    """

    def __init__(
        self,
        layout: Layout,
        restrictions: Restrictions,
        lower: NDArray,
        upper: NDArray,
        idle: Sequence[str] = ("effects", "hyper"),
    ) -> None:
        self.layout, self.restrictions, self.lower, self.upper = layout, restrictions, lower, upper
        self.free = np.setdiff1d(restrictions.free, layout.of_kind(*idle))
        self.parts = [part for block in layout.blocks.values() for part in self._parts(block)]
        self._slots = [np.searchsorted(self.free, positions) for _, positions in self.parts]

    def __len__(self) -> int:
        return len(self.free)

    def __getstate__(self) -> dict:
        return {key: value for key, value in vars(self).items() if key != "_maps"}

    @cached_property
    def _maps(self) -> _Maps:
        return _maps(tuple((part, len(positions)) for part, positions in self.parts))

    def _parts(self, block: Block) -> Iterator[tuple[Bijection, NDArray]]:
        positions, base = self.layout[block.name], self.restrictions.base
        is_free = np.isin(positions, self.free)
        free = positions[is_free]
        if not len(free):
            return
        if block.kind == "cuts":
            for moves, run in groupby(positions.tolist(), key=free.__contains__):
                if moves:
                    own = np.array(list(run))
                    below = base[own[0] - 1] if own[0] > positions[0] else -np.inf
                    above = base[own[-1] + 1] if own[-1] < positions[-1] else np.inf
                    bounds = Bounded(max(below, self.lower[own].min()), min(above, self.upper[own].max()))
                    yield Increasing(bounds), own
        elif block.kind == "correlation" and has_cycle(block.pairs + block.zeros):
            elements = list(zip(block.pairs, base[positions].tolist(), is_free, strict=True))
            fixed = [(pair, 0.0) for pair in block.zeros] + [(pair, r) for pair, r, moves in elements if not moves]
            yield Correlations(tuple(pair for pair, _, moves in elements if moves), tuple(fixed)), free
        else:
            limits = [
                Bounded(*bounds) for bounds in zip(self.lower[free].tolist(), self.upper[free].tolist(), strict=True)
            ]
            for bounds in dict.fromkeys(limits):
                if bounds != Bounded():
                    yield bounds, free[[limit == bounds for limit in limits]]

    @cached_property
    def straight(self) -> NDArray:
        """Which coordinates move parameters in proportion. A first cut point does: it shifts all the others too."""
        straight = np.ones(len(self), bool)
        for (part, _), slots in zip(self.parts, self._slots, strict=True):
            straight[slots[1:] if part == Increasing() else slots] = False
        return straight

    def at_wall(self, point: NDArray) -> NDArray:
        """Which coordinates have as good as reached an end of their parameter's range."""
        two_sided = np.isfinite(self.upper - self.lower)[self.free]  # These are the inverse tanh of a place.
        return np.where(two_sided, np.abs(point) > _WALL, point > self._endless)

    @cached_property
    def _endless(self) -> NDArray:
        return np.log((self.layout.endless - self.lower)[self.free])

    def constrain(self, point: NDArray) -> NDArray:
        theta = self.restrictions.base.copy()
        theta[self.free] = point
        if self.parts:
            values = self._maps.constrain(*[point[slots] for slots in self._slots])
            for (_, positions), value in zip(self.parts, values, strict=True):
                theta[positions] = value
        return self.restrictions.tie(theta)

    def pullback(self, point: NDArray, d_theta: NDArray, jacobian: bool) -> tuple[float, NDArray]:
        """The log Jacobian (or zero), and the gradient in the coordinates with that term added."""
        tied = self.restrictions
        if len(tied.tied):
            d_theta = d_theta.copy()
            d_theta[tied.drivers] += d_theta[tied.tied] @ tied.loadings
        gradient = d_theta[self.free]
        if not self.parts:
            return 0.0, gradient
        log_jacobian, *parts = self._maps.pullback(
            np.float64(jacobian), *[point[slots] for slots in self._slots], *[gradient[slots] for slots in self._slots]
        )
        for slots, part in zip(self._slots, parts, strict=True):
            gradient[slots] = part
        return log_jacobian, gradient

    def release(self, theta: NDArray) -> NDArray:
        """The coordinates of a parameter vector. They are not finite where it is outside the space."""
        point = theta[self.free]
        if self.parts:
            values = self._maps.release(*[theta[positions] for _, positions in self.parts])
            for slots, value in zip(self._slots, values, strict=True):
                point[slots] = value
        return point

    def inside(self, theta: NDArray) -> NDArray:
        """The coordinates of ``theta``, with those that are impossible moved to somewhere valid."""
        step = 0.1 * np.minimum(self.layout.unit, self.upper - self.lower)
        theta = np.where(
            theta <= self.lower, self.lower + step, np.where(theta >= self.upper, self.upper - step, theta)
        )
        point = self.release(theta)
        return np.where(np.isfinite(point), point, 0.0)

    def check(self, theta: NDArray, argument: str, closed: bool = False) -> None:
        """Refuse values outside the space. With ``closed``, allow a lower bound that is itself a valid value."""
        bad = self.free[~np.isfinite(self.release(theta))]
        on_bound = [
            p for name, block in self.layout.blocks.items() if closed and block.closed for p in self.layout[name]
        ]
        if names := [self.layout.names[p] for p in bad if not (p in on_bound and theta[p] == self.lower[p])]:
            raise SpecificationError(
                f"{argument} gives impossible values for {listing(names)}. Scales must be positive, cut points "
                "increasing, and correlations inside (-1, 1) and positive definite together."
            )
