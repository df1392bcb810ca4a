"""Lay charts over a posterior: from each mode outward, along the directions in which it is not normal."""

import heapq
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import count

import numpy as np
from numpy.typing import NDArray

from bayesel.inference.optimize.newton import Mode
from bayesel.inference.optimize.objective import Objective
from bayesel.inference.sampling.atlas import Atlas, Chart, Density

_BEND = 0.4  # How far, in standard deviations, a ridge may leave its tangent within a chart's own width.
# In the objective's coordinates, where a change of 1 is large. A hyperparameter rescales others, which no bend shows.
_WIDEST, _WIDEST_HYPER = 0.6, 0.2
_SPACING = 1.5  # In charts' widths.
_DEPTH = 7.0  # A ridge is followed down to this far below its top, in log mass.
_MOST_CHARTS, _MOST_ADDED, _LONELINESS = 150, 25, 4.0
_LEAST_CURVATURE = 1.0

# From a point, and the density that served a neighbour: the density to sample there, and a smooth objective over the
# same first coordinates. Without group effects, the two are one.
type Localiser = Callable[[NDArray, Density], tuple[Density, Objective]]


@dataclass(frozen=True)
class _Site:
    """A chart, with a step along each direction in which others must continue it, and what those steps hold."""

    chart: Chart
    steps: NDArray
    across: NDArray  # A root of the covariance given the place along those directions.

    @property
    def log_mass(self) -> float:
        return self.chart.height + np.log(np.diag(self.chart.root)).sum()


def survey(modes: Sequence[tuple[Density, Mode]], ridges: NDArray, localise: Localiser) -> list[Chart]:
    """``ridges`` marks the coordinates that may be far from normal. The rest are near it, given those."""
    sites = [_site(density, mode, ridges, number) for number, (density, mode) in enumerate(modes)]
    top = max(site.log_mass for site in sites)
    # The mass beyond a mode's own chart is not known yet, so it is given more room.
    sites = [site for site in sites if site.log_mass > top - 2 * _DEPTH]
    order, inverses = count(), [np.linalg.inv(site.chart.root) for site in sites]
    waiting = [(-np.inf, next(order), site, step) for site in sites for step in site.steps]

    def crowding(point: NDArray) -> NDArray:
        """Minus half the squared distance to each chart, in its own widths."""
        gaps = np.einsum("kij,kj->ki", inverses, point - [site.chart.centre for site in sites])
        return -0.5 * (gaps**2).sum(axis=1)

    def is_covered(point: NDArray) -> bool:
        return bool(crowding(point).max() > -0.5 * (0.7 * _SPACING) ** 2)

    while waiting and len(sites) < _MOST_CHARTS:
        _, _, parent, step = heapq.heappop(waiting)
        if is_covered(point := parent.chart.centre + step):
            continue
        # A chain sticks where it is far from every chart, so a lonely tail comes before a crowded middle.
        rank = _LONELINESS * np.logaddexp.reduce(crowding(point)) - parent.log_mass
        if waiting and rank > waiting[0][0]:
            heapq.heappush(waiting, (rank, next(order), parent, step))
            continue
        density, objective = localise(point, parent.chart.density)
        point, value, gradient = _onto_ridge(objective, point, parent.across)
        if not np.isfinite(value) or is_covered(point):
            continue
        place = Mode(objective, point, value, gradient, objective.hessian(point, gradient))
        if not np.isfinite(place.hessian).all():
            continue
        sites.append(site := _site(density, place, ridges, parent.chart.mode))
        inverses.append(np.linalg.inv(site.chart.root))
        top = max(top, site.log_mass)
        for step in site.steps if site.log_mass > top - _DEPTH else ():
            heapq.heappush(waiting, (-np.inf, next(order), site, step))
    return [site.chart for site in sites]


def fill_gaps(atlas: Atlas, points: NDArray, ridges: NDArray, localise: Localiser) -> Atlas:
    """With more charts, at those of some chains' draws where the posterior stands highest above the mixture."""
    mixture = np.array([atlas.log_mixture(point)[0] for point in points])
    far = np.unique(points[np.argsort(mixture)[: len(points) // 20]], axis=0)
    charts = list(atlas.charts)
    nearest = [charts[atlas.nearest(point)] for point in far]
    heights = np.array([localise(point, near.density)[1](point)[0] for point, near in zip(far, nearest, strict=True)])
    for _ in range(_MOST_ADDED):
        worst = np.argmax(excess := heights - [atlas.log_mixture(point)[0] for point in far])
        point, near, heights[worst] = far[worst], nearest[worst], -np.inf
        if not excess[worst] > atlas.charts[0].height - atlas.log_mixture(atlas.charts[0].centre)[0] + 2:
            break
        density, objective = localise(point, near.density)
        precision = np.linalg.inv(near.root @ near.root.T)[np.ix_(~ridges, ~ridges)]
        rest = np.eye(len(point))[:, ~ridges] @ np.linalg.cholesky(np.linalg.inv(precision))
        point, value, gradient = _onto_ridge(objective, point, rest)
        if np.isfinite(
            (place := Mode(objective, point, value, gradient, objective.hessian(point, gradient))).hessian
        ).all():
            charts.append(_site(density, place, ridges, near.mode).chart)
            atlas = Atlas(tuple(charts))
    return atlas


def _onto_ridge(objective: Objective, point: NDArray, across: NDArray) -> tuple[NDArray, float, NDArray]:
    """Newton's steps with a neighbour's curvature, which is near enough."""
    (value, gradient), length = objective(point), 1.0
    for _ in range(12):
        slope = gradient @ across
        if not slope @ slope > 0.02:
            break
        found = objective(trial := point + length * across @ slope)
        if found[0] > value:
            point, (value, gradient) = trial, found
        else:
            length /= 3
    return point, value, gradient


def _site(density: Density, place: Mode, ridges: NDArray, mode: int) -> _Site:
    precision, identity = -np.nan_to_num(place.hessian), np.eye(len(place.point))
    space = place.objective.space
    widest = np.where(np.isin(space.free, space.layout.of_kind("hyper")), _WIDEST_HYPER, _WIDEST)[ridges]
    curvatures, vectors = np.linalg.eigh(precision[np.ix_(~ridges, ~ridges)])
    rest = identity[:, ~ridges] @ vectors / np.sqrt(np.maximum(np.abs(curvatures), _LEAST_CURVATURE))
    tangents = identity[:, ridges] - rest @ rest.T @ precision[:, ridges]  # The rest follow their conditional mode.
    curvatures, vectors = np.linalg.eigh((tangents * widest).T @ precision @ (tangents * widest))
    tangents, natural = tangents * widest @ vectors, 1 / np.sqrt(np.maximum(np.abs(curvatures), 1))
    widths = natural.copy()

    def bend(k: int) -> float:
        root, errors = np.column_stack([tangents * widths, rest]), []
        for step in (widths[k] * tangents[:, k], -widths[k] * tangents[:, k]):
            surprise = place.objective(place.point + step)[1] - place.gradient + precision @ step
            errors.append(np.linalg.norm(surprise @ root))
        return float(np.nan_to_num(np.max(errors), nan=100, posinf=100))

    for k in range(len(widths)):
        for _ in range(4):
            if (found := bend(k)) < 1.25 * _BEND:
                break
            widths[k] *= max(np.sqrt(_BEND / found), 0.2)
    root = np.column_stack([tangents * widths, rest])
    # A chart is the whole story only in a direction where it is as wide as the posterior, and sits at its top.
    unfinished = (widths < natural) | (curvatures < 1) | (np.abs(place.gradient @ tangents * widths) > 0.5)
    unfinished = np.r_[unfinished, np.zeros(rest.shape[1], bool)]
    upper = np.linalg.qr(root.T, mode="r")
    chart = Chart(density, place.point, upper.T * np.sign(np.diag(upper)), place.value, mode)
    return _Site(chart, _SPACING * np.vstack([root.T[unfinished], -root.T[unfinished]]), root[:, ~unfinished])
