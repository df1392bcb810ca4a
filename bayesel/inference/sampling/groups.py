"""The posterior of a model with group effects, in coordinates that NUTS can cross with a diagonal mass over them.

Each group's effects are standardised against a normal approximation of their distribution given everything else.
The approximation only chooses the coordinates: the density is exact however poor it is.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayesel.inference.optimize.modes import Detour, displace
from bayesel.inference.optimize.newton import LOOSE, Mode, climb
from bayesel.inference.optimize.objective import Objective, differenced
from bayesel.inference.parameters.hierarchy import Hierarchy, conditional_map
from bayesel.inference.sampling.atlas import Density

_STEP = 1e-5
_ROUNDS, _SETTLED = 6, 0.02


@dataclass(frozen=True)
class _Approximation:
    """Each group's log-likelihood has slope ``pull + coupling @ point - curvature @ effects``."""

    pull: NDArray
    coupling: NDArray
    curvature: NDArray


class Grouped:
    """A density of the objective's point followed by every hierarchy's z."""

    def __init__(self, objective: Objective, hierarchies: Sequence[Hierarchy], point: NDArray, theta: NDArray) -> None:
        """Approximate the likelihood around this point, with the group effects of ``theta``."""
        self.objective, self.hierarchies = objective, hierarchies
        self._ends = np.cumsum([len(objective), *(hierarchy.effects.size for hierarchy in hierarchies)])
        effects = np.concatenate([hierarchy.effects.ravel() for hierarchy in hierarchies])

        def slope(at: NDArray, moved: NDArray = effects[:0], step: float = 0.0) -> NDArray:
            values = objective.theta(at)
            values[effects] = theta[effects]
            values[moved] += step
            return objective.likelihood.total(values)[1]

        base = slope(point)
        # Groupings share the work of offsetting a change in the other parameters.
        coupling = np.stack([slope(point + _STEP * unit) - base for unit in np.eye(len(point))], -1) / (
            _STEP * len(hierarchies)
        )
        self._approximations = []
        for hierarchy in hierarchies:
            own, steps = hierarchy.effects, _STEP * objective.space.layout.unit[hierarchy.sigma]
            # A row is in one group, so one difference serves all the groups of a component.
            rows = np.array(
                [(base - slope(point, part, step))[own] / step for part, step in zip(own, steps, strict=True)]
            )
            scales = np.outer(steps, steps)
            values, vectors = np.linalg.eigh((rows + rows.transpose(1, 0, 2)).T * scales / 2)
            curvature = np.ascontiguousarray(
                ((vectors * np.abs(values)[:, None]) @ vectors.transpose(0, 2, 1) / scales).T
            )
            pull = base[own] + (curvature * theta[own]).sum(axis=1) - coupling[own] @ point
            self._approximations.append(_Approximation(pull, coupling[own], curvature))

    def __len__(self) -> int:
        return int(self._ends[-1])

    def _fill(self, theta: NDArray, point: NDArray) -> Sequence[tuple[NDArray, ...]]:
        """Write the effects into theta, and return the arguments that gave them."""
        arguments, shared = [], point[: self._ends[0]]
        for k, (hierarchy, near) in enumerate(zip(self.hierarchies, self._approximations, strict=True)):
            z = point[self._ends[k] : self._ends[k + 1]].reshape(hierarchy.effects.shape)
            arguments.append(
                (theta[hierarchy.sigma], theta[hierarchy.rho], z, near.pull + near.coupling @ shared, near.curvature)
            )
            (theta[hierarchy.effects],) = conditional_map(len(z))[0](*arguments[-1])
        return arguments

    def theta(self, point: NDArray) -> NDArray:
        theta = self.objective.theta(point[: self._ends[0]])
        self._fill(theta, point)
        return theta

    @np.errstate(all="ignore")
    def __call__(self, point: NDArray) -> tuple[float, NDArray]:
        gradient = np.zeros(len(self))

        def total(theta: NDArray) -> tuple[float, NDArray]:
            arguments = self._fill(theta, point)
            value, d_theta = self.objective.likelihood.total(theta)
            for k, (hierarchy, near) in enumerate(zip(self.hierarchies, self._approximations, strict=True)):
                pullback = conditional_map(len(hierarchy.sigma))[1]
                log_prior, d_sigma, d_rho, d_z, d_pull = pullback(*arguments[k], d_theta[hierarchy.effects])
                value += log_prior
                d_theta[hierarchy.sigma], d_theta[hierarchy.rho] = d_sigma, d_rho
                gradient[self._ends[k] : self._ends[k + 1]] = d_z.ravel()
                gradient[: self._ends[0]] += d_pull.ravel() @ near.coupling.reshape(d_pull.size, -1)
            return value, d_theta

        value, d_shared = self.objective.evaluate(point[: self._ends[0]], total)
        gradient[: self._ends[0]] += d_shared
        return value, gradient


class _Marginal(Objective):
    """About the posterior of the other parameters: the density's mean at two opposite points where each z is 1 or -1.

    At z = 0 it would miss how the groups' curvature changes, and so lie several standard deviations off.
    """

    def __init__(self, density: Grouped) -> None:
        vars(self).update(vars(density.objective), curved=np.arange(len(density.objective)))
        self._density = density
        self._signs = np.random.default_rng(0).choice([-1.0, 1.0], len(density) - len(density.objective))

    def __call__(self, point: NDArray) -> tuple[float, NDArray]:
        (first, slope), (second, other) = (self._density(np.r_[point, z]) for z in (self._signs, -self._signs))
        return (first + second) / 2, (slope + other)[: len(point)] / 2

    def hessian(self, point: NDArray, gradient: NDArray | None = None) -> NDArray:
        return differenced(lambda at: self(at)[1], point, self(point)[1] if gradient is None else gradient)


def localise(point: NDArray, near: Density) -> tuple[Grouped, Objective]:
    """Approximate the groups again at this point, from where an earlier approximation puts their effects."""
    assert isinstance(near, Grouped)
    density = Grouped(near.objective, near.hierarchies, point, near.theta(np.pad(point, (0, len(near) - len(point)))))
    return density, _Marginal(density)


def settle(point: NDArray, near: Grouped, held: NDArray) -> tuple[Grouped, Mode]:
    """Alternate between approximating and climbing."""
    for _ in range(_ROUNDS):
        near, marginal = localise(before := point, near)
        point, value, gradient = climb(marginal, point, held, 10 * LOOSE)
        if np.abs(point - before).max() < _SETTLED:
            break
    return near, Mode(marginal, point, value, gradient, marginal.hessian(point, gradient))


def find_modes(
    pooled: Mode, hierarchies: Sequence[Hierarchy], detours: Sequence[Detour], always_held: NDArray
) -> list[tuple[Grouped, Mode]]:
    """From the mode without group effects, and then by each detour. The highest comes first."""
    objective = pooled.objective
    # The pooled fit says nothing of the groups' scales and correlations, so those go back to their starts.
    own = np.concatenate([np.r_[hierarchy.sigma, hierarchy.rho] for hierarchy in hierarchies])
    point = np.where(np.isin(objective.space.free, own), 0.0, pooled.point)
    found = [settle(point, Grouped(objective, hierarchies, point, objective.theta(point)), always_held)]
    for detour in detours:
        near, (point, held) = found[0][0], displace(objective, found[0][1].point, detour)
        if held.any():
            near, far = settle(point, near, held | always_held)
            near, mode = settle(far.point, near, always_held)
            gaps = [(mode.point - other.point) @ other.hessian @ (other.point - mode.point) for _, other in found]
            found += [(near, mode)] if np.isfinite(mode.value) and min(gaps) > 1 else []
    return sorted(found, key=lambda item: -item[1].value)
