"""A posterior that no one normal describes, covered by many: one for each mode, and a string along each bent ridge.

The chain's state is a chart and a point that is standard normal in it. Its density is the posterior's, times that
chart's share of the mixture there. The shares sum to 1, so the point follows the posterior exactly, however poor the
charts are. NUTS moves within a chart, and a Metropolis step carries the standardised point to another.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
from numpy.typing import NDArray

_DEFENCE = 0.15  # The share of proposals that is spread evenly over the modes, in case the weights are wrong.
_log_sum = np.logaddexp.reduce  # SciPy's would load the JAX that ArviZ imports lazily, which threads can race to do.


class Density(Protocol):
    def __len__(self) -> int: ...
    def __call__(self, point: NDArray, /) -> tuple[float, NDArray]: ...
    def theta(self, point: NDArray, /) -> NDArray: ...


@dataclass(frozen=True)
class Chart:
    """A normal over a density's first coordinates. The others are group effects, which it standardises itself."""

    density: Density
    centre: NDArray
    root: NDArray  # Triangular, so that a standardised point means much the same in every chart.
    height: float  # The log posterior at the centre, with any group effects integrated out.
    mode: int  # The number of the mode that it was reached from.


@dataclass(frozen=True)
class Atlas:
    charts: Sequence[Chart]

    @cached_property
    def _standardising(self) -> tuple[NDArray, NDArray, NDArray]:
        """For all the charts at once: a matrix and a vector that standardise a point, and their log Jacobians."""
        inverses = np.linalg.inv([chart.root for chart in self.charts])
        shifts = np.concatenate([inverse @ chart.centre for inverse, chart in zip(inverses, self.charts, strict=True)])
        return inverses.reshape(len(shifts), -1), shifts, np.linalg.slogdet(inverses)[1]

    def _log_normals(self, point: NDArray) -> tuple[NDArray, NDArray]:
        matrix, shifts, log_jacobians = self._standardising
        z = (matrix.dot(point) - shifts).reshape(len(self.charts), -1)
        return log_jacobians - 0.5 * (z * z).sum(axis=1), z

    @cached_property
    def log_weights(self) -> NDArray:
        """They make the mixture as high as the posterior at each centre, by Richardson and Lucy's iteration."""
        heights = np.array([chart.height for chart in self.charts])
        normals = np.array([self._log_normals(chart.centre)[0] for chart in self.charts])
        weights = heights - _log_sum(normals, axis=1)
        for _ in range(20):
            missed = heights - _log_sum(normals + weights, axis=1)
            weights += _log_sum(normals + missed[:, None], axis=0) - _log_sum(normals, axis=0)
        return weights - _log_sum(weights)

    @cached_property
    def modes(self) -> NDArray:
        return np.array([chart.mode for chart in self.charts])

    @cached_property
    def proposal(self) -> NDArray:
        weights = np.exp(self.log_weights)
        within = np.exp(self.log_weights - [_log_sum(self.log_weights[self.modes == k]) for k in self.modes])
        return (1 - _DEFENCE) * weights + _DEFENCE * within / within.sum()

    def nearest(self, point: NDArray) -> int:
        return int(np.argmax(self._log_normals(point)[0] + self.log_weights))

    def log_mixture(self, point: NDArray) -> tuple[float, NDArray]:
        """The value and the gradient."""
        normals, z = self._log_normals(point)
        normals += self.log_weights
        shares = np.exp(normals - (top := normals.max()))
        total = shares.sum()
        return top + np.log(total), -(z * shares[:, None]).ravel().dot(self._standardising[0]) / total


class Traveller:
    """One chain's place in an atlas, and the density of standardised points there."""

    def __init__(self, atlas: Atlas, chain: int) -> None:
        """Chains start in different modes, so that R-hat can see it if they fail to mix."""
        modes = np.unique(atlas.modes)
        self.atlas, self.place = atlas, int(np.argmax(atlas.modes == modes[chain % len(modes)]))
        self._thresholds = np.cumsum(atlas.proposal)[:-1]

    def __len__(self) -> int:
        return len(self.atlas.charts[0].density)

    def _point(self, z: NDArray) -> NDArray:
        chart, point = self.atlas.charts[self.place], z.copy()
        point[: len(chart.centre)] = chart.centre + chart.root.dot(z[: len(chart.centre)])
        return point

    def theta(self, z: NDArray) -> NDArray:
        return self.atlas.charts[self.place].density.theta(self._point(z))

    @np.errstate(all="ignore")
    def __call__(self, z: NDArray) -> tuple[float, NDArray]:
        """Up to the chart's log weight."""
        chart, point = self.atlas.charts[self.place], self._point(z)
        size = len(chart.centre)
        (value, gradient), (mixture, slope) = chart.density(point), self.atlas.log_mixture(point[:size])
        gradient[:size] = (gradient[:size] - slope).dot(chart.root) - z[:size]
        return value - mixture - 0.5 * z[:size].dot(z[:size]), gradient

    def log_posterior(self, z: NDArray, value: float) -> float:
        """From this density's value at the same point."""
        size = len(self.atlas.charts[0].centre)
        return value + self.atlas.log_mixture(self._point(z)[:size])[0] + 0.5 * z[:size].dot(z[:size])

    def jump(self, z: NDArray, value: float, rng: np.random.Generator) -> tuple[float, NDArray] | None:
        """Propose another chart. If it is accepted, give the value and the gradient there."""
        atlas, old, new = self.atlas, self.place, int(np.searchsorted(self._thresholds, rng.random()))
        if new == old:
            return None
        self.place = new
        found = self(z)
        odds = atlas.log_weights[new] - atlas.log_weights[old] + np.log(atlas.proposal[old] / atlas.proposal[new])
        if found[0] - value + odds > -rng.exponential() and np.isfinite(found[1]).all():
            return found
        self.place = old
        return None
