"""Maps from unconstrained vectors to bounded values, ordered values and correlations.

They are PyMC transforms too, so ``pymc_model`` and our own fits use the same ones. Each acts on the last axis.
"""

import math
from dataclasses import dataclass

import numpy as np
import pytensor.tensor as pt
from pymc.distributions.transforms import Transform

from bayesel.correlations import Pair, earlier_neighbours
from bayesel.ops.kernel_op import Tensor


class Bijection(Transform):
    """A transform that gets its values and its log Jacobian from one pass."""

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        raise NotImplementedError

    def backward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.constrain(value)[0]

    def log_jac_det(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self.constrain(value)[1]


@dataclass(frozen=True)
class Bounded(Bijection):
    lower: float = -math.inf
    upper: float = math.inf
    name = "bounded"

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        if math.isfinite(self.upper - self.lower):
            half = (self.upper - self.lower) / 2
            return _affine(pt.tanh(free), half, self.lower + half), _affine(pt.log(pt.cosh(free)), -2, math.log(half))
        if math.isfinite(self.lower):
            return _affine(pt.exp(free), 1, self.lower), free
        if math.isfinite(self.upper):
            return self.upper - pt.exp(-free), -free
        return free, pt.zeros_like(free)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        above = pt.log(value - self.lower) if math.isfinite(self.lower) else 0
        below = pt.log(self.upper - value) if math.isfinite(self.upper) else 0
        if math.isfinite(self.upper - self.lower):
            return (above - below) / 2
        return value if self == Bounded() else above - below


def _affine(x: Tensor, slope: float, shift: float) -> Tensor:
    x = x if slope == 1 else x * np.float64(slope)
    return x if shift == 0 else x + np.float64(shift)


@dataclass(frozen=True)
class Increasing(Bijection):
    """The first value as it is and the log of each gap, then squeezed within bounds."""

    bounds: Bounded = Bounded()
    name = "increasing"

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        rising = pt.cumsum(pt.concatenate([free[..., :1], pt.exp(free[..., 1:])], axis=-1), axis=-1)
        values, log_jacobian = self.bounds.constrain(rising)
        return values, log_jacobian.sum(axis=-1) + free[..., 1:].sum(axis=-1)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        rising = self.bounds.forward(value)
        return pt.concatenate([rising[..., :1], pt.log(rising[..., 1:] - rising[..., :-1])], axis=-1)


@dataclass(frozen=True)
class Correlations(Bijection):
    """Free correlations as the tanh of partial correlations, so that the matrix is always positive definite.

    Variables join one at a time. Each is placed against those before it with which it has a correlation, fixed
    ones first, and is independent of the others given those.
    """

    free: tuple[Pair, ...]
    fixed: tuple[tuple[Pair, float], ...] = ()
    name = "partial"

    def constrain(self, free: Tensor) -> tuple[Tensor, Tensor]:
        return self._walk(free, constraining=True)

    def forward(self, value: Tensor, *inputs: Tensor) -> Tensor:
        return self._walk(value, constraining=False)[0]

    def _walk(self, source: Tensor, constraining: bool) -> tuple[Tensor, Tensor]:
        if source.ndim > 1:
            return pt.vectorize(lambda row: self._walk(row, constraining), "(k)->(k),()")(source)
        fixed = dict(self.fixed)
        neighbours = earlier_neighbours([*fixed, *self.free])
        order, size = list(neighbours), len(neighbours)
        factor = pt.as_tensor(np.eye(size)[:0])  # Its rows are unit vectors whose products are the correlations.
        found, slots, log_jacobian = [], [], pt.as_tensor(np.float64(0))
        for count, (variable, earlier) in enumerate(neighbours.items()):
            pairs = {other: (min(other, variable), max(other, variable)) for other in earlier}
            earlier = sorted(earlier, key=lambda other: pairs[other] not in fixed)
            known = np.array([fixed[pairs[other]] for other in earlier if pairs[other] in fixed])
            own = [self.free.index(pairs[other]) for other in earlier[len(known) :]]
            mine = pt.stack([source[k] for k in own]) if own else None
            row, room = pt.as_tensor(np.zeros(size)), pt.as_tensor(np.float64(1))
            if earlier:
                if earlier == order[:count]:
                    root, basis = factor[:, :count], np.eye(size)[:count]
                else:
                    rows = factor[[order.index(other) for other in earlier]]
                    root = pt.linalg.cholesky(rows @ rows.T)
                    basis = _solve(root, rows)
                loadings = _solve(root[: len(known), : len(known)], known) if len(known) else pt.as_tensor(known)
                room = 1 - (loadings**2).sum()
                if own and constraining:
                    log_shrink = -pt.log(pt.cosh(mine))
                    log_room = 0.5 * pt.log(room) + pt.dot(np.tri(len(own), k=-1), log_shrink)
                    loadings = pt.concatenate([loadings, pt.tanh(mine) * pt.exp(log_room)])
                    room = room * pt.exp(2 * log_shrink.sum())
                    log_jacobian += (
                        pt.log(pt.stack([root[k, k] for k in range(len(known), len(earlier))]))
                        + log_room
                        + 2 * log_shrink
                    ).sum()
                    found.append(pt.dot(root, loadings)[len(known) :])
                elif own:
                    loadings = _solve(root, pt.concatenate([known, mine]))
                    left = 1 - pt.cumsum(loadings**2)
                    found.append(pt.arctanh(loadings / pt.sqrt(left + loadings**2))[len(known) :])
                    room = left[-1]
                row = pt.dot(loadings, basis)
            factor = pt.concatenate([factor, (row + pt.sqrt(room) * np.eye(size)[count])[None]])
            slots += own
        # Fixed correlations can leave no room. Their NaN then marks the point as impossible.
        return pt.dot(np.eye(len(slots))[:, slots], pt.concatenate(found)) + 0 * factor.sum(), log_jacobian


def _solve(root: Tensor, values: Tensor) -> Tensor:
    return pt.linalg.solve_triangular(root, values, lower=True, check_finite=False)
