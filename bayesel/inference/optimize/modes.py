"""Find the modes of a log-density, highest first."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from bayesel.errors import DataError
from bayesel.inference.optimize.newton import LOOSE, Mode, climb, summit
from bayesel.inference.optimize.objective import Objective

type Detour = Mapping[int, float]  # Coordinates, by the positions of their parameters.

_SAME = 0.05  # Two tops are one mode if the curvature puts them this near in log density.


@dataclass(frozen=True)
class Plan:
    """How a model wants to be climbed.

    Each of ``stages`` lists parameters to hold at their start while the others move. Each of ``detours`` sets some
    parameters' coordinates far from the first mode, lets the others adapt, and then frees them all.
    ``ridges`` are the parameters whose posterior may be far from normal, while the rest are near it given those.
    """

    stages: Sequence[NDArray] = ()
    detours: Sequence[Detour] = ()
    scouts: int = 4000  # On much more data than this, the rough work is done on so many rows.
    ridges: Sequence[int] = ()


def find_modes(objective: Objective, plan: Plan, search: bool, given_start: bool) -> list[Mode]:
    """A given start replaces the plan's stages, and is always climbed from on all of the rows."""
    detours = plan.detours if search else ()
    scout = objective if given_start and not detours else objective.scout(plan.scouts)
    _check_start(scout)
    point = np.zeros(len(objective))
    for stage in () if given_start else plan.stages:
        point = climb(scout, point, np.isin(objective.space.free, stage), LOOSE)[0]
    modes = [summit(scout, point)]
    _explore(modes, scout, point, detours)
    if scout is not objective:
        scouted, modes = modes, _finish(objective, modes, point, given_start)
        if not _represents(scouted[0], modes[0]):
            _explore(modes, objective, point, detours)
    return ranked(modes)


def ranked(modes: Sequence[Mode]) -> list[Mode]:
    """The highest, and then the others that converged."""
    best, *others = sorted(modes, key=lambda mode: -mode.value if np.isfinite(mode.value) else np.inf)
    return [best, *(mode for mode in others if mode.converged)]


def _explore(modes: list[Mode], objective: Objective, point: NDArray, detours: Sequence[Detour]) -> None:
    for detour in detours:
        start, held = displace(objective, point, detour)
        if held.any():
            _add(modes, objective, climb(objective, start, held, 100 * LOOSE)[0])


def _represents(scouted: Mode, whole: Mode) -> bool:
    """Whether a sample's mode is within sampling error of the whole's. A few outliers can make a mode of their own."""
    gap, share = scouted.point - whole.point, len(scouted.objective.likelihood) / len(whole.objective.likelihood)
    chi_squared = -gap @ whole.hessian @ gap * share / whole.objective.row_weight
    return scouted.converged and whole.converged and bool(chi_squared < 2 * len(gap) + 25)


def _check_start(objective: Objective) -> None:
    if not np.isfinite(objective(np.zeros(len(objective)))[0]):
        raise DataError(
            "The likelihood or the prior is zero at the starting values. Check that fixed=, start= and priors= "
            "allow these data."
        )


def _finish(objective: Objective, scouted: Sequence[Mode], staged: NDArray, given_start: bool) -> list[Mode]:
    """Climb on all of the rows, from what a sample of them found."""
    first, best_value = scouted[0], max(mode.value for mode in scouted)
    # A wall or a ridge may be the sample's alone, so all of the data get their own chance to avoid it.
    trusted = first.converged and not given_start
    starts = [] if trusted else [staged]
    for mode in scouted:
        if mode.converged or mode.value == best_value or not first.converged:
            starts.append(np.where(mode.at_wall, (mode.point + staged) / 2, mode.point))
    modes = [summit(objective, starts[0], first.hessian if trusted else None)]
    for start in starts[1:]:
        _add(modes, objective, start)
    if not any(np.isfinite(mode.value) for mode in modes):  # Rows outside the sample rule them all out.
        _check_start(objective)
        return [summit(objective, np.zeros(len(objective)))]
    return modes


def displace(objective: Objective, point: NDArray, detour: Detour) -> tuple[NDArray, NDArray]:
    """The point with the detour's coordinates, and which those are."""
    held, coordinates = np.isin(objective.space.free, list(detour)), objective.coordinates(point)
    coordinates[held] = [detour[position] for position in objective.space.free[held]]
    return np.where(held, objective.point(coordinates), point), held


def _add(modes: list[Mode], objective: Objective, start: NDArray) -> None:
    def is_new(point: NDArray, value: float) -> bool:
        return bool(np.isfinite(value)) and not any(is_same(mode, point, value) for mode in modes)

    point, value, _ = climb(objective, start, tolerance=LOOSE)
    if is_new(point, value) and is_new((mode := summit(objective, point)).point, mode.value):
        modes.append(mode)


def is_same(mode: Mode, point: NDArray, value: float) -> bool:
    gap, tolerance = point - mode.point, _SAME * mode.objective.row_weight
    return abs(value - mode.value) < tolerance and not (mode.converged and -gap @ mode.hessian @ gap > 10 * tolerance)
