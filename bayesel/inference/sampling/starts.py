"""From a problem's modes to the coordinates that its chains run in, and to better ones if those chains stick."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from bayesel.inference.optimize.newton import Mode
from bayesel.inference.sampling import groups
from bayesel.inference.sampling.atlas import Atlas, Density
from bayesel.inference.sampling.diagnostics import convergence_table, sampling_problems
from bayesel.inference.sampling.nuts import TARGET, Start, Tuning
from bayesel.inference.sampling.survey import Localiser, fill_gaps, survey
from bayesel.inference.sampling.workers import Draws
from bayesel.parallel import threads

_FEWEST_DRAWS = 2000  # Shorter runs fail the checks by chance.


def _localiser(density: Density, mode: Mode) -> Localiser:
    return groups.localise if isinstance(density, groups.Grouped) else lambda *_: (density, mode.objective)


def prepare(modes: Sequence[tuple[Density, Mode]], ridges: Sequence[int]) -> Start:
    """One near-normal mode needs no atlas."""
    with threads():
        charts = survey(modes, np.isin(modes[0][1].objective.space.free, ridges), _localiser(*modes[0]))
    density, best = modes[charts[0].mode]  # It need not be the highest mode that holds the mass.
    centre = np.pad(best.point, (0, len(density) - len(best.point)))
    root = np.column_stack([best.root, 0.1 * best.unmeasured])
    return Start(density, centre, root, Atlas(charts) if len(charts) > 1 else None)


def second_try(
    start: Start, tuning: Tuning, draws: Draws, mode: Mode, ridges: Sequence[int]
) -> tuple[Start, Tuning] | None:
    """For chains that fail their checks: whole trajectories in place of quarter turns, or charts where they stuck."""
    space, flat = mode.objective.space, draws.thetas.reshape(-1, draws.thetas.shape[-1])
    has_turned = (
        tuning.target_accept is None
        and (draws.statistics["tree_depth"].max(axis=1) < min(2, tuning.max_treedepth)).any()
    )
    if len(flat) < _FEWEST_DRAWS or not (start.atlas or has_turned):
        return None
    names = [space.layout.names[position] for position in space.free]
    if not sampling_problems(convergence_table(np.moveaxis(draws.thetas[..., space.free], -1, 0), names), {}):
        return None
    if start.atlas is None:
        return start, replace(tuning, target_accept=TARGET)
    points = np.array([mode.objective.point(space.release(theta)) for theta in flat])
    with threads():
        atlas = fill_gaps(start.atlas, points, np.isin(space.free, ridges), _localiser(start.density, mode))
    return None if atlas is start.atlas else (replace(start, atlas=atlas), tuning)
