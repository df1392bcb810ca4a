"""Simulate truncated samples by drawing each row again until it would have been kept."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from bayesel.errors import DataError

_BATCH = 100_000
_MOST_DRAWS = 30_000_000


def draw_until_kept(draw: Callable[[NDArray], tuple[dict[str, NDArray], NDArray]], count: int) -> dict[str, NDArray]:
    """``draw(rows)`` gives arrays with those rows on the last axis, and says which of them are kept."""
    found, kept = draw(np.arange(count))
    waiting, copies, spent = np.flatnonzero(~kept), 1, 0
    while len(waiting):
        if spent > _MOST_DRAWS:
            raise DataError(
                f"At these parameters, {len(waiting)} row(s) almost never fall inside the truncation limits, so they "
                "cannot be simulated. Use parameters that are closer to the data, or narrower priors."
            )
        copies = max(1, min(4 * copies, _BATCH // len(waiting)))
        rows = np.repeat(waiting, copies)
        drawn, kept = draw(rows)
        done, first = np.unique(rows[kept], return_index=True)
        for name, values in drawn.items():
            found[name][..., done] = values[..., kept][..., first]
        waiting, spent = np.setdiff1d(waiting, done), spent + len(rows)
    return found
