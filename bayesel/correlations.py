"""Correlation matrices of which only some pairs are known."""

from collections.abc import Iterable, Mapping

import numpy as np
from numpy.typing import NDArray

type Pair = tuple[int, int]


def earlier_neighbours(pairs: Iterable[Pair]) -> dict[int, list[int]]:
    """Order the variables, and list for each the ones before it that it is paired with.

    This is maximum cardinality search. Unless the pairs form a ring of four or more with no shortcut, the earlier
    neighbours of a variable are all paired with one another, so their correlations are known when it joins.
    """
    linked = {pair for a, b in pairs for pair in ((a, b), (b, a))}
    waiting = sorted({a for a, _ in linked})
    placed: dict[int, list[int]] = {}
    while waiting:
        options = {variable: [other for other in placed if (other, variable) in linked] for variable in waiting}
        chosen = max(options, key=lambda variable: len(options[variable]))
        placed[chosen] = options[chosen]
        waiting.remove(chosen)
    return placed


def has_cycle(pairs: Iterable[Pair]) -> bool:
    """Whether the pairs limit one another. If not, any correlations within (-1, 1) fit together."""
    return any(len(earlier) > 1 for earlier in earlier_neighbours(pairs).values())


def complete(size: int, known: Mapping[Pair, float]) -> NDArray:
    """Fill in the other pairs as independent given the variables that link them."""
    matrix = np.eye(size)
    placed: list[int] = []
    for variable, earlier in earlier_neighbours(known).items():
        values = [known[min(other, variable), max(other, variable)] for other in earlier]
        if earlier:
            slopes = np.linalg.solve(matrix[np.ix_(earlier, earlier)], values)
            matrix[variable, placed] = matrix[placed, variable] = slopes @ matrix[np.ix_(earlier, placed)]
        placed.append(variable)
    return matrix
