"""From evaluated formulas to the indices of a likelihood, on the model's rows or on new ones."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from bayesel.design.matrices import Matrices
from bayesel.inference.rows import Index


@dataclass(frozen=True)
class Source:
    """What one index is made from."""

    variable: str
    positions: NDArray
    matrices: Matrices
    scale: float = 1.0
    anchor: int | None = None

    @classmethod
    def undefined(cls, variable: str, count: int) -> "Source":
        return cls(variable, np.empty(0, int), Matrices(np.empty((0, count)), np.full(count, np.nan), {}))


@dataclass(frozen=True)
class Indices:
    """Indices that are finite in every row, and the rows where each means something.

    ``extend`` appends to a parameter vector any values that these indices need beyond it.
    """

    indices: tuple[Index, ...]
    defined: NDArray
    extend: Callable[[NDArray], NDArray]


def plain_indices(sources: Sequence[Source]) -> Indices:
    indices, defined = [], []
    for source in sources:
        index = Index(source.positions, source.matrices.common, source.matrices.offset, source.scale, source.anchor)
        known = np.isfinite(index.matrix.sum(axis=0) + (0.0 if index.offset is None else index.offset))
        if not known.all():
            offset = None if index.offset is None else np.where(known, index.offset, 0.0)
            index = replace(index, matrix=np.where(known, index.matrix, 0.0), offset=offset)
        indices.append(index)
        defined.append(known)
    return Indices(tuple(indices), np.array(defined), lambda theta: theta)
