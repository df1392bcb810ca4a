"""From a problem's modes to the coordinates that its chains run in."""

from collections.abc import Sequence

import numpy as np

from bayesel.inference.optimize.newton import Mode
from bayesel.inference.sampling import groups
from bayesel.inference.sampling.atlas import Atlas, Density
from bayesel.inference.sampling.nuts import Start
from bayesel.inference.sampling.survey import Localiser, survey
from bayesel.parallel import threads


def prepare(modes: Sequence[tuple[Density, Mode]], ridges: Sequence[int]) -> Start:
    """One near-normal mode needs no atlas."""
    density, best = modes[0]
    localise: Localiser = (
        groups.localise if isinstance(density, groups.Grouped) else lambda *_: (density, best.objective)
    )
    with threads():
        charts = survey(modes, np.isin(best.objective.space.free, ridges), localise)
    density, best = modes[charts[0].mode]  # It need not be the highest mode that holds the mass.
    centre = np.pad(best.point, (0, len(density) - len(best.point)))
    root = np.column_stack([best.root, 0.1 * best.unmeasured])
    return Start(density, centre, root, Atlas(charts) if len(charts) > 1 else None)
