"""Linear algebra on long matrices."""

import numpy as np
from numpy.typing import NDArray

_CHUNK = 4096  # LAPACK's QR is several times faster on pieces that fit in cache.


def triangular_root(matrix: NDArray, weights: NDArray | None = None) -> NDArray:
    """The square R of a QR factorisation of ``matrix.T``, so that R'R is the weighted sum of outer products."""
    size = len(matrix)
    roots = [np.zeros((size, size))]
    for first in range(0, matrix.shape[1] if size else 0, _CHUNK):
        chunk = matrix[:, first : first + _CHUNK]
        if weights is not None:
            chunk = chunk * np.sqrt(weights[first : first + _CHUNK])
        roots.append(np.linalg.qr(chunk.T, mode="r"))
    return np.linalg.qr(np.vstack(roots[::-1]), mode="r")
