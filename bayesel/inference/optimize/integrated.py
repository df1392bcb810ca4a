"""The modes of a likelihood whose group effects are integrated out."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self, cast

import numpy as np
from numpy.typing import NDArray

from bayesel.inference.bound_graph import BoundGraph
from bayesel.inference.integration.marginal import Integration, Marginal
from bayesel.inference.optimize import modes
from bayesel.inference.optimize.modes import Plan
from bayesel.inference.optimize.newton import Mode, summit
from bayesel.inference.optimize.objective import Objective, differenced

_SCOUTS, _FEWEST_UNITS = 1500, 100
_STEP = 1e-4


class IntegratedObjective(Objective):
    """Another objective's coordinates and prior, with the marginal likelihood."""

    def __init__(self, plain: Objective, marginal: Marginal, build: Callable[[BoundGraph], Marginal]) -> None:
        vars(self).update(vars(plain))
        self.marginal, self._build = marginal, build
        self.noise = max(plain.noise, (5 if marginal.nodes > 1 else 1e-3) * marginal.tolerance)

    def with_nodes(self, nodes: int) -> Self:
        return type(self)(self, replace(self.marginal, nodes=nodes), self._build)

    def reweighted(self, factors: NDArray) -> Self:
        units = self.marginal.nesting.clusters.codes
        weights = self.marginal.weights * np.bincount(units, factors) / np.bincount(units)
        return type(self)(self, replace(self.marginal, weights=weights), self._build)

    def scout(self, count: int) -> Self:
        """Whole units."""
        units, share = self.marginal.nesting.clusters, min(count, _SCOUTS) / len(self.likelihood)
        if 2 * (wanted := max(int(share * len(units)), _FEWEST_UNITS)) >= len(units):
            return self
        chosen = np.isin(units.codes, np.random.default_rng(0).choice(len(units), wanted, replace=False))
        marginal = self._build(rows := self.likelihood.take(chosen))
        factor = self.total_weight / rows.weights.sum()
        other = self.on(replace(rows, weights=factor * rows.weights))
        other.marginal = replace(marginal, weights=factor * marginal.weights)
        return other

    @property
    def hessian_cost(self) -> int:
        return 2 * len(self)

    @np.errstate(all="ignore")
    def __call__(self, point: NDArray) -> tuple[float, NDArray]:
        return self.evaluate(point, self.marginal.total)

    def hessian(self, point: NDArray, gradient: NDArray | None = None) -> NDArray:
        return differenced(lambda at: self(at)[1], point, gradient)

    def scores(self, point: NDArray) -> NDArray:
        """A unit's score is shared evenly among its rows."""
        steps = _STEP * np.eye(len(self))
        high, low = ([self.marginal.by_row(self.theta(point + step)) for step in sign * steps] for sign in (1, -1))
        return (np.array(high) - low) / (2 * _STEP)


@dataclass(frozen=True)
class IntegratedMode(Mode):
    integration: Integration

    @cached_property
    def theta(self) -> NDArray:
        """With the effects at their conditional mode."""
        theta, marginal = self.objective.theta(self.point), cast(IntegratedObjective, self.objective).marginal
        given = marginal.conditional(theta)
        return theta if given is None else marginal.nesting.with_effects(theta, given.mode, theta)


def integrated_modes(objective: IntegratedObjective, plan: Plan, search: bool, given_start: bool) -> list[Mode]:
    """Search by Laplace's approximation, and finish each mode with as many nodes as it needs."""
    found: list[Mode] = []
    for rough in modes.find_modes(objective, plan, search, given_start):
        mode = _finish(objective, rough)
        if not any(modes.is_same(other, mode.point, mode.value) for other in found):
            found.append(mode)
    return modes.ranked(found)


def _finish(objective: IntegratedObjective, mode: Mode) -> Mode:
    nodes = 1
    while (integration := objective.marginal.settle(mode.theta, nodes)).nodes > nodes:
        nodes = integration.nodes
        mode = summit(objective.with_nodes(nodes), mode.point, mode.hessian)
    return IntegratedMode(mode.objective, mode.point, mode.value, mode.gradient, mode.hessian, integration)
