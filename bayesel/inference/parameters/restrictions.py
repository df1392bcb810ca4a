"""Fixed values and linear constraints, solved for the parameters that they determine."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayesel.errors import SpecificationError
from bayesel.inference.parameters.layout import Layout

type Constraint = tuple[Mapping[int, float], float]
type NamedConstraint = tuple[Mapping[str, float], float]


def as_constraint(item: object) -> NamedConstraint | None:
    """A user's pair of weights and total, or None if it is something else."""
    match item:
        case (Mapping() as weights, int() | float() | np.number() as total) if np.isfinite(total):
            return weights, float(total)
    return None


@dataclass(frozen=True)
class Restrictions:
    """``theta = base``, then ``theta[free] = values``, then ``theta[tied] += loadings @ theta[drivers]``."""

    base: NDArray
    free: NDArray
    tied: NDArray
    drivers: NDArray
    loadings: NDArray

    @property
    def fixed(self) -> NDArray:
        return np.setdiff1d(np.arange(len(self.base)), np.r_[self.free, self.tied])

    def tie(self, theta: NDArray) -> NDArray:
        """Fill in the tied parameters from the free ones, in place."""
        if len(self.tied):
            theta[..., self.tied] = self.base[self.tied] + theta[..., self.drivers] @ self.loadings.T
        return theta


def restrict(
    layout: Layout, fixed: Mapping[int, float], constraints: Sequence[Constraint], keep_free: Collection[int] = ()
) -> Restrictions:
    """Eliminate one parameter for each constraint: an intercept if possible, and one of ``keep_free`` last."""
    size = len(layout)
    base = np.zeros(size)
    base[list(fixed)] = list(fixed.values())
    system = np.zeros((len(constraints), size + 1))
    for row, (weights, total) in zip(system, constraints, strict=True):
        row[list(weights)], row[-1] = list(weights.values()), total
    magnitude = np.abs(system * np.r_[layout.unit, 1.0]).max(axis=1, initial=0.0)
    system[:, -1] -= system[:, :-1] @ base
    system[:, list(fixed)] = 0.0

    pivots: dict[int, int] = {}
    for number, row in enumerate(system):
        row[np.abs(row * np.r_[layout.unit, 1.0]) <= 1e-12 * magnitude[number]] = 0.0
        if not (candidates := np.flatnonzero(row[:-1]).tolist()):
            if row[-1]:
                raise SpecificationError(f"Constraint {number + 1} contradicts the other constraints or fixed=.")
            continue
        pivot = max(candidates, key=lambda p: (p not in keep_free, layout.names[p].endswith("Intercept]"), p))
        row /= row[pivot]
        others = np.arange(len(system)) != number
        system[others] -= np.outer(system[others, pivot], row)
        pivots[pivot] = number
    solved = system[list(pivots.values())]
    base[list(pivots)] = solved[:, -1]
    free = np.setdiff1d(np.arange(size), [*fixed, *pivots]).astype(int)
    drivers = free[solved[:, free].any(axis=0)]
    moving = solved[:, drivers].any(axis=1)
    return Restrictions(base, free, np.array(list(pivots), int)[moving], drivers, -solved[moving][:, drivers])
